"""Starting states for one block: the paper's three schemes.

Each function works on standardised rows ``x``, and gives state probabilities (rows, states).
"""

import numpy as np

from seqzoo.arrays import Floats

#: k-means on all rows, on a random subset of them, or not at all.
SCHEMES = ("all rows", "subset", "seeds only")

_LLOYD_STEPS = 8


def _squared_distances(x: Floats, centres: Floats) -> Floats:
    return (x**2).sum(axis=1)[:, None] - 2 * x @ centres.T + (centres**2).sum(axis=1)


def nearest(x: Floats, centres: Floats) -> Floats:
    """Put each row wholly in the state with the nearest centre."""
    return np.eye(len(centres))[_squared_distances(x, centres).argmin(axis=1)]


def lloyd(x: Floats, weights: Floats, centres: Floats) -> Floats:
    """Improve centres. With thousands of tiny blocks, scikit-learn's set-up would dominate."""
    for _ in range(_LLOYD_STEPS):
        shares = nearest(x, centres) * weights[:, None]
        sizes = shares.sum(axis=0)[:, None]
        centres = np.divide(shares.T @ x, sizes, out=centres, where=sizes > 0)
    return centres


def kmeans_plusplus(x: Floats, weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Pick rows as k-means++ does, each in proportion to its squared distance from the others."""
    squared_distances = np.full(len(x), np.inf)
    chosen: list[int] = []
    for _ in range(count):
        probabilities = np.cumsum(weights * (squared_distances + 1e-12) if chosen else weights)
        chosen.append(int(np.searchsorted(probabilities, rng.random() * probabilities[-1])))
        squared_distances = np.minimum(squared_distances, ((x - x[chosen[-1]]) ** 2).sum(axis=1))
    return x[chosen]


def initial_states(
    x: Floats, weights: Floats, n_states: int, scheme: str, rng: np.random.Generator
) -> Floats:
    """Cluster the rows by one of the ``SCHEMES``."""
    rows = rng.permutation(len(x))
    if scheme == "subset":
        rows = rows[: max(40 * n_states, len(x) // 10)]
    centres = kmeans_plusplus(x[rows], weights[rows], n_states, rng)
    if scheme != "seeds only":
        centres = lloyd(x[rows], weights[rows], centres)
    return nearest(x, centres)


def moments(x: Floats, shares: Floats, full: bool) -> tuple[Floats, Floats, Floats]:
    """Give each state's weight, mean and covariance (M, d, d), or variances (M, d, 1)."""
    sizes = shares.sum(axis=0) + 1e-12
    means = shares.T @ x / sizes[:, None]
    if full:
        squares = np.array([(x.T * weights) @ x for weights in shares.T]) / sizes[:, None, None]
        return sizes, means, squares - means[:, :, None] * means[:, None, :]
    return sizes, means, np.maximum(shares.T @ x**2 / sizes[:, None] - means**2, 0)[..., None]
