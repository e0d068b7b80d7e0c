"""Baum-Welch against hmmlearn, and ``HiddenMarkov`` against dynamax and pymc-extras."""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import seqzoo as sz
from benchmarks.dbhc_studies import biofam
from benchmarks.measuring import Row, race
from seqzoo.inference.em import Run, run_em

INITIAL = np.full(3, 1 / 3)
THETA = np.r_[3 * np.eye(3).ravel(), 0.1, 2.1, 3.9, 0.1]


def iterations() -> Iterator[Row]:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    uniform = sz.Sequences(np.random.default_rng(0).integers(8, size=(1000, 200)))
    yield from baum_welch("biofam, 5 states", biofam(), 5)
    yield from baum_welch("1,000 x 200, 4 states", uniform, 4)


def baum_welch(label: str, data: sz.Sequences, n_states: int, n_iter: int = 10) -> Iterator[Row]:
    """Time whole iterations, Python included, from the same start."""
    import hmmlearn.hmm

    model = sz.CategoricalHMM(n_states)
    steps = model.em_steps(data)
    start = steps.start(np.random.default_rng(0))

    def theirs() -> np.ndarray:
        peer = hmmlearn.hmm.CategoricalHMM(
            n_states, n_iter=n_iter, tol=-np.inf, init_params="", implementation="scaling"
        )
        peer.startprob_, peer.transmat_, peer.emissionprob_ = start.values()
        return peer.fit(data.codes[:, None], data.lengths).emissionprob_

    def ours() -> np.ndarray:
        return run_em(steps, Run(start), n_iter, 0).params["emission"]

    np.testing.assert_allclose(ours(), theirs(), atol=1e-9)
    yield from race(f"Baum-Welch iteration, {label}", ours, {"hmmlearn": theirs}, n_iter)


def series(n_steps: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(2.0 * np.repeat(rng.integers(3, size=n_steps // 20), 20))


def gaussian_hmm(y: np.ndarray, *, ours: bool, prior: bool) -> Any:
    """Build a model of 9 transition logits, 3 means and a log scale, with the path summed out."""
    import pymc as pm
    import pymc_extras as pmx
    import pytensor.tensor as pt

    with pm.Model() as model:
        theta = pm.Normal("theta", THETA, 1.0) if prior else pm.Flat("theta", shape=13)
        transition = pt.special.softmax(theta[:9].reshape((3, 3)), axis=1)
        means, scale = theta[9:12], pt.exp(theta[12])
        if ours:
            sz.HiddenMarkov("y", INITIAL, transition, pm.Normal.dist(means, scale), observed=y)
        else:
            first = pm.Categorical.dist(INITIAL)
            z = pmx.DiscreteMarkovChain("z", P=transition, init_dist=first, shape=len(y))
            pm.Normal("y", means[z], scale, observed=y)
    return model if ours else pmx.marginalize(model, ["z"])


def gradients() -> Iterator[Row]:
    import jax
    from dynamax.hidden_markov_model import hmm_filter

    jax.config.update("jax_enable_x64", True)
    y = series(10_000)

    def with_pymc(ours: bool) -> Callable[[], Any]:
        model = gaussian_hmm(y, ours=ours, prior=False)
        function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
        function.set_extra_values({})
        return lambda: function._pytensor_function(THETA)

    @jax.jit
    @jax.value_and_grad
    def with_dynamax(theta: Any) -> Any:
        densities = jax.scipy.stats.norm.logpdf(y[:, None], theta[9:12], jax.numpy.exp(theta[12]))
        transition = jax.nn.softmax(theta[:9].reshape(3, 3), axis=1)
        return hmm_filter(INITIAL, transition, densities).marginal_loglik

    ours = with_pymc(True)
    peers = {
        "dynamax": lambda: jax.block_until_ready(with_dynamax(THETA)),
        "pymc-extras": with_pymc(False),
    }
    for peer in peers.values():
        for mine, theirs in zip(ours(), peer(), strict=True):
            np.testing.assert_allclose(mine, theirs, rtol=1e-7)
    yield from race("HMM log density and gradient, 10,000 steps", ours, peers)


def effective_samples() -> Iterator[Row]:
    """Run nutpie on both models, and divide its time, without compiling, by the mean ESS."""
    import arviz as az
    import nutpie

    each, means = [], []
    for ours in (True, False):
        compiled = nutpie.compile_pymc_model(
            gaussian_hmm(series(3000), ours=ours, prior=True), jitter_rvs=set()
        )
        began = time.perf_counter()
        result = nutpie.sample(compiled, draws=500, tune=300, chains=1, seed=1, progress_bar=False)
        each.append((time.perf_counter() - began) / float(az.ess(result)["theta"].mean()))
        means.append(result["posterior"]["theta"].mean(("chain", "draw"))[9:])
    np.testing.assert_allclose(*means, atol=0.01)
    yield Row("HMM effective sample, 3,000 steps", "pymc-extras", *each)
