"""Cholesky factors of small matrices, for which LAPACK's call overhead exceeds the work."""

import math

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import helper


@helper
def square(flat: Floats, start: int, size: int) -> Floats:
    """View part of a flat array as a matrix."""
    return flat[start : start + size * size].reshape((size, size))


@helper
def cholesky(matrix: Floats, root: Floats) -> bool:
    """Write the lower factor to ``root``'s lower triangle. Tells whether there is one."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            residual = matrix[i, j]
            for m in range(j):
                residual -= root[i, m] * root[j, m]
            if j < i:
                root[i, j] = residual / root[j, j]
            elif residual > 0.0:
                root[i, j] = math.sqrt(residual)
            else:
                return False
    return True


@helper
def invert(root: Floats) -> None:
    """Invert a lower triangle in place."""
    for j in range(len(root)):
        root[j, j] = 1.0 / root[j, j]
        for i in range(j + 1, len(root)):
            residual = 0.0
            for m in range(j, i):
                residual -= root[i, m] * root[m, j]
            root[i, j] = residual / root[i, i]


@helper
def sandwich(outer: Floats, inner: Floats, out: Floats) -> None:
    """Write ``outer @ inner @ outer.T``. ``out`` may be ``inner``."""
    size = len(outer)
    half = outer.copy()
    for i in range(size):
        for j in range(size):
            half[i, j] = 0.0
            for m in range(size):
                half[i, j] += outer[i, m] * inner[m, j]
    for i in range(size):
        for j in range(i + 1):
            entry = 0.0
            for m in range(size):
                entry += half[i, m] * outer[j, m]
            out[i, j] = out[j, i] = entry
