"""How an HMM on variable blocks and its data lie in memory.

Blocks differ in size, so each kind of parameter is one flat array, block after block. Data come
in *tiles* of ``ROWS`` rows, stored column by column so that lanes run over rows.
"""

from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import inline, kernel
from seqzoo.kernels.simd.buffers import aligned_zeros
from seqzoo.kernels.simd.lanes import WIDTH, Lanes, load

ROWS = 4 * WIDTH

#: The columns of ``Shape.starts``.
COLUMN, STATE, MEAN, COVARIANCE, TRANSITION = range(5)


class Shape(NamedTuple):
    """T blocks. ``starts`` (T + 1, 5) says where each begins in the columns and the flat arrays."""

    starts: Ints
    full: bool


class Packed(NamedTuple):
    """Parameters, or sums in their shape.

    A block of M states and d variables has M x d ``means``, and M x d x d ``covariances``, or
    M x d if they are diagonal. Its ``transitions`` are those into it; the first block's are the
    initial probabilities, as if from a block of one state.
    """

    transitions: Floats
    means: Floats
    covariances: Floats


@inline
def extent(shape: Shape, t: int, kind: int) -> int:
    """Count block ``t``'s columns, states or entries."""
    return shape.starts[t + 1, kind] - shape.starts[t, kind]


@inline
def place(shape: Shape, t: int, k: int) -> tuple[int, int, int]:
    """Give a state's number among all states, and where its mean and its covariance start."""
    d = extent(shape, t, COLUMN)
    return (
        shape.starts[t, STATE] + k,
        shape.starts[t, MEAN] + k * d,
        shape.starts[t, COVARIANCE] + k * covariance_size(d, shape.full),
    )


@inline
def transition_index(shape: Shape, t: int, previous: int, k: int) -> int:
    """Give the position of the transition from a state of block ``t - 1`` to one of block ``t``."""
    return shape.starts[t, TRANSITION] + previous * extent(shape, t, STATE) + k


@inline
def covariance_size(d: int, full: bool) -> int:
    """Count the entries that are stored of one covariance."""
    return d * d if full else d


@inline
def entry_index(i: int, j: int, d: int, full: bool) -> int:
    """Give the position of entry ``(i, j)`` within one covariance. If diagonal, ``i`` is ``j``."""
    return (i * d if full else 0) + j


@inline
def first_column(i: int, full: bool) -> int:
    """Give the first column that is stored in row ``i`` of a covariance."""
    return 0 if full else i


@inline
def load_row(table: Floats, row: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Load one row of a table (n, ROWS). Four vectors at once keep the multipliers busy."""
    return (
        load(table, (row, 0)),
        load(table, (row, WIDTH)),
        load(table, (row, 2 * WIDTH)),
        load(table, (row, 3 * WIDTH)),
    )


@kernel
def tiled(values: np.ndarray, columns: Ints) -> Floats:
    """Copy some columns of any float table to tiles (tiles, columns, ROWS).

    The last row is repeated to fill the last tile.
    """
    n_tiles = (len(values) + ROWS - 1) // ROWS
    tiles = aligned_zeros((n_tiles, len(columns), ROWS))
    for tile in range(len(tiles)):
        for j, column in enumerate(columns):
            for r in range(ROWS):
                tiles[tile, j, r] = values[min(tile * ROWS + r, len(values) - 1), column]
    return tiles
