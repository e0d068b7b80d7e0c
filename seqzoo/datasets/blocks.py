"""The simulation designs of Lin and Li's Appendix E."""

import numpy as np
from scipy import stats

from seqzoo.arguments import Seed, generator
from seqzoo.models.blocks.model import VariableBlockHMM
from seqzoo.models.parameters import Params


def two_blocks() -> tuple[VariableBlockHMM, Params]:
    """Give Section 5.1.1's design: 8 variables, and 16 modes of which three are rare."""
    transitions = [
        {0: 1.0},
        {0: 0.22, 1: 0.5, 2: 0.28},
        {3: 0.19, 8: 0.46, 9: 0.35},
        {3: 0.5, 4: 0.2, 5: 0.3},
        {4: 0.2, 5: 0.11, 6: 0.31, 7: 0.38},
        {2: 0.14, 3: 0.66, 5: 0.2},
        {2: 0.15, 5: 0.2, 9: 0.65},
    ]
    means_0: list[list[float]] = [
        [0, 0, 4.5, 0, 0, 0, 0],
        [0, -1, -2, 0, 3, 7, 7.7],
        [0, 4.5, 0, 4, 0, 7, 8],
        [0, 0, 0, -1, 5, 0, 0],
        [0, 0, 0, 4, 0, 0, 0],
    ]
    means_1: list[list[float]] = [
        [0, -4, 6.5, -1, -1.5, 6, -4, 5, -4, 5],
        [0, -4, 6.5, 5, 0, 7, 2, -5, 0, -4.5],
        [0, -4, 6.5, 0, 5, 6.5, 4.5, -5, 0, -6],
    ]
    variances = np.full((10, 3), 2.0)
    variances[2, 2] = variances[5, 1] = 1.5
    variances[7, 1:] = variances[8:] = 5 / 3
    off_diagonal = 1 - np.eye(3)
    mixed = 0.6 * off_diagonal * np.outer([-1, 1, 1], [-1, 1, 1])
    covariances = [value * off_diagonal for value in (0, 0.2, 0.9, 0, 0, 0.9)] + [mixed] * 4
    params = {
        "initial": np.array([0.51, 0.09, 0.20, 0.07, 0.10, 0.01, 0.02]),
        "mean_0": np.transpose(means_0),
        "covariance_0": np.multiply.outer([1.5] * 5 + [1, 0.5], np.eye(5)),
        "transition_1": np.array([[row.get(k, 0.0) for k in range(10)] for row in transitions]),
        "mean_1": np.transpose(means_1),
        "covariance_1": covariances + variances[:, None] * np.eye(3),
    }
    return VariableBlockHMM([range(5), range(5, 8)], [7, 10]), params


def large_data(*, seed: Seed = None) -> tuple[VariableBlockHMM, Params]:
    """Give Section 5.1.3's design: 40 variables, and five clusters from 0.5% to 70%.

    Its last 30 variables share one state, so the third block simply copies that of the second.
    """
    rng = generator(seed)

    def covariances(count: int, d: int) -> np.ndarray:
        return stats.invwishart(d + 5, 7 * np.eye(d)).rvs(count, random_state=rng)

    means = 5.0 * np.repeat([[0, 0], [1, 1], [-1, -1], [-1, 1], [1, -1]], 15, axis=1)
    params = {
        "initial": np.array([0.05, 0.25, 0.70]),
        "mean_0": np.outer([0.0, 5, -5], np.ones(10)),
        "covariance_0": covariances(3, 10),
        "transition_1": np.array([[0.1, 0.9, 0, 0, 0], [0, 0, 0.28, 0.72, 0], [0, 0, 0, 0, 1]]),
        "mean_1": means[:, :10],
        "covariance_1": covariances(5, 10),
        "transition_2": np.eye(5),
        "mean_2": means[:, 10:],
        "covariance_2": covariances(5, 20),
    }
    return VariableBlockHMM([range(10), range(10, 20), range(20, 40)], [3, 5, 5]), params
