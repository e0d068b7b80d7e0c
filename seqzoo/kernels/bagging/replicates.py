"""Random cells, clustered by their frequencies. No replicate passes over the whole series."""

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.kernels.bagging.kmeans import k_means
from seqzoo.kernels.compiling import helper, kernel
from seqzoo.kernels.simd.lanes import padded

N_STARTS = 10


@kernel
def running_counts(codes: Ints, n_symbols: int, stride: int) -> np.ndarray:
    """Count each symbol before every ``stride``-th site."""
    counts = np.zeros((len(codes) // stride + 1, n_symbols), np.int32)
    for row in range(1, len(counts)):
        for j in range(n_symbols):
            counts[row, j] = counts[row - 1, j]
        for t in range((row - 1) * stride, row * stride):
            counts[row, codes[t]] += 1
    return counts


@helper
def _draw_sites(
    count: int, favoured: Ints, cumulative: Floats, taken: Bools, rng: np.random.Generator
) -> Ints:
    """Draw distinct sites in proportion to the steps of ``cumulative``, as in Algorithm 1.

    If the favoured sites are too few, all are taken, and the rest are drawn evenly.
    """
    sites = np.empty(count, np.int64)
    enough = len(favoured) > count
    for i in range(count):
        site = favoured[i] if not enough and i < len(favoured) else -1
        while site < 0 or taken[site]:
            if enough:
                site = favoured[np.searchsorted(cumulative, rng.random() * cumulative[-1])]
            else:
                site = int(rng.random() * len(taken))
        sites[i] = site
        taken[site] = True
    for site in sites:
        taken[site] = False
    sites.sort()
    return sites


@kernel
def tessellate(
    length: int,
    n_cells: int,
    voronoi: bool,
    favoured: Ints,
    cumulative: Floats,
    n_replicates: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give the bounds of each replicate's cells, (replicates, cells + 1)."""
    bounds = np.zeros((n_replicates, n_cells + 1), np.int32)
    if voronoi:  # A site is drawn for each cell's nucleus.
        n_drawn, n_candidates = n_cells, length
    else:  # A site is drawn for the end of each cell but the last.
        n_drawn, n_candidates = n_cells - 1, length - 1
    taken = np.zeros(n_candidates, np.bool_)
    for b in range(n_replicates):
        sites = _draw_sites(n_drawn, favoured, cumulative, taken, rng)
        for i in range(1, n_cells):
            if voronoi:  # A site midway between two nuclei goes to either.
                tie_break = 1 if rng.random() < 0.5 else 0
                bounds[b, i] = (sites[i - 1] + sites[i] + 1 + tie_break) // 2
            else:
                bounds[b, i] = sites[i - 1] + 1
        bounds[b, n_cells] = length
    return bounds


@kernel
def cluster_cells(
    codes: Ints,
    running: np.ndarray,
    stride: int,
    bounds: np.ndarray,
    weighted: bool,
    uniforms: Floats,
) -> np.ndarray:
    """Label each replicate's cells, by k-means on their symbol frequencies."""
    n_cells = bounds.shape[1] - 1
    d = running.shape[1]
    labels = np.empty((len(bounds), n_cells), np.int16)
    points = np.zeros((d, padded(n_cells)))
    weights = np.zeros(padded(n_cells))
    for b in range(len(bounds)):
        for i in range(n_cells):
            first, last = bounds[b, i] // stride, bounds[b, i + 1] // stride
            for j in range(d):
                points[j, i] = running[last, j] - running[first, j]
            if stride > 1:  # The running counts stop short of each bound.
                for t in range(first * stride, bounds[b, i]):
                    points[codes[t], i] -= 1
                for t in range(last * stride, bounds[b, i + 1]):
                    points[codes[t], i] += 1
            length = bounds[b, i + 1] - bounds[b, i]
            for j in range(d):
                points[j, i] /= length
            weights[i] = length if weighted else 1
        best = k_means(points, weights, uniforms[b])
        for i in range(n_cells):
            labels[b, i] = best[i]
    return labels


@kernel
def count_votes(bounds: np.ndarray, labels: np.ndarray, orders: Ints) -> Floats:
    """Count the votes (sites, K) when replicate ``b`` calls its label ``k`` ``orders[b, k]``."""
    votes = np.zeros((bounds[0, -1] + 1, orders.shape[1]))
    for b in range(len(labels)):
        for i in range(labels.shape[1]):
            label = orders[b, labels[b, i]]
            votes[bounds[b, i], label] += 1
            votes[bounds[b, i + 1], label] -= 1
    for t in range(1, len(votes)):
        for k in range(votes.shape[1]):
            votes[t, k] += votes[t - 1, k]
    return votes[:-1]


@kernel
def agreements(bounds: np.ndarray, labels: np.ndarray, running: Floats) -> Floats:
    """Sum scores over each label's sites (replicates, label, K), given their running totals."""
    n_states = running.shape[1]
    sums = np.zeros((len(labels), n_states, n_states))
    for b in range(len(labels)):
        for i in range(labels.shape[1]):
            for k in range(n_states):
                sums[b, labels[b, i], k] += running[bounds[b, i + 1], k] - running[bounds[b, i], k]
    return sums
