"""Pointwise likelihoods, and the scores that ArviZ makes of them."""

import itertools
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import seqzoo as sz
from seqzoo.inference.analysis import loo
from tests import examples
from tests.examples import MISFITTED, known
from tests.oracles import hsmm


def terms(fit, **options):
    """The group for a posterior whose one draw is the estimate."""
    posterior = xr.DataTree.from_dict({"posterior": fit.params.expand_dims(chain=[0], draw=[0])})
    return sz.log_likelihood(fit, posterior, **options)[fit.model.observed_name][0, 0]


def test_a_steps_term_is_what_masking_it_takes_from_the_toroidal_likelihood():
    table = examples.buoy_table(examples.THREE_REGIMES, 40, max_dwell=9).set_axis(range(100, 140))
    table.loc[105, ["wind", "wave"]] = table.loc[120, "wave"] = np.nan
    fit = known(sz.ToroidalHSMM(3, max_dwell=9), examples.THREE_REGIMES, examples.angles_of(table))

    def without(step):
        angles = table[["wind", "wave"]].mask(table.index.to_series() == step, axis=0).to_numpy()
        speed = table[["speed"]].to_numpy()
        inputs = hsmm.toroidal_terms(examples.THREE_REGIMES, angles, speed, max_dwell=9)
        return hsmm.log_space_likelihood(*inputs)

    found = terms(fit)
    assert list(found["step"]) == [step for step in table.index if step != 105]
    assert_allclose(found, [without(None) - without(s) for s in found["step"].values], atol=1e-9)


EXCLUSIVE = examples.STICKY | {"emission": [[0.8, 0.2, 0], [0, 0.3, 0.7]]}


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (sz.CategoricalHMM(2), examples.STICKY),
        (sz.CategoricalHMM(2), EXCLUSIVE),
        (
            sz.HMMMixture([2, 2]),
            examples.mixture_of(EXCLUSIVE, examples.RESTLESS, weights=[0.3, 0.7]),
        ),
    ],
)
def test_a_steps_term_is_what_masking_it_takes_from_the_hmm_likelihood(model, params):
    rows = [[*"aabcc", None, *"cbaab"], [*"bca"]]
    fit, expected = known(model, params, rows), []
    for row in rows:
        for t in np.flatnonzero(pd.notna(row)):
            expected.append(fit.score([row]) - fit.score([[*row[:t], None, *row[t + 1 :]]]))
    assert_allclose(terms(fit, unit="step"), expected, atol=1e-10)
    assert_allclose(terms(fit), [fit.score([row]) for row in rows])


@pytest.mark.parametrize("order", [0, 1])
def test_a_steps_term_in_a_block_chain_is_normalised_over_all_symbols(order):
    transition = [[0.6, 0.4], [0.1, 0.9]] if order else [0.3, 0.7]
    params = {"assignment": [0, 0, 1], "transition": transition, "within": [0.2, 0.8, 1]}
    row = [*"acbbc", None, *"cab"]
    fit = known(sz.BlockMarkovChain(2, order=order, degree_corrected=True), params, row)
    scored = [1, 2, 3, 4, 7, 8]  # The likelihood is conditional on steps 0 and 6.
    rivals = [[fit.score([*row[:t], other, *row[t + 1 :]]) for other in "abc"] for t in scored]
    assert list(terms(fit)["step"]) == scored
    assert_allclose(terms(fit), fit.log_likelihood - special.logsumexp(rivals, axis=1))


def test_whole_weights_give_the_terms_of_repeated_rows():
    rows, model = [[*"abc"], [*"cc"], [*"ba"]], sz.CategoricalHMM(2)
    weighted = known(model, examples.STICKY, sz.Sequences(rows, weights=[2, 0, 1]))
    assert_allclose(terms(weighted), terms(known(model, examples.STICKY, [rows[0], *rows[::2]])))
    assert list(terms(weighted)["sequence_label"]) == [0, 0, 2]


def test_counts_have_a_term_for_each_transition():
    counts = sz.TransitionCounts([[0, 3], [2, 1]], alphabet="ab")
    with pytest.warns(sz.SeqzooWarning, match="may not be real"):
        found = terms(sz.fit(sz.BlockMarkovChain(2), counts, seed=1))
    assert_allclose(found, np.log([1, 1, 1, 2 / 3, 2 / 3, 1 / 3]))
    assert "".join(found["from"].values) == "aaabbb"


def test_a_group_that_is_too_large_keeps_the_same_few_units(monkeypatch):
    data = sz.CategoricalHMM(2).simulate(examples.STICKY, 500, seed=0)
    fits = [
        known(sz.CategoricalHMM(2), params, data) for params in (examples.STICKY, examples.RESTLESS)
    ]
    whole = terms(fits[0])
    monkeypatch.setattr(loo, "MOST_TERMS", 50)
    with pytest.warns(sz.SeqzooWarning, match="50 of the 500 steps"):
        first, second = map(terms, fits)
    xr.testing.assert_equal(first, whole.sel(step=second["step"]))


def test_compare_prefers_enough_states_and_a_hazard_that_rises():
    """Spells last 12 steps, give or take 3, and the states are hard to tell apart."""
    peaked = examples.THREE_REGIMES | {"beta": [[-6.5, 0.45, 0]] * 3, "kappa": np.full((3, 2), 0.5)}
    data = examples.angles_of(examples.buoy_table(peaked, 600, max_dwell=24))
    posteriors = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The chains are short.
        for name, (k, ages) in {"true": (3, 24), "constant": (3, 1), "two": (2, 24)}.items():
            fit = sz.fit(sz.ToroidalHSMM(k, max_dwell=ages), data, seed=1, n_starts=8)
            posteriors[name] = sz.sample(fit, 200, tune=150, chains=2, seed=1, progress=False)
        table = az.compare(posteriors)
    assert table.index[0] == "true"
    assert (table["elpd_diff"].abs() > 2 * table["dse"])[1:].all()


@MISFITTED
@pytest.mark.filterwarnings("ignore:The clusters may not be real")
def test_leave_future_out_matches_the_closed_form_of_a_conjugate_chain():
    """With two symbols in two clusters, each row of transitions has a beta posterior."""
    params = {"assignment": [0, 1], "transition": [[0.8, 0.2], [0.4, 0.6]]}
    model = sz.BlockMarkovChain(2)
    codes = np.r_[model.simulate(params, 60, seed=0).codes, np.arange(40) % 2]
    counts, exact = np.ones((2, 2)), []
    for before, after in itertools.pairwise(codes):
        exact.append(np.log(counts[before, after] / counts[before].sum()))
        counts[before, after] += 1
    score = sz.leave_future_out(sz.fit(model, codes, seed=1), 1000, start=30, tune=10, seed=1)
    assert score.n_refits > 0
    assert list(score.elpd_i["step"]) == list(range(30, 100))
    assert_allclose(score.elpd_i, exact[29:], atol=0.15)
    assert score.elpd == pytest.approx(sum(exact[29:]), abs=0.6)
    assert len(az.compare({"a": score, "b": score})) == 2


@pytest.mark.filterwarnings("ignore:The clusters may not be real")
def test_the_prior_of_assignments_is_even_over_those_that_fill_every_cluster():
    prior = sz.sample_prior(sz.fit(sz.BlockMarkovChain(2), "abcdabdc", seed=1), 1400, seed=1)
    counts = pd.DataFrame(prior["prior"]["assignment"][0]).value_counts()
    assert len(counts) == 2**4 - 2
    assert_allclose(counts, 100, atol=30)
