"""Split-and-merge moves, which take EM out of a local optimum.

Restarts alone rarely reach the best optimum: one start spends two states on a large cluster and
one on two rare ones. A move merges the two states that are cheapest to lose, and splits the one
that gains most. Both choices are random, and favour the best estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqzoo.arrays import Floats
from seqzoo.models.blocks.starts import kmeans_plusplus, lloyd, moments, nearest

_ROWS_PER_SPLIT = 1500
_MOST_CANDIDATES = 12
# A true Gaussian cut in half loses this much classification likelihood per row of one half.
_CUTTING_LOSS = 0.36


@dataclass(frozen=True)
class Block:
    """One block's standardised rows, and the state probabilities of the blocks beside it."""

    x: Floats
    weights: Floats
    adjacent: list[Floats]
    full: bool


type Move = Callable[[Block, Floats, np.random.Generator], Floats]


def merge(block: Block, occupancy: Floats, rng: np.random.Generator) -> Floats:
    """Give state probabilities (rows, states) with one state fewer."""
    merged, _ = _merged(block, occupancy, _ridge(block, occupancy), rng)
    return merged


def split(block: Block, occupancy: Floats, rng: np.random.Generator) -> Floats:
    """Give state probabilities (rows, states) with one state more."""
    return _split(block, occupancy, _ridge(block, occupancy), rng, position=occupancy.shape[1])


def merge_and_split(block: Block, occupancy: Floats, rng: np.random.Generator) -> Floats:
    """Give other state probabilities (rows, states). States that take no part keep their place."""
    ridge = _ridge(block, occupancy)
    merged, freed = _merged(block, occupancy, ridge, rng)
    return _split(block, merged, ridge, rng, position=freed)


def _merged(
    block: Block, occupancy: Floats, ridge: Floats, rng: np.random.Generator
) -> tuple[Floats, int]:
    """Merge two states. Also gives the position of the one that is gone."""
    pairs, losses = _merge_losses(block, occupancy, ridge)
    kept, freed = pairs[_choose_among_lowest(losses, rng)]
    merged = occupancy.copy()
    merged[:, kept] += merged[:, freed]
    return np.delete(merged, freed, axis=1), int(freed)


def _split(
    block: Block, occupancy: Floats, ridge: Floats, rng: np.random.Generator, *, position: int
) -> Floats:
    """Split a state, and insert its second half at ``position``."""
    donors = rng.permutation(occupancy.shape[1])[:_MOST_CANDIDATES]
    cut = _split_by_neighbour if block.adjacent and rng.random() < 0.5 else _split_in_space
    gains, shares = zip(*(cut(block, occupancy[:, k], ridge, rng) for k in donors), strict=True)
    best = _choose_among_lowest(-np.array(gains), rng)
    second_half = occupancy[:, donors[best]] * shares[best]
    rest = occupancy.copy()
    rest[:, donors[best]] *= 1 - shares[best]
    return np.insert(rest, position, second_half, axis=1)


def _ridge(block: Block, occupancy: Floats) -> Floats:
    """Give the scatter that is added to a state's own, so that a tiny one does not look tight."""
    sizes, _, covariances = moments(block.x, occupancy * block.weights[:, None], block.full)
    d = block.x.shape[1]
    identity = np.eye(d) if block.full else 1
    return np.average(covariances, axis=0, weights=sizes) * d + 1e-9 * identity


def _choose_among_lowest(losses: Floats, rng: np.random.Generator) -> int:
    return int(np.argsort(losses)[min(rng.geometric(0.5), len(losses)) - 1])


def _gaussian_loss(sizes: Floats, covariances: Floats, ridge: Floats) -> Floats:
    """Give minus the log-likelihood of Gaussians on their own rows, up to a constant per row."""
    padded = covariances + ridge / (1 + sizes[..., None, None])
    if covariances.shape[-1] > 1:
        log_determinants = np.linalg.slogdet(padded).logabsdet
    else:
        log_determinants = np.log(padded).sum(axis=(-2, -1))
    return sizes / 2 * log_determinants


