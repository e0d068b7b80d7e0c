"""An EM iteration of Gaussian HMMs against hmmlearn, and what ten times the steps cost."""

import logging
from collections.abc import Callable, Iterator

import numpy as np

import seqzoo as sz
from benchmarks.measuring import Row, race
from seqzoo.inference.em import Run, run_em
from seqzoo.models.parameters import Params

N_STEPS, N_ITER = 100_000, 10


def problem(n_states: int, n_steps: int) -> tuple[sz.HMM, sz.TimeSeries, Params]:
    """Give a model, its data, and a start that is some way off."""
    model = sz.HMM(n_states, sz.emissions.Normal())
    truth = {
        "initial": np.full(n_states, 1 / n_states),
        "transition": 0.9 * np.eye(n_states) + 0.1 / n_states,
        "mean": 2.0 * np.arange(n_states),
        "sd": np.ones(n_states),
    }
    start = truth | {"mean": truth["mean"] + 0.4, "sd": truth["sd"] * 1.3}
    return model, model.simulate(truth, n_steps, seed=0), start


def ours(model: sz.HMM, data: sz.TimeSeries, start: Params) -> Callable[[], np.ndarray]:
    """Time whole iterations, Python included, and the E-step after the last."""
    steps = model.em_steps(data)
    return lambda: run_em(steps, Run(start), N_ITER, 0).params["mean"]


def hmmlearn(data: sz.TimeSeries, start: Params) -> Callable[[], np.ndarray]:
    from hmmlearn.hmm import GaussianHMM

    def iterate() -> np.ndarray:
        options = {"init_params": "", "implementation": "scaling", "covars_prior": 0}
        peer = GaussianHMM(len(start["mean"]), n_iter=N_ITER, tol=-np.inf, **options)
        peer.startprob_, peer.transmat_ = start["initial"], start["transition"]
        peer.means_, peer.covars_ = start["mean"][:, None], start["sd"][:, None] ** 2
        return peer.fit(data.values).means_[:, 0]

    return iterate


def iterations() -> Iterator[Row]:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    for n_states in (2, 3, 5, 8):
        model, data, start = problem(n_states, N_STEPS)
        mine, theirs = ours(model, data, start), hmmlearn(data, start)
        np.testing.assert_allclose(mine(), theirs(), atol=1e-8)
        measure = f"Gaussian iteration, {N_STEPS:,} steps, {n_states} states"
        yield from race(measure, mine, {"hmmlearn": theirs}, N_ITER)


def tenfold() -> Iterator[Row]:
    def afresh(n_steps: int) -> Callable[[], np.ndarray]:
        arguments = problem(3, n_steps)
        return lambda: ours(*arguments)()  # With new steps, so that their memory counts.

    larger = {"ten times the data": afresh(10 * N_STEPS)}
    yield from race(f"EM iteration, Gaussian, size {N_STEPS:,}", afresh(N_STEPS), larger, N_ITER)
