"""A small weighted sample of a large table that keeps its rare regions."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points
from seqzoo.models.blocks.starts import kmeans_plusplus

_N_CENTRES = 48
_N_CANDIDATES = 4000


def coreset(data: Points, columns: Ints, size: int, rng: np.random.Generator) -> Points:
    """Sample about ``size`` rows, weighted so that sums over them estimate sums over all.

    A third are drawn evenly, a third evenly over regions, and a third by their distance from
    their region's centre. The centres are found twice, the second time from rows that the first
    ones served badly, so that even a tiny distant cluster gets one.
    """
    probabilities = data.weights / data.weights.sum()
    for _ in range(2):
        candidates = _standardised(
            data, _poisson_sample(probabilities, _N_CANDIDATES, rng), columns
        )
        centres = kmeans_plusplus(candidates, np.ones(len(candidates)), _N_CENTRES, rng)
        regions, squared_distances = _nearest_centres(data, columns, centres)
        region_sizes = np.bincount(regions, data.weights, _N_CENTRES)
        squared_distances *= data.weights
        probabilities = (
            squared_distances / max(squared_distances.sum(), 1e-300)
            + data.weights / data.weights.sum()
        )
        probabilities += (
            data.weights
            / np.maximum(region_sizes * np.count_nonzero(region_sizes), 1e-300)[regions]
        )
        probabilities /= probabilities.sum()
    rows = _poisson_sample(probabilities, size, rng)
    weights = data.weights[rows] / np.minimum(size * probabilities[rows], 1)
    # On this scale, a gain in log-likelihood means about what it would in so many plain rows.
    return data.take(rows, weights=weights / weights.mean())


def _poisson_sample(probabilities: Floats, size: int, rng: np.random.Generator) -> Ints:
    return np.flatnonzero(rng.random(len(probabilities)) < size * probabilities)


def _standardised(data: Points, rows: Ints | slice, columns: Ints) -> Floats:
    centre, scale = data.moments
    return (data.values[rows][:, columns] - centre[columns]) / scale[columns]


def _nearest_centres(data: Points, columns: Ints, centres: Floats) -> tuple[np.ndarray, Floats]:
    regions = np.empty(len(data), np.uint8)
    squared_distances = np.empty(len(data))
    for rows in data.chunks():
        x = _standardised(data, rows, columns)
        distances = (centres**2).sum(axis=1) - 2 * x @ centres.T
        regions[rows] = distances.argmin(axis=1)
        squared_distances[rows] = np.maximum(distances.min(axis=1) + np.einsum("ij,ij->i", x, x), 0)
    return regions, squared_distances
