"""Data on which estimates and intervals have gone wrong, with answers that need no seqzoo."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import signal

from seqzoo.arrays import Floats, Ints

OVERLAPPING_HMM = {
    "initial": [0.5, 0.5],
    "transition": [[0.9, 0.1], [0.2, 0.8]],
    "emission": [[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]],
}


class Panel(NamedTuple):
    """Every sequence with its count, and the maximum and standard errors of some parameters."""

    rows: Ints
    counts: Ints
    estimate: dict[str, float]
    errors: dict[str, float]


def short_sequences(n: int, seed: int) -> Panel:
    """Draw n sequences of six steps from two overlapping states, and fit them by Fisher scoring."""
    rows = np.array(list(itertools.product(range(3), repeat=6)))
    paths = np.array(list(itertools.product(range(2), repeat=6)))
    names = ["initial[0]", "transition[0, 1]", "transition[1, 0]"]
    names += [f"emission[{state}, {symbol}]" for state in range(2) for symbol in range(2)]

    def probabilities(free: np.ndarray) -> np.ndarray:
        """Sum over all 64 paths. Complex arguments give exact derivatives."""
        initial = np.array([free[0], 1 - free[0]])
        transition = np.array([[1 - free[1], free[1]], [free[2], 1 - free[2]]])
        emission = np.c_[free[3:].reshape(2, 2), 1 - free[3:].reshape(2, 2).sum(axis=1)]
        of_paths = initial[paths[:, 0]] * transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
        return emission[paths, rows[:, None]].prod(axis=2) @ of_paths

    def scores(free: Floats) -> Floats:
        return np.array([np.log(probabilities(free + 1e-20j * e)).imag for e in np.eye(7)]) / 1e-20

    free = np.array([0.5, 0.1, 0.2, 0.5, 0.3, 0.2, 0.3])
    counts = np.random.default_rng(seed).multinomial(n, probabilities(free))
    for _ in range(30):
        each = scores(free)
        free += np.linalg.solve(n * (each * probabilities(free)) @ each.T, each @ counts)
    steps = 1e-6 * np.eye(7)
    observed = [(scores(free - step) - scores(free + step)) @ counts / 2e-6 for step in steps]
    errors = np.sqrt(np.linalg.inv(observed).diagonal())
    return Panel(
        rows, counts, dict(zip(names, free, strict=True)), dict(zip(names, errors, strict=True))
    )


def random_walks(n: int, seed: int) -> Floats:
    """Draw two independent walks on the circle, with Cauchy steps. They have no regimes."""
    steps = np.random.default_rng(seed).standard_cauchy((n, 2)) * [0.1, 0.06]
    return np.angle(np.exp(1j * steps.cumsum(axis=0)))


def persistent_regimes(
    n: int, seed: int, *, means: Floats, dwell: float, persistence: float, sd: float = 0.5
) -> Floats:
    """Draw angles that wander, as AR(1) processes, around the means (states, 2) of true regimes."""
    rng = np.random.default_rng(seed)
    switches = rng.integers(1, len(means), n) * (rng.random(n) < 1 / dwell)
    states = (rng.integers(len(means)) + switches.cumsum()) % len(means)
    shocks = rng.normal(0, sd * np.sqrt(1 - persistence**2), (n + 200, 2))
    noise = signal.lfilter([1], [1, -persistence], shocks, axis=0)[200:]
    return np.angle(np.exp(1j * (np.asarray(means)[states] + noise)))
