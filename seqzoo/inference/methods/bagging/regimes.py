"""Whether a series has regimes: its frequencies must change, and hold still within each."""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arguments import generator
from seqzoo.arrays import Ints
from seqzoo.cores import raise_if_cancelled
from seqzoo.kernels.bagging.recurrence import autocovariance_sums

#: The mean length of the paper's shortest cells. Anything quicker is no regime to bagging.
SHORTEST_CELL = 7.5
_BLOCK = math.ceil(SHORTEST_CELL)
_WINDOW_RATIO = 3
# One series of noise in a hundred passes for having regimes. The shuffles make that level exact.
_LEVEL = 0.01
_N_SHUFFLES = 399
# On random designs (``benchmarks.bagging_regimes``), most random walks leave more drift than this
# share, and regimes that were found seldom do. It must also be significant at 0.001, on one side.
_DRIFT_THAT_MATTERS = 0.1
_SIGNIFICANT_DRIFT = 3.09


def change_p_value(codes: Ints) -> float:
    """Test that the frequencies never change, by shuffling blocks as long as the shortest cells.

    Where they change slowly, a symbol recurs more often than by chance. That excess is summed over
    lags from one block up to each of several windows, and the largest in standard deviations is the
    statistic. So the test is exact for independent symbols, needs no number or length of regimes,
    and passes over dependence that dies out within a block.
    """
    blocks = codes[: len(codes) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    if len(blocks) < 2:
        return 1.0
    shares = np.bincount(blocks.ravel()) / blocks.size
    n_windows = max(1, math.ceil(math.log(len(blocks) / 4, _WINDOW_RATIO)))
    max_lags = 2 * _BLOCK * _WINDOW_RATIO ** np.arange(n_windows)
    rng = generator(0)
    sums = [autocovariance_sums(blocks.ravel(), shares, _BLOCK, max_lags)]
    for _ in range(_N_SHUFFLES):
        raise_if_cancelled()
        shuffled = blocks[rng.permutation(len(blocks))]
        sums.append(autocovariance_sums(shuffled.ravel(), shares, _BLOCK, max_lags))
    deviations = sums - np.mean(sums, axis=0)
    largest = (deviations / np.maximum(deviations.std(axis=0), 1e-6)).max(axis=1)
    return float(np.mean(largest >= largest[0] - 1e-6))


class Drift(NamedTuple):
    """The share of the variation in frequencies that is within regimes, and its z-score."""

    share: float
    z_score: float


def drift_within_regimes(codes: Ints, labels: Ints) -> Drift:
    """Split the variance of the symbols' local frequencies, as an analysis of variance does.

    The part between regimes is that of their frequencies. The part within them is the residuals'
    mean autocovariance over the span of the shortest cells, to which sampling noise adds nothing.
    """
    counts = np.zeros((labels.max() + 1, codes.max() + 1))
    np.add.at(counts, (labels, codes), 1)
    sizes = counts.sum(axis=1)
    frequencies = counts / np.maximum(sizes, 1)[:, None]
    distances = ((frequencies - counts.sum(axis=0) / len(codes)) ** 2).sum(axis=1)
    between = np.average(distances, weights=sizes)

    by_chance = (frequencies**2).sum(axis=1)
    total = sum_of_squares = 0.0
    n_pairs = 0
    for lag in range(1, _BLOCK + 1):
        steps = np.flatnonzero(labels[:-lag] == labels[lag:])
        regime, x, y = labels[steps], codes[steps], codes[steps + lag]
        products = (x == y) - frequencies[regime, x] - frequencies[regime, y] + by_chance[regime]
        total += products.sum()
        sum_of_squares += products @ products
        n_pairs += len(steps)
    if total <= 0:
        return Drift(share=0.0, z_score=0.0)
    within = total / n_pairs
    return Drift(float(within / (within + between)), float(total / np.sqrt(sum_of_squares)))


def no_change_concerns(p_value: float) -> list[str]:
    """Say so if the frequencies may never change."""
    if p_value <= _LEVEL:
        return []
    return [
        "The series shows no regimes: its symbols' frequencies change too little, for its length, "
        f"to tell it from shuffled copies (p = {p_value:.2g}). Bagging divides even noise, so "
        "these regimes may not be real, whatever their entropy."
    ]


def drift_concerns(drift: Drift) -> list[str]:
    """Say so if they go on changing within regimes, by enough to matter and not by accident."""
    if drift.share < _DRIFT_THAT_MATTERS or drift.z_score < _SIGNIFICANT_DRIFT:
        return []
    return [
        f"The residuals have autocorrelation: {drift.share:.0%} of the variation in the symbols' "
        "frequencies is drift within regimes. So the regimes may not be real, but arbitrary slices "
        "of a wandering series, such as a random walk. More regimes, shorter ones, or symbols that "
        "repeat would also cause this."
    ]
