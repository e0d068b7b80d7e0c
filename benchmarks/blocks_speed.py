"""An EM iteration on Section 5.1.3's design, against the paper's 15-component Gaussian mixture."""

import warnings

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from benchmarks.measuring import hardware, seconds
from seqzoo.cores import current_batch
from seqzoo.inference.em import steps_for
from seqzoo.models.blocks.paper import large_data


def main() -> None:
    print(hardware())
    model, truth = large_data(seed=0)
    data = model.simulate(truth, 100_000, seed=0)
    steps, params = steps_for(model, data), model.interior(truth, data)
    peer = GaussianMixture(
        15, init_params="random_from_data", reg_covar=1e-3, max_iter=2, random_state=0
    )
    values = np.array(data.values)
    peer.fit(values)
    taken = seconds(
        {
            "ours": lambda: steps.maximise(params, steps.expect(params)[1]),
            "theirs": lambda: peer._m_step(values, peer._e_step(values)[1]),
        },
        rounds=3,
    )
    print(
        f"EM iteration, 100,000 x 40: {taken['ours'] * 1e3:.1f} ms, scikit-learn "
        f"{taken['theirs'] * 1e3:.0f} ms, ratio {taken['theirs'] / taken['ours']:.0f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    current_batch.set("one thread")
    with threadpool_limits(1):
        main()
