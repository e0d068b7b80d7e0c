"""The resolution of columns whose values are rounded to a grid, or piled on a limit.

A Gaussian state gains without bound by shrinking onto a tied value, and then makes a mode of its
own. So no state may have a standard deviation below half of its column's resolution. On a grid,
that is the width at which equal states one step apart have no valley between them. It is also
where the density times the step becomes a probability: by Poisson summation, its sum over the
grid is within ``2 exp(-pi^2 / 2)``, or 1.4%, of one.
"""

import functools
import weakref

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.data import Points
from seqzoo.data.partitions import PartitionedPoints

# Ties are looked for on about this many rows.
_ROWS_CHECKED = 50_000
# A value is tied if so many rows have it, and piled if it has so many times its neighbours' rows.
# Resampling repeats a row ten times with a chance of 1e-7.
_MANY = 10

# Every run of EM asks, and the answer takes a sort of each column.
_known: weakref.WeakKeyDictionary[Points, Floats] = weakref.WeakKeyDictionary()


def least_sds(data: Points | PartitionedPoints, resolution: float | None) -> Floats:
    """Give half of each column's resolution: the given one, or else that which its ties show."""
    if resolution is not None:
        return np.full(len(data.columns), resolution / 2)
    points = data if isinstance(data, Points) else data.overview
    if points not in _known:
        _known[points] = _resolutions(points)
    return _known[points] / 2


def _resolutions(data: Points) -> Floats:
    counted = np.flatnonzero(data.weights)
    rows = counted[:: 1 + len(counted) // _ROWS_CHECKED]
    weights = data.weights[rows] * data.weight_scale

    @functools.cache
    def distinct_rows() -> np.ndarray:
        return rows[np.unique(data.values[rows], axis=0, return_index=True)[1]]

    resolutions = np.zeros(len(data.columns))
    for j, column in enumerate(data.values.T):
        values, positions = np.unique(column[rows].astype(float), return_inverse=True)
        counts = np.bincount(positions, weights)
        tied = counts >= _MANY
        if len(values) == 1 or not tied.any():
            continue
        if len(data.columns) > 1:  # Copies of one whole row are a weight, and show no grid.
            tied &= np.unique(column[distinct_rows()], return_counts=True)[1] > 1
        resolutions[j] = max(_grid_steps(values)[tied].max(initial=0), _pile_width(values, counts))
    return resolutions


def _grid_steps(values: Floats) -> Floats:
    """Give the distance from each of the sorted values to the next one on its grid.

    A gap over twice the one beyond it lies between populations. The factor admits the logarithm
    of one plus a count, whose first step is 1.7 times its second.
    """
    gaps = np.pad(np.diff(values), 2, constant_values=np.inf)
    downwards = np.minimum(gaps[1:-2], 2 * gaps[:-3])
    upwards = np.minimum(gaps[2:-1], 2 * gaps[3:])
    return np.minimum(downwards, upwards)


def _pile_width(values: Floats, counts: Floats) -> float:
    """Give the stretch that a pile stands for, at either limit or at the commonest value.

    Spread over the reach in which as many other rows lie, a pile is no denser than they are. If
    most of a population is in the pile, that reach runs into the next population. So it is limited
    to the narrowest quarter of the other rows, which is on the scale of a single one.
    """
    widths = [0.0]
    for pile in {0, int(counts.argmax()), len(values) - 1}:
        others = np.delete(values, pile)
        other_counts = np.delete(counts, pile)
        distances = np.abs(others - values[pile])
        if counts[pile] < _MANY * max(other_counts[distances.argmin()], np.median(other_counts)):
            continue
        share = min(counts[pile] / other_counts.sum(), 1.0)
        reach = np.quantile(distances, share, weights=other_counts, method="inverted_cdf")
        widths.append(min(2 * reach, _narrowest_quarter(others, other_counts)))
    return max(widths)


def _narrowest_quarter(values: Floats, counts: Floats) -> float:
    cumulative = np.cumsum(counts)
    ends = np.searchsorted(cumulative, cumulative - counts + cumulative[-1] / 4)
    fits = ends < len(values)
    return float((values[ends[fits]] - values[fits]).min())
