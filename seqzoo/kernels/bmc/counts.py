"""Passes over a count matrix in compressed sparse rows, in O(nonzeros)."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import kernel

STRIP = 32


@kernel
def sum_by_cluster(
    bounds: np.ndarray, targets: np.ndarray, counts: Floats, assignment: Ints, n_clusters: int
) -> tuple[Floats, Floats, Floats]:
    """Count moves from each symbol to each cluster (n, K), the reverse (K, n), and both (K, K)."""
    n_symbols = len(assignment)
    leaving = np.zeros((n_symbols, n_clusters))
    arriving = np.zeros((n_clusters, n_symbols))
    between = np.zeros((n_clusters, n_clusters))
    for x in range(n_symbols):
        cluster = assignment[x]
        for at in range(bounds[x], bounds[x + 1]):
            leaving[x, assignment[targets[at]]] += counts[at]
            arriving[cluster, targets[at]] += counts[at]
        for k in range(n_clusters):
            between[cluster, k] += leaving[x, k]
    return leaving, arriving, between


@kernel
def best_clusters(scores: Floats, assignment: Ints) -> tuple[Ints, Floats]:
    """Give each symbol's best cluster and what it gains there. No cluster loses every symbol."""
    best = assignment.copy()
    gains = np.zeros(len(assignment))
    # Each cluster's symbol with the least to gain, which returns if the cluster would be empty.
    anchors = np.full(scores.shape[1], -1)
    for x, cluster in enumerate(assignment):
        for k in range(scores.shape[1]):
            gain = scores[x, k] - scores[x, cluster]
            if gain > gains[x]:
                best[x] = k
                gains[x] = gain
        if anchors[cluster] < 0 or gains[x] < gains[anchors[cluster]]:
            anchors[cluster] = x
    while True:
        sizes = np.bincount(best, minlength=len(anchors))
        if sizes.min() > 0:
            return best, gains
        for k, x in enumerate(anchors):
            if sizes[k] == 0:
                best[x] = k
                gains[x] = 0.0


@kernel
def multiply(
    bounds: np.ndarray, targets: np.ndarray, values: np.ndarray, strip: np.ndarray, transposed: bool
) -> np.ndarray:
    """Multiply the matrix, or its transpose, by ``STRIP`` columns, which stay in the cache."""
    product = np.zeros_like(strip)
    row = np.empty(STRIP, strip.dtype)
    for x in range(len(strip)):
        if transposed:
            row[:] = strip[x]
            for at in range(bounds[x], bounds[x + 1]):
                target = np.uint64(targets[at])
                value = values[at]
                for k in range(STRIP):
                    product[target, k] += value * row[k]
        else:
            row[:] = 0
            for at in range(bounds[x], bounds[x + 1]):
                target = np.uint64(targets[at])
                value = values[at]
                for k in range(STRIP):
                    row[k] += value * strip[target, k]
            product[x] = row
    return product
