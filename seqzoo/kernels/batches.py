"""The time axis of a batch of series, for the public PyMC distributions.

S series are padded to T steps. A parameter's time axis is either constant (length 1) or has an
entry for each move: T - 1 of them, or T with the first unused.
"""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import helper, inline


@helper
def moves_within(n_entries: int, n_steps: int, length: int) -> tuple[int, int]:
    """Give the start and the stop of the entries that a series of some length uses."""
    if n_entries != 1 and not n_steps - 1 <= n_entries <= n_steps:
        raise ValueError("A time-varying parameter must have an entry for each step or each move.")
    if length > n_steps:
        raise ValueError("lengths must not exceed the number of steps.")
    if n_entries == 1 or length < 2:
        return 0, 1
    first = n_entries - n_steps + 1
    return first, first + length - 1


@inline
def write_ratio(counts: Floats, probabilities: Floats, out: Floats) -> None:
    """Turn expected counts, the gradient in log probabilities, into that in the probabilities."""
    for i in range(out.size):
        if probabilities.flat[i] > 0.0:
            out.flat[i] = counts.flat[i] / probabilities.flat[i]


@helper
def write(values: np.ndarray, out: np.ndarray) -> None:
    """Copy between arrays of one shape. Slice assignment takes numba seconds to compile."""
    source = values.reshape(-1)
    target = out.reshape(-1)
    for i in range(len(target)):
        target[i] = source[i]
