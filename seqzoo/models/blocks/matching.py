"""Find a fit's modal clusters again under other parameters."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Bools, Floats
from seqzoo.models.blocks.clusters import ModalClusters
from seqzoo.models.parameters import Params


class Pairing(NamedTuple):
    """Each cluster's share, whether it was found, and whether each row kept its cluster."""

    shares: Floats
    found: Bools
    kept: Bools


def pair(original: ModalClusters, params: Params) -> Pairing:
    """Cluster the same rows again, and pair the clusters by the rows that they have in common.

    A share is the chance that a new row falls in a cluster's partner. It is estimated by weighting
    the rows to the density under ``params``.
    """
    model, data, count = original.model, original.data, original.n_clusters
    other = ModalClusters.find(model, params, data, original.ascent)
    labels, others = original.labels.to_numpy(), other.labels.to_numpy()
    cells = np.bincount(labels * other.n_clusters + others, data.weights, count * other.n_clusters)
    overlap = cells.reshape(count, -1)
    union = overlap.sum(axis=1, keepdims=True) + overlap.sum(axis=0) - overlap
    jaccard = overlap / np.maximum(union, 1e-300)
    mine, theirs = linear_sum_assignment(jaccard, maximize=True)
    found = np.isin(np.arange(count), mine[jaccard[mine, theirs] > 0.5])
    partner = np.full(other.n_clusters, count)
    partner[theirs] = np.where(jaccard[mine, theirs] > 0, mine, count)

    # Capped as in truncated importance sampling, so that no outlying row decides a share.
    log_ratio = other.log_densities - original.log_densities
    capped = np.minimum(log_ratio - np.median(log_ratio), np.log(len(data)) / 2)
    weights = data.weights * np.exp(capped)
    shares = np.bincount(partner[others], weights, count + 1)[:count] / weights.sum()
    return Pairing(shares, found, partner[others] == labels)