def _membership_cost(a: Floats, b: Floats) -> Floats:
    """Give the log-likelihood that it costs to say which of two groups each member is in."""
    return special.entr(a) + special.entr(b) - special.entr(a + b)


def _merge_losses(block: Block, occupancy: Floats, ridge: Floats) -> tuple[np.ndarray, Floats]:
    """Give the likeliest pairs to merge, and EM's bound on the log-likelihood lost by each."""
    shares = occupancy * block.weights[:, None]
    sizes, means, covariances = moments(block.x, shares, block.full)
    i, j = np.triu_indices(len(sizes), 1)
    a, b = sizes[i, None, None], sizes[j, None, None]
    gap = (means[i] - means[j])[..., None]
    between = a * b / (a + b) * (gap * gap.mT if block.full else gap**2)
    merged = (a * covariances[i] + b * covariances[j] + between) / (a + b)
    gaussian_losses = _gaussian_loss(sizes, covariances, ridge)
    membership_costs = _membership_cost(sizes[i], sizes[j])
    losses = (
        _gaussian_loss(sizes[i] + sizes[j], merged, ridge)
        - gaussian_losses[i]
        - gaussian_losses[j]
        - membership_costs
    )
    for other in block.adjacent:
        joint = shares.T @ other
        losses += membership_costs - _membership_cost(joint[i], joint[j]).sum(axis=1)
    likeliest = np.argsort(losses)[:_MOST_CANDIDATES]
    i, j = i[likeliest], j[likeliest]
    overlap = block.weights @ _membership_cost(occupancy[:, i], occupancy[:, j])
    return np.column_stack([i, j]), losses[likeliest] + overlap


def _members(
    block: Block, occupancy: Floats, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    """Sample a state's rows, with weights that stand for all of them."""
    weights = block.weights * occupancy
    rows = np.flatnonzero((occupancy > 0.01) & (weights > 0))
    kept = rng.permutation(rows)[:_ROWS_PER_SPLIT]
    return kept, weights[kept] * (len(rows) / max(len(kept), 1))


def _split_in_space(
    block: Block, occupancy: Floats, ridge: Floats, rng: np.random.Generator
) -> tuple[float, Floats]:
    """Cut a state in two by k-means. Gives the gain, and each row's share in the second half."""
    rows, weights = _members(block, occupancy, rng)
    if len(rows) < 4:
        return -np.inf, np.full(len(occupancy), 0.5)
    x = block.x[rows]
    cut = nearest(block.x, lloyd(x, weights, kmeans_plusplus(x, weights, 2, rng)))[:, 1]
    shares = np.column_stack([weights, weights * cut[rows], weights * (1 - cut[rows])])
    sizes, _, covariances = moments(x, shares, block.full)
    gain = _gaussian_loss(sizes, covariances, ridge) @ [1, -1, -1] - _membership_cost(
        sizes[1], sizes[2]
    )
    return float(gain + _CUTTING_LOSS * sizes[1:].min()), cut


def _split_by_neighbour(
    block: Block, occupancy: Floats, ridge: Floats, rng: np.random.Generator
) -> tuple[float, Floats]:
    """Cut a state by the state beside it, which parts states that overlap too much for k-means."""
    rows, weights = _members(block, occupancy, rng)
    other = block.adjacent[rng.integers(len(block.adjacent))]
    if len(rows) < 4:
        return -np.inf, np.full(len(occupancy), 0.5)
    common = np.argsort(-(weights @ other[rows]))[:4]
    sides = other[rows][:, common]
    shares = np.column_stack([np.ones(len(rows)), sides, 1 - sides]) * weights[:, None]
    sizes, _, covariances = moments(block.x[rows], np.maximum(shares, 0), block.full)
    gaussian_losses = _gaussian_loss(sizes, covariances, ridge)
    gains = gaussian_losses[0] - gaussian_losses[1:].reshape(2, -1).sum(axis=0)
    return float(gains.max()), 0.02 + 0.96 * other[:, common[gains.argmax()]]
