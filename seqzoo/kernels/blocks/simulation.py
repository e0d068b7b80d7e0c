"""Rows drawn from an HMM on variable blocks."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.blocks.tiles import COLUMN, STATE, Shape, extent, place, transition_index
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
    shape = Shape(starts, full)
    roots = np.zeros(len(covariances))
    values = np.empty(normals.shape)
    states = np.empty(uniforms.shape, np.int64)
    for t in range(len(starts) - 1):
        first = starts[t, COLUMN]
        d = extent(shape, t, COLUMN)
        n_states = extent(shape, t, STATE)
        for k in range(n_states):
            _, _, at = place(shape, t, k)
            if full:
                cholesky(square(covariances, at, d), square(roots, at, d))
            else:
                for i in range(d):
                    roots[at + i] = np.sqrt(covariances[at + i])
        for row in range(len(values)):
            previous = states[row, t - 1] if t > 0 else 0
            start = transition_index(shape, t, previous, k=0)
            states[row, t] = pick(transitions[start : start + n_states], uniforms[row, t])
            _, mean, at = place(shape, t, states[row, t])
            for i in range(d):
                value = means[mean + i]
                if full:
                    for j in range(i + 1):
                        value += roots[at + i * d + j] * normals[row, first + j]
                else:
                    value += roots[at + i] * normals[row, first + i]
                values[row, first + i] = value
    return values, states
