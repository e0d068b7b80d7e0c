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
    leaving, arriving = np.zeros((n_symbols, n_clusters)), np.zeros((n_clusters, n_symbols))
    between = np.zeros((n_clusters, n_clusters))
    for x in range(n_symbols):
        own = assignment[x]
        for at in range(bounds[x], bounds[x + 1]):
            leaving[x, assignment[targets[at]]] += counts[at]
            arriving[own, targets[at]] += counts[at]
        for k in range(n_clusters):
            between[own, k] += leaving[x, k]
    return leaving, arriving, between


@kernel
def best_clusters(scores: Floats, assignment: Ints) -> tuple[Ints, Floats]:
    """Give each symbol's best cluster and what it gains there. No cluster loses every symbol."""
    best, gains = assignment.copy(), np.zeros(len(assignment))
    anchors = np.full(scores.shape[1], -1)
    for x, own in enumerate(assignment):
        for k in range(scores.shape[1]):
            if scores[x, k] - scores[x, own] > gains[x]:
                best[x], gains[x] = k, scores[x, k] - scores[x, own]
        if anchors[own] < 0 or gains[x] < gains[anchors[own]]:
            anchors[own] = x
    while True:
        sizes = np.bincount(best, minlength=len(anchors))
        if sizes.min() > 0:
            return best, gains
        for k, x in enumerate(anchors):
            if sizes[k] == 0:
                best[x], gains[x] = k, 0.0


@kernel
def multiply(
    bounds: np.ndarray, targets: np.ndarray, values: np.ndarray, strip: np.ndarray, transposed: bool
) -> np.ndarray:
    """Multiply the matrix, or its transpose, by ``STRIP`` columns, which stay in the cache."""
    product, row = np.zeros_like(strip), np.empty(STRIP, strip.dtype)
    for x in range(len(strip)):
        if transposed:
            row[:] = strip[x]
            for at in range(bounds[x], bounds[x + 1]):
                target, value = np.uint64(targets[at]), values[at]
                for k in range(STRIP):
                    product[target, k] += value * row[k]
        else:
            row[:] = 0
            for at in range(bounds[x], bounds[x + 1]):
                target, value = np.uint64(targets[at]), values[at]
                for k in range(STRIP):
                    row[k] += value * strip[target, k]
            product[x] = row
    return product
