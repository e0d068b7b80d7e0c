"""Numberings of the clusters of a partition."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Ints


def matching_labels(assignment: Ints, reference: Ints, n_clusters: int) -> Ints:
    """Give the cluster of ``reference`` that goes with each, so that most symbols agree."""
    overlap = np.bincount(assignment * n_clusters + reference, minlength=n_clusters**2)
    _, labels = linear_sum_assignment(overlap.reshape(n_clusters, -1), maximize=True)
    return labels.astype(np.int64)


def relabelled(assignment: Ints, reference: Ints, n_clusters: int) -> Ints:
    """Label the clusters like those of ``reference``, whatever their present labels.

    The clusters are first put in the order of their first symbols, which settles any tie.
    """
    first_symbols = np.full(n_clusters, len(assignment))
    np.minimum.at(first_symbols, assignment, np.arange(len(assignment)))
    ordered = first_symbols.argsort().argsort()[assignment]
    return matching_labels(ordered, reference, n_clusters)[ordered]
