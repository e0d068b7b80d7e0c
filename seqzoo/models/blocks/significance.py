"""A p-value for each modal cluster, from tests of the valleys around it."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.models.blocks.clusters import ModalClusters
from seqzoo.models.blocks.ridgelines import Valley, join_groups, merge_groups
from seqzoo.models.blocks.unimodality import valley_p_value

# Across a valley that is not significant at this level, clusters are pooled for the next tests.
_POOLING_LEVEL = 0.05


def cluster_p_values(clusters: ModalClusters) -> Floats:
    """Give the level at which each cluster would join a larger one, if weak valleys were filled.

    The largest cluster gets the level at which the last valley goes, or NaN if there is none. So a
    population that chance has split keeps one significant cluster, unless it is the only one.
    """
    groups = clusters.groups()
    leaders = clusters.leaders
    sizes = np.bincount(groups, clusters.data.weights, len(leaders))
    raw = _test_valleys(clusters, groups, sizes)
    adjusted = dict(zip(raw, _holm(np.array(list(raw.values()))), strict=True))

    p_values = np.full(len(leaders), np.nan)
    for valley in sorted(adjusted, key=lambda each: -adjusted[each]):
        p_values[leaders[[valley.first, valley.second]]] = adjusted[valley]
        leaders = join_groups(valley, leaders, sizes)
    return p_values[: clusters.n_clusters]


def _test_valleys(clusters: ModalClusters, groups: Ints, sizes: Floats) -> dict[Valley, float]:
    """Test each valley between groups, with those beside it pooled if they do not stand apart."""
    data = clusters.data
    columns = clusters.model.structure(data).columns
    least_sds = clusters.model.least_sds(data)
    counted = np.flatnonzero(data.weights)
    p_values = {}

    def is_weak(valley: Valley, leaders: Ints) -> bool:
        pooled = leaders[groups[counted]]
        first = counted[pooled == leaders[valley.first]]
        second = counted[pooled == leaders[valley.second]]
        p_values[valley] = valley_p_value(data, first, second, columns=columns, least_sds=least_sds)
        return p_values[valley] > _POOLING_LEVEL

    merge_groups(clusters.tree.valleys, clusters.leaders, sizes, is_weak)
    return p_values


def _holm(p_values: Floats) -> Floats:
    """Adjust for the number of tests, by Holm's step-down method."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
