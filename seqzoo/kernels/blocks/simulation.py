"""Rows drawn from an HMM on variable blocks."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.blocks.forward_backward import link
from seqzoo.kernels.blocks.tiles import COLUMN, STATE, Shape, extent, place
from seqzoo.kernels.compiling import kernel
from seqzoo.kernels.random_choice import pick
from seqzoo.kernels.triangular import cholesky, square


@kernel
def simulate(
    normals: Floats,
    uniforms: Floats,
    transitions: Floats,
    means: Floats,
    covariances: Floats,
    starts: Ints,
    full: bool,
) -> tuple[Floats, Ints]:
    """Turn ``normals`` (rows, columns) and ``uniforms`` (rows, T) into rows and their states."""
    shape, roots = Shape(starts, full), np.zeros(len(covariances))
    values, states = np.empty(normals.shape), np.empty(uniforms.shape, np.int64)
    for t in range(len(starts) - 1):
        first, d, n_states = starts[t, COLUMN], extent(shape, t, COLUMN), extent(shape, t, STATE)
        for k in range(n_states):
            at = place(shape, t, k)[2]
            if full:
                cholesky(square(covariances, at, d), square(roots, at, d))
            for i in range(0 if full else d):
                roots[at + i] = np.sqrt(covariances[at + i])
        for row in range(len(values)):
            chances = link(shape, t, states[row, t - 1] if t > 0 else 0, 0)
            states[row, t] = pick(transitions[chances : chances + n_states], uniforms[row, t])
            _, mean, at = place(shape, t, states[row, t])
            for i in range(d):
                value = means[mean + i]
                for j in range(0 if full else i, i + 1):
                    value += roots[at + (i * d if full else 0) + j] * normals[row, first + j]
                values[row, first + i] = value
    return values, states
