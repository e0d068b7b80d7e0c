"""Baum-Welch against hmmlearn, and ``HiddenMarkov``'s gradient against dynamax and pymc-extras.

The last two need an environment of their own, which ``make peers`` builds. One thread each.
"""

import os

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import importlib.util
import logging
from collections.abc import Callable
from typing import Any

import hmmlearn.hmm
import numpy as np
from threadpoolctl import threadpool_limits

import seqzoo as sz
from benchmarks.dbhc_studies import biofam
from benchmarks.measuring import hardware, seconds
from seqzoo.inference.em import Run, climb, steps_for


def baum_welch(label: str, data: sz.Sequences, n_states: int, n_iter: int = 10) -> None:
    """Time whole iterations, Python included, from the same start."""
    model = sz.CategoricalHMM(n_states)
    steps = steps_for(model, data)
    start = steps.start(np.random.default_rng(0))

    def theirs() -> np.ndarray:
        peer = hmmlearn.hmm.CategoricalHMM(
            n_states, n_iter=n_iter, tol=-np.inf, init_params="", implementation="scaling"
        )
        peer.startprob_, peer.transmat_, peer.emissionprob_ = start.values()
        return peer.fit(data.codes[:, None], data.lengths).emissionprob_

    def ours() -> np.ndarray:
        return climb(steps, Run(start), n_iter, 0).params["emission"]

    np.testing.assert_allclose(ours(), theirs(), atol=1e-9)
    taken = seconds({"ours": ours, "theirs": theirs}, rounds=3)
    print(
        f"Baum-Welch iteration, {label}: {taken['ours'] / n_iter * 1e3:.2f} ms, hmmlearn "
        f"{taken['theirs'] / n_iter * 1e3:.0f} ms, ratio {taken['theirs'] / taken['ours']:.0f}"
    )


def gradients(y: np.ndarray) -> dict[str, Callable[[np.ndarray], Any]]:
    """Compile the log density and its gradient in 9 transition logits, 3 means and a log scale."""
    import jax
    import pymc as pm
    import pymc_extras as pmx
    import pytensor.tensor as pt
    from dynamax.hidden_markov_model import hmm_filter

    jax.config.update("jax_enable_x64", True)
    initial = np.full(3, 1 / 3)

    def with_pymc(marginalised: bool) -> Callable[[np.ndarray], Any]:
        with pm.Model() as model:
            theta = pm.Flat("theta", shape=13)
            transition = pt.special.softmax(theta[:9].reshape((3, 3)), axis=1)
            means, scale = theta[9:12], pt.exp(theta[12])
            if marginalised:
                first = pm.Categorical.dist(initial)
                z = pmx.DiscreteMarkovChain("z", P=transition, init_dist=first, shape=len(y))
                pm.Normal("y", means[z], scale, observed=y)
            else:
                sz.HiddenMarkov("y", initial, transition, pm.Normal.dist(means, scale), observed=y)
        model = pmx.marginalize(model, ["z"]) if marginalised else model
        function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
        function.set_extra_values({})
        return function._pytensor_function

    @jax.jit
    @jax.value_and_grad
    def with_dynamax(theta: Any) -> Any:
        densities = jax.scipy.stats.norm.logpdf(y[:, None], theta[9:12], jax.numpy.exp(theta[12]))
        transition = jax.nn.softmax(theta[:9].reshape(3, 3), axis=1)
        return hmm_filter(initial, transition, densities).marginal_loglik

    return {
        "seqzoo": with_pymc(False),
        "dynamax": lambda theta: jax.block_until_ready(with_dynamax(theta)),
        "pymc-extras": with_pymc(True),
    }


def main() -> None:
    print(hardware())
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    baum_welch("biofam, 5 states", biofam(), 5)
    baum_welch("1,000 x 200, 4 states", sz.Sequences(rng.integers(8, size=(1000, 200))), 4)
    if not importlib.util.find_spec("dynamax"):
        print("dynamax and pymc-extras are not installed here; see `make peers`.")
        return

    y = rng.normal(2.0 * np.repeat(rng.integers(3, size=500), 20))
    theta = np.r_[3 * np.eye(3).ravel(), 0.1, 2.1, 3.9, 0.1]
    functions = gradients(y)
    for function in functions.values():
        for ours, theirs in zip(functions["seqzoo"](theta), function(theta), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    taken = seconds({name: lambda f=f: f(theta) for name, f in functions.items()})
    for name, time in taken.items():
        ratio = time / taken["seqzoo"]
        print(
            f"Log density and gradient, 10,000 steps: {name} {time * 1e3:.2f} ms, ratio {ratio:.1f}"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
