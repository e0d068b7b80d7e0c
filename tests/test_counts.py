"""A count that no machine could serve is refused at once, and a huge limit is no limit."""

# ruff: noqa: E501 (a call is one line of a table)

import functools
import re

import numpy as np
import pytest

import seqzoo as sz
from seqzoo.dynamics import Markov, SemiMarkov
from seqzoo.emissions import Normal
from tests import examples

pytestmark = [pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning"), pytest.mark.timeout(240)]

HUGE = [10**10, 10**30]
CATEGORICAL = sz.CategoricalHMM(2)
BLOCKS = sz.VariableBlockHMM([["c", "a"], ["b"]], [2, 3])
SYMBOLS = CATEGORICAL.simulate(examples.STICKY, (10, 30), seed=0)
ONE_SERIES = CATEGORICAL.simulate(examples.STICKY, 300, seed=0)
POINTS = BLOCKS.simulate(examples.TWO_BLOCKS, 200, seed=0)
ANGLES = examples.angles_of(examples.buoy_table(n=100))
NUMBERS = sz.TimeSeries(np.random.default_rng(0).normal(np.repeat([0, 4, 0, 4], 20)))
WORDS = ["the cat saw the dog and the dog saw the cat"]


@functools.cache
def fitted(kind):
    model, data = {
        "symbols": (CATEGORICAL, SYMBOLS),
        "numbers": (sz.HMM(2, Normal()), NUMBERS),
        "angles": (sz.ToroidalHSMM(2), ANGLES),
        "points": (BLOCKS, POINTS),
        "chain": (sz.BlockMarkovChain(2), ONE_SERIES),
    }[kind]
    return fit(model, data)


def fit(model, data):
    return sz.fit(model, data, n_starts=1, seed=1)


def sample(**counts):
    return sz.sample(fitted("symbols"), **{"draws": 10, "tune": 10, "optima": "best"} | counts)


def simulate(kind, size):
    return fitted(kind).model.simulate(fitted(kind).params, size)


def draw_paths(kind, n):
    return fitted(kind).model.draw_paths(fitted(kind).params, fitted(kind).data, n=n)


# The last word of each key is in the message.
REFUSED = {
    "fit n_starts": lambda n: sz.fit(CATEGORICAL, SYMBOLS, n_starts=n),
    "fit a chain n_starts": lambda n: sz.fit(sz.BlockMarkovChain(2), SYMBOLS, n_starts=n),
    "select n_starts": lambda n: sz.select([CATEGORICAL], SYMBOLS, n_starts=n),
    "select draws": lambda n: sz.select([CATEGORICAL], SYMBOLS, criterion="evidence", draws=n),
    "bootstrap n": lambda n: sz.bootstrap(fitted("symbols"), n),
    "check n": lambda n: sz.check(fitted("symbols"), n=n),
    "predictive n": lambda n: sz.predictive(fitted("symbols"), n=n),
    "decode n": lambda n: sz.decode(fitted("numbers"), n=n),
    "forecast horizon": lambda n: sz.forecast(fitted("numbers"), n),
    "sample draws": lambda n: sample(draws=n),
    "sample tune": lambda n: sample(tune=n),
    "sample chains": lambda n: sample(chains=n),
    "sample a chain draws": lambda n: sz.sample(fitted("chain"), n),
    "sample a chain tune": lambda n: sz.sample(fitted("chain"), tune=n),
    "sample a chain chains": lambda n: sz.sample(fitted("chain"), chains=n),
    "sample_prior draws": lambda n: sz.sample_prior(fitted("symbols"), draws=n),
    "leave_future_out draws": lambda n: sz.leave_future_out(fitted("numbers"), draws=n),
    "leave_future_out start": lambda n: sz.leave_future_out(fitted("numbers"), start=n),
    "bagging states": lambda n: sz.bagging(ONE_SERIES, n),
    "bagging n_cells": lambda n: sz.bagging(ONE_SERIES, 2, n_cells=n),
    "bagging n_replicates": lambda n: sz.bagging(ONE_SERIES, 2, n_replicates=n),
    "bagging_states states": lambda n: sz.bagging_states(ONE_SERIES, max_states=n),
    "dbhc seed_size": lambda n: sz.dbhc(SYMBOLS, seed_size=n),
    "search_blocks orderings": lambda n: sz.search_blocks(POINTS, orderings=n),
    "order_errors n": lambda n: sz.bmc.order_errors(fitted("chain"), n=n),
    "orders order": lambda n: sz.bmc.orders(fitted("chain"), max_order=n),
    "kl_difference held_out": lambda n: sz.bmc.kl_difference(fitted("chain"), fitted("chain"), ONE_SERIES, n_batches=n),
    "perturbation n_symbols": lambda n: sz.bmc.perturbation("uniform", n),
    "words min_count": lambda n: sz.bmc.words(WORDS, min_count=n),
    "words drop_commonest": lambda n: sz.bmc.words(WORDS, drop_commonest=n),
    "HMM states": lambda n: fit(sz.HMM(n, Normal()), NUMBERS),
    "HMM presample": lambda n: fit(sz.HMM(2, Normal(), presample=n), NUMBERS),
    "HMM lags?": lambda n: fit(sz.HMM(2, Normal(lags=n)), NUMBERS),
    "HMM max_dwell": lambda n: fit(sz.HMM(2, Normal(), dynamics=SemiMarkov(max_dwell=n)), NUMBERS),
    "ToroidalHSMM states": lambda n: fit(sz.ToroidalHSMM(n), ANGLES),
    "CategoricalHMM states": lambda n: fit(sz.CategoricalHMM(n), SYMBOLS),
    "HMMMixture states": lambda n: fit(sz.HMMMixture([2, n]), SYMBOLS),
    "VariableBlockHMM states": lambda n: fit(sz.VariableBlockHMM([["a", "b", "c"]], n), POINTS),
    "BlockMarkovChain clusters": lambda n: fit(sz.BlockMarkovChain(n), SYMBOLS),
    "BlockMarkovChain order": lambda n: fit(sz.BlockMarkovChain(2, order=n), SYMBOLS),
    "simulate symbols size": lambda n: simulate("symbols", (n, 5)),
    "simulate numbers size": lambda n: simulate("numbers", n),
    "simulate points size": lambda n: simulate("points", n),
    "simulate a chain size": lambda n: simulate("chain", [5, n]),
    "draw_paths of symbols n": lambda n: draw_paths("symbols", n),
    "draw_paths of numbers n": lambda n: draw_paths("numbers", n),
    "simulate_buoy n_steps": lambda n: sz.datasets.simulate_buoy(n),
    "simulate_case length": lambda n: sz.datasets.simulate_case("A1.L", length=n),
    "densities bins": lambda n: sz.plots.densities(fitted("numbers"), bins=n),
    "roses bins": lambda n: sz.plots.roses(fitted("angles"), bins=n),
}  # fmt: skip

LIMITS = {
    "fit max_iter": lambda n: sz.fit(CATEGORICAL, SYMBOLS, max_iter=n, n_starts=2, seed=1).log_likelihood,
    "fit a chain max_iter": lambda n: sz.fit(sz.BlockMarkovChain(2), SYMBOLS, max_iter=n, seed=1).log_likelihood,
    "bootstrap max_iter": lambda n: sz.bootstrap(fitted("numbers"), 2, max_iter=n, seed=1).bootstrap["mean"].values,
    "sample cores": lambda n: sample(cores=n, seed=1).posterior["emission"].values,
    "dbhc max_clusters": lambda n: sz.dbhc(SYMBOLS, max_clusters=n, max_states=2, seed=1).best.log_likelihood,
    "dbhc max_states": lambda n: sz.dbhc(SYMBOLS, max_clusters=1, max_states=n, seed=1).best.log_likelihood,
    "dbhc search_states": lambda n: sz.dbhc(SYMBOLS, max_clusters=2, max_states=2, search_states=n, seed=1).best.log_likelihood,
    "suggest_clusters": lambda n: str(sz.bmc.suggest_clusters(ONE_SERIES, max_clusters=n, seed=1)),
    "covariate_lag": lambda n: fit(sz.HMM(2, Normal(), dynamics=Markov(covariate_lag=n)), NUMBERS).log_likelihood,
    "trim": lambda n: fit(sz.BlockMarkovChain(2, trim=n), SYMBOLS).log_likelihood,
    "block_length": lambda n: sz.bootstrap(fitted("numbers"), 2, method="blocks", block_length=n, seed=1).bootstrap["mean"].values,
    "forecast n": lambda n: sz.forecast(fitted("numbers"), 2, n=n).states.to_numpy(),
    "max_treedepth": lambda n: sample(max_treedepth=n, seed=1).posterior["emission"].values,
    "cut": lambda n: np.asarray(sz.modal_clusters(fitted("points")).cut(n)),
    "max_lag": lambda n: len(sz.plots.residuals(fitted("numbers"), max_lag=n).axes),
    "age": lambda n: len(sz.plots.transitions(fitted("angles"), age=n).axes),
}  # fmt: skip


@pytest.mark.parametrize("case", REFUSED)
def test_a_count_beyond_any_machine_is_refused_by_name(case):
    for n in HUGE:
        with pytest.raises(ValueError) as caught:  # noqa: PT011
            REFUSED[case](n)
        assert re.search(rf"\b(n_|max_)?{case.split()[-1]}\b", str(caught.value))


@pytest.mark.parametrize("case", LIMITS)
def test_a_huge_limit_gives_what_an_ample_one_does(case):
    for n in HUGE:
        np.testing.assert_equal(LIMITS[case](n), LIMITS[case](5000))
