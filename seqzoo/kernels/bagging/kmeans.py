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
def _distances(points: Floats, i: int, centres: Floats, k: int) -> Lanes:
    squares = splat(0.0)
    for j in range(len(points)):
        gap = load(points, (j, i)) - centres[k, j]
        squares = squares + gap * gap
    return squares


@inline
def _seed(points: Floats, weights: Floats, uniforms: Floats, centres: Floats, near: Floats) -> None:
    """Choose centres by k-means++. If the distinct points run out, the rest repeat the first."""
    near[:] = 1e6
    for k in range(len(centres)):
        sums = splat(0.0)
        for i in range(0, len(weights), WIDTH):
            if k:
                own = at_most(_distances(points, i, centres, k - 1), load(near, (i,)))
                store(near, (i,), own)
            sums = sums + load(near, (i,)) * load(weights, (i,))
        left, chosen = uniforms[k] * total(sums), -1
        for i in range(len(weights)):
            left -= near[i] * weights[i]
            if left < 0:
                chosen = i
                break
        for j in range(len(points)):
            centres[k, j] = points[j, chosen] if chosen >= 0 else centres[0, j]


@inline
def _assign(
    points: Floats, weights: Floats, centres: Floats, labels: Floats, moved: Ints, old: Floats
) -> tuple[float, int]:
    """Give each point its nearest centre. Return the inertia and the number listed in ``moved``."""
    inertia, n_moved = splat(0.0), 0
    for i in range(0, len(weights), WIDTH):
        least, best = _distances(points, i, centres, 0), splat(0.0)
        for k in range(1, len(centres)):
            own = _distances(points, i, centres, k)
            best, least = where(own < least, splat(k), best), at_most(own, least)
        inertia = inertia + least * load(weights, (i,))
        before = load(labels, (i,))
        if any_lane(abs(best - before) > 0.5):
            store(old, (i,), before)
            store(labels, (i,), best)
            for at in range(i, i + WIDTH):
                moved[n_moved] = at
                n_moved += labels[at] != old[at]
    return total(inertia), n_moved


@inline
def _shift(points: Floats, weights: Floats, i: int, sums: Floats, into: int, out_of: int) -> None:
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
    (d, n), n_clusters = points.shape, uniforms.shape[1]
    centres, sums = np.zeros((n_clusters, d)), np.empty((n_clusters + 1, d + 1))
    labels, best, old, moved = np.empty(n), np.zeros(n), np.empty(n), np.empty(n + 1, np.int64)
    least = np.inf
    for start in range(len(uniforms)):
        _seed(points, weights, uniforms[start], centres, old)
        labels[:], sums[:], inertia = n_clusters, 0.0, np.inf
        for _ in range(_MAX_ITER):
            inertia, n_moved = _assign(points, weights, centres, labels, moved, old)
            if not n_moved:
                break
            for at in range(n_moved):
                i = moved[at]
                _shift(points, weights, i, sums, int(labels[i]), int(old[i]))
            for k in range(n_clusters):
                for j in range(d if sums[k, d] > 0 else 0):
                    centres[k, j] = sums[k, j] / sums[k, d]
        if inertia < least:
            least, best, labels = inertia, labels, best
    return best
