"""The probabilities of a step's states, given everything but that step's own values."""

from collections.abc import Callable

import numpy as np
from scipy import special

from seqzoo.arrays import Floats

# How far below a step's best state the log density of any other is floored, at each attempt.
_DEPTHS = (30.0, 60.0, 120.0, 240.0, 480.0)
_NEGLIGIBLE = 1e-8


def without_own_step(log_emission: Floats, probabilities: Callable[[Floats], Floats]) -> Floats:
    """Give the log probabilities of the states, had each step's own values not been seen.

    Those are the smoothed or filtered ``probabilities`` over the densities. Both underflow in a
    state that a value rules out, so the densities are first floored where that changes nothing.
    """
    peaks = log_emission.max(axis=1, keepdims=True)
    for depth in _DEPTHS:
        floored = np.maximum(log_emission, np.where(np.isfinite(peaks), peaks, 0.0) - depth)
        given_all = probabilities(floored)
        if given_all[floored > log_emission].max(initial=0.0) < _NEGLIGIBLE:
            break
    with np.errstate(divide="ignore"):
        return special.log_softmax(np.log(given_all) - floored, axis=1)
