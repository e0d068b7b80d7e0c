"""An EM iteration on Section 5.1.3's design, against a 15-component Gaussian mixture.

With one block the models are the same. With the design's blocks they differ, as in the paper.
"""

from collections.abc import Iterator

import numpy as np
from sklearn.mixture import GaussianMixture

import seqzoo as sz
from benchmarks.measuring import Row, race
from seqzoo.datasets.blocks import large_data


def iterations() -> Iterator[Row]:
    model, truth = large_data(seed=0)
    data = model.simulate(truth, 100_000, seed=0)
    steps, params, values = (
        model.em_steps(data),
        model.interior(truth, data),
        np.array(data.values),
    )
    peer = GaussianMixture(
        15, init_params="random_from_data", reg_covar=1e-3, max_iter=2, random_state=0
    )
    peer.fit(values)
    one_block = sz.VariableBlockHMM([range(40)], 15)
    same = {"initial": peer.weights_, "mean_0": peer.means_, "covariance_0": peer.covariances_}
    expected = peer.score_samples(values).sum()
    np.testing.assert_allclose(one_block.log_likelihood(same, values), expected, rtol=1e-9)
    one_block_steps = one_block.em_steps(sz.Points(values))
    peers = {"scikit-learn's mixture": lambda: peer._m_step(values, peer._e_step(values)[1])}
    yield from race(
        "One-block HMM-VB iteration, 100,000 x 40",
        lambda: one_block_steps.m_step(same, one_block_steps.e_step(same)[1]),
        peers,
    )
    yield from race(
        "HMM-VB iteration, 100,000 x 40, a smaller model than the peer's",
        lambda: steps.m_step(params, steps.e_step(params)[1]),
        peers,
    )
