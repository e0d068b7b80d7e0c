import numpy as np
from scipy import stats


def finite_differences(function, point, step=1e-6):
    """The central-difference gradient of a scalar function of one array."""
    point = np.array(point, float)
    gradient = np.zeros_like(point)
    for index in np.ndindex(point.shape):
        offset = np.zeros_like(point)
        offset[index] = step
        gradient[index] = (function(point + offset) - function(point - offset)) / (2 * step)
    return gradient


def frequencies_fit(drawn, paths, probabilities):
    """A chi-squared test of drawn paths against the probabilities of all paths."""
    base = paths.max(initial=1) + 1
    codes = drawn @ base ** np.arange(paths.shape[1])[::-1]
    counts = np.bincount(codes, minlength=len(paths))
    expected = probabilities * len(drawn)
    rare = expected < 5
    pooled = [np.r_[values[~rare], values[rare].sum() + 1e-9] for values in (counts, expected)]
    return stats.chisquare(*pooled).pvalue > 1e-3
