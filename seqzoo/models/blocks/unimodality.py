"""Whether the rows themselves show a valley between two groups, whatever the fitted density says.

The rows are projected on Fisher's discriminant. Without a valley, the projection is unimodal: of
any three intervals in a row, the middle one is at least as dense as one of the others. So the
statistic is the likelihood ratio of the counts in the middle interval and an outer one, on the
side where it is weaker, for the best three intervals of a small grid.

The same rows chose the groups, the direction and the intervals. As in Scheffe's method, the
statistic is therefore referred to a chi-squared law with a degree of freedom for each choice:
one less than the columns for the direction, and three for the intervals. That is an
approximation, and ``python -m benchmarks.blocks_clusters noise`` measures its level.
"""

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points

# A group's mean and covariance come from about this many of its rows.
_ROWS_FOR_MOMENTS = 20_000
# The ends of the intervals, in a group's standard deviations from its mean towards the other group.
_EDGES = 0.75 * np.arange(-2, 5)


def valley_p_value(
    data: Points, first: Ints, second: Ints, *, columns: Ints, least_sds: Floats
) -> float:
    """Test two groups of rows, each of positive weight, against the null of one mode.

    Each value is spread by a normal law with its column's ``least_sds``, so that the gaps in a grid
    and beside a pile are not taken for valleys.
    """
    sizes = data.weight_scale * np.array([data.weights[first].sum(), data.weights[second].sum()])
    n_choices = len(columns) + 2
    # Any two groups of no more rows than choices lie on two parallel planes.
    if sizes.min() == 0 or sizes.sum() <= n_choices:
        return 1.0
    _, sds = data.moments
    blur = np.diag(least_sds[columns] ** 2 + (1e-6 * sds[columns]) ** 2)
    first_mean, first_covariance = _moments(data, first, columns)
    second_mean, second_covariance = _moments(data, second, columns)
    covariances = np.array([first_covariance, second_covariance]) + blur
    whitening = np.linalg.inv(np.linalg.cholesky(np.average(covariances, axis=0, weights=sizes)))
    gap = whitening @ (second_mean - first_mean)
    distance = np.linalg.norm(gap)
    if distance == 0:
        return 1.0
    direction = whitening.T @ gap / distance

    # A few rows can be chosen for being tight, so their spread is shrunk to the pooled one, 1.
    variances = covariances @ direction @ direction
    spreads = np.sqrt((sizes * variances + n_choices) / (sizes + n_choices))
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
        counted = is_member[rows] | (across < len(columns) - 1 + 1e-6)
        shares = special.ndtr((edges[:, None] - along[counted]) / projected_blur)
        below += shares @ data.weights[rows][counted]
    return float(special.chdtrc(n_choices, _deepest_dip(edges, data.weight_scale * below)))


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
