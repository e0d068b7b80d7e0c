"""Designs and HMMs that the tests of DBHC share."""

import numpy as np
import pytest
from scipy import linalg

import seqzoo as sz
from seqzoo.models.mixture.packing import build_panel
from tests.examples import RESTLESS, STICKY

ALLOW_TIES = pytest.mark.filterwarnings("ignore:The choice is close:seqzoo.SeqzooWarning")

# Each cluster is (transition, emission). In the second design all use the same symbols equally.
_OWN = [[0.8, 0.1, 0.05, 0.05], [0.1, 0.8, 0.05, 0.05]]
_SHARED = 0.05 + 0.85 * np.eye(3)
DESIGNS = {
    "two states": [
        ([[0.9, 0.1], [0.1, 0.9]], _OWN),
        ([[0.2, 0.8], [0.8, 0.2]], np.roll(_OWN, 1, axis=1)),
        ([[0.9, 0.1], [0.5, 0.5]], np.roll(_OWN, -1, axis=1)),
    ],
    "three states": [(0.05 + 0.85 * np.roll(np.eye(3), k, axis=1), _SHARED) for k in range(3)],
}


def simulated(design, n_clusters, seed):
    """Draw 200 sequences of 20 steps for each cluster, on average."""
    params = {"weights": np.full(n_clusters, 1 / n_clusters)}
    for k, (transition, emission) in enumerate(DESIGNS[design][:n_clusters]):
        initial = np.full(len(transition), 1 / len(transition))
        params |= {
            f"initial_{k}": initial,
            f"transition_{k}": transition,
            f"emission_{k}": emission,
        }
    model = sz.HMMMixture([len(initial)] * n_clusters)
    return model.simulate(params, (200 * n_clusters, 20), seed=seed, return_states=True)


def as_hmm(stored):
    return tuple(np.array(stored[name], float) for name in ("initial", "transition", "emission"))


def side_by_side():
    """One HMM that imitates an even mixture of two."""
    initial = np.concatenate([STICKY["initial"], RESTLESS["initial"]]) / 2
    blocks = linalg.block_diag(STICKY["transition"], RESTLESS["transition"])
    transition = np.where(blocks > 0, blocks, 1e-4) / 1.0002
    emission = np.vstack([STICKY["emission"], RESTLESS["emission"]])
    return initial, transition, emission


def panel_of(data):
    panel, _ = build_panel(data)
    return panel
