"""Autoregressions whose noise is added to their location, run forwards.

``values`` (T, d) holds the noise at the steps that ``is_drawn`` marks, and is filled in place. The
steps before each run of those hold its lags. ``on_lags`` has the coefficients of each state.
"""

import math

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.kernels.compiling import kernel


@kernel
def linear(offsets: Floats, on_lags: Floats, states: Ints, values: Floats, is_drawn: Bools) -> None:
    """Add ``offsets`` (T, d), and ``on_lags`` (K, d, lags d) times the earlier steps."""
    size = values.shape[1]
    for t in range(len(values)):
        if is_drawn[t]:
            for i in range(size):
                values[t, i] += offsets[t, i]
                for n in range(on_lags.shape[2]):
                    values[t, i] += on_lags[states[t], i, n] * values[t - 1 - n // size, n % size]


@kernel
def circular(bases: Floats, on_lags: Floats, states: Ints, values: Floats, is_drawn: Bools) -> None:
    """Add the direction between ``bases`` (T, d) and each column's past, by (K, d, lags)."""
    for t in range(len(values)):
        if is_drawn[t]:
            for i in range(values.shape[1]):
                x = y = 0.0
                rest = 1.0
                for n in range(on_lags.shape[2]):
                    weight = on_lags[states[t], i, n]
                    x += weight * math.cos(values[t - 1 - n, i])
                    y += weight * math.sin(values[t - 1 - n, i])
                    rest -= weight
                x += rest * math.cos(bases[t, i])
                y += rest * math.sin(bases[t, i])
                values[t, i] += math.atan2(y, x)
