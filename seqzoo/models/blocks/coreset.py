"""A small weighted sample of a large table that keeps its rare regions."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points
from seqzoo.models.blocks.starts import scattered

_N_CENTRES, _N_CANDIDATES = 48, 4000


def coreset(data: Points, columns: Ints, size: int, rng: np.random.Generator) -> Points:
    """Sample about ``size`` rows, weighted so that sums over them estimate sums over all.

    A third are drawn evenly, a third evenly over regions, and a third by their distance from
    their region's centre. The centres are found twice, the second time from rows that the first
    ones served badly, so that even a tiny distant cluster gets one.
    """
    chances = data.weights / data.weights.sum()
    for _ in range(2):
        candidates = _standardised(
            data, np.flatnonzero(_draw(chances, _N_CANDIDATES, rng)), columns
        )
        centres = scattered(candidates, np.ones(len(candidates)), _N_CENTRES, rng)
        regions, gaps = _nearest_centres(data, columns, centres)
        crowding = np.bincount(regions, data.weights, _N_CENTRES)
        gaps *= data.weights
        chances = gaps / max(gaps.sum(), 1e-300) + data.weights / data.weights.sum()
        chances += data.weights / np.maximum(crowding * np.count_nonzero(crowding), 1e-300)[regions]
        chances /= chances.sum()
    rows = np.flatnonzero(_draw(chances, size, rng))
    weights = data.weights[rows] / np.minimum(size * chances[rows], 1)
    # On this scale, a gain in log-likelihood means about what it would in so many plain rows.
    return data.take(rows, weights=weights / weights.mean())


def _draw(chances: Floats, size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random(len(chances)) < size * chances


def _standardised(data: Points, rows: Ints | slice, columns: Ints) -> Floats:
    centre, scale = data.moments
    return (data.values[rows][:, columns] - centre[columns]) / scale[columns]


def _nearest_centres(data: Points, columns: Ints, centres: Floats) -> tuple[np.ndarray, Floats]:
    regions, gaps = np.empty(len(data), np.uint8), np.empty(len(data))
    for rows in data.chunks():
        x = _standardised(data, rows, columns)
        distances = (centres**2).sum(axis=1) - 2 * x @ centres.T
        regions[rows] = distances.argmin(axis=1)
        gaps[rows] = np.maximum(distances.min(axis=1) + np.einsum("ij,ij->i", x, x), 0)
    return regions, gaps
