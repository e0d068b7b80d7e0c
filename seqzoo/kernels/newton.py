"""The linear algebra of a Newton step in a handful of dimensions."""

import math

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import helper, inline

# Relative to the diagonal: enough to give a step when a direction is not identified.
_RIDGE = 1e-10


@helper
def newton_step(information: Floats, gradient: Floats) -> Floats:
    """Solve ``information @ step = gradient`` by Cholesky, even if the matrix is singular.

    LAPACK's call overhead exceeds the work at these sizes, and it raises on singular input.
    """
    size = len(gradient)
    root = np.zeros((size, size))
    step = gradient.copy()
    for i in range(size):
        ridge = _RIDGE * information[i, i] + 1e-30
        for j in range(i + 1):
            residual = information[i, j]
            for m in range(j):
                residual -= root[i, m] * root[j, m]
            if j < i:
                root[i, j] = residual / root[j, j]
            else:
                root[i, j] = math.sqrt(max(residual, 0.0) + ridge)
        for j in range(i):
            step[i] -= root[i, j] * step[j]
        step[i] /= root[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            step[i] -= root[j, i] * step[j]
        step[i] /= root[i, i]
    return step


@inline
def dot(left: Floats, right: Floats) -> float:
    """Give the inner product of two short vectors."""
    result = 0.0
    for i in range(len(left)):
        result += left[i] * right[i]
    return result


@inline
def max_abs(step: Floats) -> float:
    """Give the largest absolute entry."""
    result = 0.0
    for entry in step:
        result = max(result, abs(entry))
    return result
