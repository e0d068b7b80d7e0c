"""Find a fit's modal clusters again under other parameters."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Bools, Floats
from seqzoo.models.blocks.clusters import ModalClusters
from seqzoo.models.parameters import Params


class Matching(NamedTuple):
    """Each cluster's share, whether it was found, and whether each row kept its cluster."""

    shares: Floats
    found: Bools
    kept: Bools


def match_clusters(original: ModalClusters, params: Params) -> Matching:
    """Cluster the same rows again, and pair the clusters by the rows that they have in common.

    A share is the chance that a new row falls in a cluster's partner. It is estimated by weighting
    the rows to the density under ``params``.
    """
    data = original.data
    n_clusters = original.n_clusters
    other = ModalClusters.find(original.model, params, data, original.ascent)
    labels = original.labels.to_numpy()
    other_labels = other.labels.to_numpy()
    cells = labels * other.n_clusters + other_labels
    counts = np.bincount(cells, data.weights, n_clusters * other.n_clusters)
    overlap = counts.reshape(n_clusters, -1)
    union = overlap.sum(axis=1, keepdims=True) + overlap.sum(axis=0) - overlap
    jaccard = overlap / np.maximum(union, 1e-300)
    rows, columns = linear_sum_assignment(jaccard, maximize=True)
    found = np.isin(np.arange(n_clusters), rows[jaccard[rows, columns] > 0.5])
    no_partner = n_clusters
    partner = np.full(other.n_clusters, no_partner)
    partner[columns] = np.where(jaccard[rows, columns] > 0, rows, no_partner)

    # Capped as in truncated importance sampling, so that no outlying row decides a share.
    log_ratio = other.log_densities - original.log_densities
    capped = np.minimum(log_ratio - np.median(log_ratio), np.log(len(data)) / 2)
    weights = data.weights * np.exp(capped)
    sizes = np.bincount(partner[other_labels], weights, n_clusters + 1)[:n_clusters]
    return Matching(sizes / weights.sum(), found, kept=partner[other_labels] == labels)
