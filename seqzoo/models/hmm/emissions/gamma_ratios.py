"""Differences of log gamma functions that keep their digits as a shape runs off to infinity."""

import numpy as np
from scipy import special

from seqzoo.arrays import Floats

# From here on, two terms of Stirling's series are exact to rounding.
_LARGE = 1e3


def log_gamma_gap(start: Floats, step: Floats | float) -> Floats:
    """Give ``gammaln(start + step) - gammaln(start)``."""
    end = start + step
    direct = special.gammaln(end) - special.gammaln(start)
    if start.max() < _LARGE:
        return direct
    series = (start - 0.5) * np.log1p(step / start) + step * (np.log(end) - 1)
    series += (1 / end - 1 / start) / 12 - (end**-3.0 - start**-3.0) / 360
    return np.where(start < _LARGE, direct, series)


def digamma_gap(start: Floats, step: Floats | float) -> Floats:
    """Give the derivative of that in ``start``."""
    end = start + step
    direct = special.digamma(end) - special.digamma(start)
    if start.max() < _LARGE:
        return direct
    series = np.log1p(step / start) + step / (2 * start * end) + (start**-2.0 - end**-2.0) / 12
    return np.where(start < _LARGE, direct, series)
