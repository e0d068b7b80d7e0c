"""Arrays shaped and placed for vector loads."""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import helper, inline
from seqzoo.kernels.simd.lanes import WIDTH, lane_numbers, load, padded, store, where


@helper
def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Allocate zeros that start on a cache line."""
    array = aligned_empty(shape)
    array.fill(0.0)
    return array


@helper
def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """Allocate an array that starts on a cache line, so that no vector straddles two."""
    size = 1
    for length in shape:
        size *= length
    return aligned(np.empty(size + WIDTH))[:size].reshape(shape)


@helper
def aligned(memory: Floats) -> Floats:
    """Give the part of a flat array from its first cache line on."""
    return memory[-(np.int64(memory.ctypes.data) // memory.itemsize) % WIDTH :]


@helper
def padded_rows(tables: Floats) -> Floats:
    """Copy a stack of tables into rows of whole vectors, repeating their last column."""
    n_tables, n_rows, n_columns = tables.shape
    padded_tables = aligned_zeros((n_tables, n_rows, padded(n_columns)))
    for i in range(n_tables):
        for row in range(n_rows):
            for column in range(padded_tables.shape[2]):
                padded_tables[i, row, column] = tables[i, row, min(column, n_columns - 1)]
    return padded_tables


@inline
def put(array: Floats, row: tuple[int, ...], column: int, value: float) -> None:
    """Set one element by rewriting its whole vector.

    The processor stalls if it has to load a vector right after a part of it was stored.
    """
    start = column // WIDTH * WIDTH
    index = row + (start,)  # noqa: RUF005 (numba cannot unpack here)
    chosen = abs(lane_numbers() - (column - start)) < 0.5
    store(array, index, where(chosen, value, load(array, index)))
