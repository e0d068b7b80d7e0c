"""Weighted k-means on small tables, with lanes over the points."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import helper, inline
from seqzoo.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    at_most,
    load,
    splat,
    store,
    total,
    where,
)

_MAX_ITER = 100


@inline
def _squared_distances(points: Floats, i: int, centres: Floats, k: int) -> Lanes:
    squares = splat(0.0)
    for j in range(len(points)):
        difference = load(points, (j, i)) - centres[k, j]
        squares = squares + difference * difference
    return squares


@inline
def _k_means_plus_plus(
    points: Floats, weights: Floats, uniforms: Floats, centres: Floats, nearest: Floats
) -> None:
    """Choose the first centres. If the distinct points run out, the rest repeat the first.

    ``nearest`` is scratch space for each point's squared distance to its nearest centre.
    """
    nearest[:] = 1e6
    for k in range(len(centres)):
        sums = splat(0.0)
        for i in range(0, len(weights), WIDTH):
            if k > 0:
                distance = _squared_distances(points, i, centres, k - 1)
                store(nearest, (i,), at_most(distance, load(nearest, (i,))))
            sums = sums + load(nearest, (i,)) * load(weights, (i,))
        remaining = uniforms[k] * total(sums)
        chosen = -1
        for i in range(len(weights)):
            remaining -= nearest[i] * weights[i]
            if remaining < 0:
                chosen = i
                break
        for j in range(len(points)):
            centres[k, j] = points[j, chosen] if chosen >= 0 else centres[0, j]


@inline
def _assign(
    points: Floats,
    weights: Floats,
    centres: Floats,
    labels: Floats,
    moved: Ints,
    old_labels: Floats,
) -> tuple[float, int]:
    """Give each point its nearest centre. Return the inertia and the number listed in ``moved``."""
    inertia = splat(0.0)
    n_moved = 0
    for i in range(0, len(weights), WIDTH):
        least = _squared_distances(points, i, centres, 0)
        best = splat(0.0)
        for k in range(1, len(centres)):
            distance = _squared_distances(points, i, centres, k)
            best = where(distance < least, splat(k), best)
            least = at_most(distance, least)
        inertia = inertia + least * load(weights, (i,))
        before = load(labels, (i,))
        if any_lane(abs(best - before) > 0.5):
            store(old_labels, (i,), before)
            store(labels, (i,), best)
            for at in range(i, i + WIDTH):
                moved[n_moved] = at
                n_moved += labels[at] != old_labels[at]  # A branch would be mispredicted.
    return total(inertia), n_moved


@inline
def _move_point(
    points: Floats, weights: Floats, i: int, sums: Floats, into: int, out_of: int
) -> None:
    weight = weights[i]
    for j in range(len(points)):
        sums[into, j] += weight * points[j, i]
        sums[out_of, j] -= weight * points[j, i]
    sums[into, len(points)] += weight
    sums[out_of, len(points)] -= weight


@helper
def k_means(points: Floats, weights: Floats, uniforms: Floats) -> Floats:
    """Give the labels of the best of several runs of Lloyd's algorithm.

    ``points`` is (d, n) with n padded, ``weights`` are whole numbers that are zero in the padding,
    and ``uniforms`` is (starts, K). Only points that change cluster update the means.
    """
    d, n = points.shape
    n_clusters = uniforms.shape[1]
    centres = np.zeros((n_clusters, d))
    # The last column sums the weights, and the last row is for points that have no cluster yet.
    sums = np.empty((n_clusters + 1, d + 1))
    labels = np.empty(n)
    best_labels = np.zeros(n)
    old_labels = np.empty(n)
    moved = np.empty(n + 1, np.int64)
    best_inertia = np.inf
    for start in range(len(uniforms)):
        _k_means_plus_plus(points, weights, uniforms[start], centres, nearest=old_labels)
        labels[:] = n_clusters
        sums[:] = 0.0
        inertia = np.inf
        for _ in range(_MAX_ITER):
            inertia, n_moved = _assign(points, weights, centres, labels, moved, old_labels)
            if n_moved == 0:
                break
            for at in range(n_moved):
                i = moved[at]
                _move_point(
                    points, weights, i, sums, into=int(labels[i]), out_of=int(old_labels[i])
                )
            for k in range(n_clusters):
                if sums[k, d] > 0:
                    for j in range(d):
                        centres[k, j] = sums[k, j] / sums[k, d]
        if inertia < best_inertia:
            best_inertia = inertia
            best_labels, labels = labels, best_labels
    return best_labels
