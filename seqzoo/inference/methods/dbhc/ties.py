"""Partitions that the data support about as well as the chosen one."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Floats
from seqzoo.inference.methods.dbhc.partitions import Partition
from seqzoo.inference.vuong import vuong_margin

# The strength of evidence, by the difference in a criterion (Kass and Raftery, 1995).
_STRONG = 6.0
_VERY_STRONG = 10.0
# As for a rival optimum, another partition puts this share of the sequences elsewhere.
_DISAGREEMENT = 0.1


def ties_with(chosen: Partition, others: Iterable[Partition], weights: Floats) -> list[Partition]:
    """Give those that tie, best first, leaving out any that repeats an earlier one."""
    known = [chosen]
    for other in sorted(others, key=lambda partition: partition.criterion):
        is_new = all(
            other.n_clusters != earlier.n_clusters
            or _disagreement(other, earlier, weights) > _DISAGREEMENT
            for earlier in known
        )
        if is_new and _is_close(chosen, other, weights):
            known.append(other)
    return known[1:]


def _is_close(chosen: Partition, other: Partition, weights: Floats) -> bool:
    """Tell whether the gap is small, or so uncertain that another sample might well reverse it.

    The second is Vuong's test. There is always a partition that only adds a small cluster to the
    chosen one and scores a little worse, so strong evidence is enough to dismiss that.
    """
    gap = abs(other.criterion - chosen.criterion)
    is_alike = _disagreement(chosen, other, weights) <= _DISAGREEMENT
    if is_alike and other.n_clusters > chosen.n_clusters:
        return gap < _STRONG
    margin = vuong_margin(2 * (chosen.terms - other.terms), weights)
    return gap < max(_VERY_STRONG, margin)


def _disagreement(first: Partition, second: Partition, weights: Floats) -> float:
    """Give the share of the sequences that the best matching of clusters leaves out."""
    overlap = np.zeros((first.n_clusters, second.n_clusters))
    np.add.at(overlap, (first.labels, second.labels), weights)
    matched = overlap[linear_sum_assignment(overlap, maximize=True)].sum()
    return float(1 - matched / weights.sum())
