"""Scales and limits on which skew and outliers leave the bulk of the values readable."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter

from seqzoo.arrays import Floats
from seqzoo.models.hmm.emissions.domains import Domain

# Past this ratio of the 99th percentile to the median, half of the values would lie in the first
# tenth of a linear axis. An exponential distribution has 6.6.
_SKEW = 10.0
# Counts that stay below this are drawn one by one.
MAX_SINGLE_COUNTS = 80


def needs_log(values: Floats, domain: Domain) -> bool:
    """Tell whether values that cannot be negative are too skewed for a linear axis."""
    positive = values[values > 0]
    if domain not in (Domain.POSITIVE, Domain.COUNT) or not len(positive):
        return False
    median, high = np.quantile(positive, [0.5, 0.99])
    if domain is Domain.COUNT and high < MAX_SINGLE_COUNTS:
        return False
    return bool(high > _SKEW * median)


def bulk(values: Floats, weights: Floats, *, reach: float) -> tuple[float, float]:
    """Give limits that hold the bulk of every state, under weights (steps, states).

    They are those of the values, unless outliers would then take a third of the axis. An outlier
    lies more than ``reach`` interquartile ranges outside the quartiles of each state.
    """
    is_inside = np.zeros(len(values), bool)
    for state in weights.T[weights.sum(axis=0) > 0.5]:
        lower, upper = np.quantile(values, [0.25, 0.75], weights=state, method="inverted_cdf")
        if lower == upper:
            is_inside |= state > 0.5
        margin = reach * (upper - lower)
        is_inside |= (values >= lower - margin) & (values <= upper + margin)
    kept = values[is_inside]
    if not len(kept) or np.ptp(kept) == 0 or np.ptp(values) < 1.5 * np.ptp(kept):
        kept = values
    return float(kept.min()), float(kept.max())


def label_decades(axis: Axis, low: float, high: float) -> None:
    """Write plain numbers along a logarithmic axis."""
    if high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
