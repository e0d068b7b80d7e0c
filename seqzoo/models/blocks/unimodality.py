"""Whether the rows themselves show a valley between two groups, whatever the fitted density says.

The rows are projected on Fisher's discriminant. Without a valley, the projection is unimodal: of
any three intervals in a row, the middle one is at least as dense as one of the others. So the
statistic is the likelihood ratio of the counts in the middle interval and an outer one, on the
side where it is weaker, for the best three intervals of a small grid.

The same rows chose the groups, the direction and the intervals. So the statistic is referred to a
chi-squared law with a degree of freedom for each of four ends of intervals, and ``d^2 / n`` more
for a direction that rests on a covariance of ``d`` columns from ``n`` rows. That is a calibration
and not a theorem: over 360 random designs of one population, with 60 to 3,000 rows and 1 to 40
columns, about 1% had a split at the 5% level. ``benchmarks.blocks_clusters`` measures it again.
"""

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points

# A group's mean and covariance come from about this many of its rows.
_ROWS_FOR_MOMENTS = 20_000
# The ends of the intervals, in a group's standard deviations from its mean towards the other group.
_EDGES = 0.5 * np.arange(-3, 7)
_N_ENDS = 4
# One or two rows make no peak, however far out they lie.
_FEWEST_ROWS = 3
# A group's covariance has half its full weight at about this many rows for each column.
_ROWS_PER_COLUMN = 10


def valley_p_value(
    data: Points, first: Ints, second: Ints, *, columns: Ints, least_sds: Floats
) -> float:
    """Test two groups of rows, each of positive weight, against the null of one mode.

    Each value is spread by a normal law with its column's ``least_sds``, so that the gaps in a grid
    and beside a pile are not taken for valleys.
    """
    sizes = data.weight_scale * np.array([data.weights[first].sum(), data.weights[second].sum()])
    d = len(columns)
    # With no more rows than this, any two groups lie on two parallel planes.
    n_too_few = d + 2
    if sizes.min() < _FEWEST_ROWS or sizes.sum() <= n_too_few:
        return 1.0
    _, sds = data.moments
    blur = np.diag(least_sds[columns] ** 2 + (1e-6 * sds[columns]) ** 2)
    first_mean, first_covariance = _moments(data, first, columns)
    second_mean, second_covariance = _moments(data, second, columns)
    covariances = np.array([first_covariance, second_covariance]) + blur
    # The valley lies in the tails of both groups, so both count, as far as their rows allow.
    trust = sizes / (sizes + _ROWS_PER_COLUMN * n_too_few)
    whitening = np.linalg.inv(np.linalg.cholesky(np.average(covariances, axis=0, weights=trust)))
    gap = whitening @ (second_mean - first_mean)
    distance = np.linalg.norm(gap)
    if distance == 0:
        return 1.0
    direction = whitening.T @ gap / distance

    # A few rows can be chosen for being tight, so their spread is shrunk to the pooled one, 1.
    variances = covariances @ direction @ direction
    spreads = np.sqrt((sizes * variances + n_too_few) / (sizes + n_too_few))
    edges = np.unique([spreads[0] * _EDGES, distance - spreads[1] * _EDGES])
    projected_blur = np.sqrt(direction @ blur @ direction)

    is_member = np.zeros(len(data), bool)
    is_member[first] = is_member[second] = True
    below = np.zeros(len(edges))
    for rows in data.chunks():
        whitened = (data.values[rows][:, columns] - first_mean) @ whitening.T
        along = whitened @ gap / distance
        # Other groups' rows count where they are as near the axis as members typically are.
        # Leaving them out would dig a valley wherever a third group reaches between the two.
        across = (whitened**2).sum(axis=1) - along**2
        counted = is_member[rows] | (across < d - 1 + 1e-6)
        shares = special.ndtr((edges[:, None] - along[counted]) / projected_blur)
        below += shares @ data.weights[rows][counted]
    statistic = _deepest_dip(edges, data.weight_scale * below)
    return float(special.chdtrc(_N_ENDS + d**2 / sizes.sum(), statistic))


def _moments(data: Points, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
    rows = rows[:: 1 + len(rows) // _ROWS_FOR_MOMENTS]
    values = data.values[np.ix_(rows, columns)].astype(float)
    shares = data.weights[rows] / data.weights[rows].sum()
    mean = shares @ values
    return mean, ((values - mean).T * shares) @ (values - mean)


def _deepest_dip(edges: Floats, below: Floats) -> float:
    """Give the statistic, from the count of rows below each edge."""
    starts, ends = np.triu_indices(len(edges), 1)
    counts = np.maximum(below[ends] - below[starts], 0)
    widths = edges[ends] - edges[starts]
    # A row for each middle interval, and a column for each outer one.
    middle, outer = counts[:, None], counts[None, :]
    pooled = (middle + outer) / (widths[:, None] + widths)
    expected = pooled * widths[:, None]
    deviances = 2 * (special.kl_div(middle, expected) + special.kl_div(outer, pooled * widths))
    deviances = np.where((middle < expected) & np.isfinite(deviances), deviances, 0)
    left = np.where(ends <= starts[:, None], deviances, 0).max(axis=1)
    right = np.where(starts >= ends[:, None], deviances, 0).max(axis=1)
    return float(np.minimum(left, right).max())
