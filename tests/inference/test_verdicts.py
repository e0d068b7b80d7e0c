"""Checks and verdicts on fits that are wrong in a known way."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import seqzoo as sz
from tests import examples
from tests.examples import MISFITTED, fake_posterior


@MISFITTED
def test_residuals_and_checks_expose_a_missing_regime():
    data = examples.angles_of(examples.buoy_table(examples.THREE_REGIMES, 1500))
    fit = sz.fit(sz.ToroidalHSMM(1), data, seed=1)
    residuals = sz.residuals(fit)
    assert stats.kstest(residuals["wind"], "norm").pvalue < 1e-3
    assert residuals.apply(lambda column: column.autocorr()).max() > 0.15
    assert (sz.check(fit, n=99, seed=1).table["p_value"] == 0.01).all()


def test_the_check_of_dwell_times_exposes_a_constant_hazard():
    peaked = examples.TWO_REGIMES | {"beta": [[-6.5, 0.45, 0]] * 2}
    data = examples.angles_of(examples.buoy_table(peaked, 1000))
    p_values = [
        sz.check(sz.fit(sz.ToroidalHSMM(2, max_dwell=ages), data, seed=1), n=99, seed=1).table[
            "p_value"
        ]
        for ages in (1, 30)
    ]
    assert p_values[0]["dwell_times"] == 0.01
    assert min(p_values[0]["angles"], *p_values[1]) > 0.1


def test_checks_expose_uneven_symbols_and_dependent_blocks():
    params = {"assignment": [0, 0, 1, 1], "transition": [[0.8, 0.2], [0.2, 0.8]]}
    corrected = sz.BlockMarkovChain(2, degree_corrected=True)
    data = corrected.simulate(params | {"within": [0.4, 0.6, 0.6, 0.4]}, 3000, seed=0)
    for form in (data, data.transitions):
        table = sz.check(sz.fit(sz.BlockMarkovChain(2), form, seed=1), n=99, seed=1).table
        assert table["p_value"]["symbol_frequencies"] == 0.01 < table["p_value"]["transitions"]

    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 500)
    table = sz.check(sz.fit(sz.VariableBlockHMM([[0], [1]], 1), rows), n=99, seed=1).table
    assert table["p_value"]["correlations"] == 0.01 < table["p_value"]["marginals"]
    assert table["worst"]["correlations"] == "above"


@pytest.mark.filterwarnings("ignore:The clusters may not be real")
def test_replicates_of_a_block_chain_keep_the_symbols_that_it_is_conditional_on():
    rows = [["home", *np.random.default_rng(i).choice(list("abc"), 5)] for i in range(30)]
    fit = sz.fit(sz.BlockMarkovChain(2), rows, seed=1)
    drawn = sz.predictive(fit, n=5, seed=1)["posterior_predictive"]["symbols"]
    assert (drawn[..., ::6] == fit.data.alphabet.get_loc("home")).all()


def three_regimes_in_two(kind, seed):
    """A model with room for two of three regimes that are alike, so that any two may merge."""
    rng = np.random.default_rng(seed)
    regime = np.tile(np.arange(3), 10).repeat(20)
    corners = 2 * np.pi * regime / 3
    if kind == "angles":
        return sz.ToroidalHSMM(2, max_dwell=1), rng.vonmises(np.c_[corners, corners], 4)
    if kind == "points":
        rows = rng.normal(4 * np.c_[np.cos(corners), np.sin(corners)])
        return sz.VariableBlockHMM([[0, 1]], 2), rows
    symbols = np.where(rng.random(600) < 0.9, regime, rng.integers(3, size=600))
    if kind == "clusters":
        return sz.BlockMarkovChain(2), 2 * symbols + rng.integers(2, size=600)
    return sz.CategoricalHMM(2), symbols


@pytest.mark.parametrize("kind", ["angles", "points", "symbols", "clusters"])
@pytest.mark.parametrize("seed", [0, 1, 2])
@MISFITTED
@pytest.mark.filterwarnings("ignore:The symbols of a cluster do not move alike")
def test_an_optimum_that_chance_could_favour_is_reported(kind, seed):
    fit = sz.fit(*three_regimes_in_two(kind, seed), seed=1)
    assert fit.rivals[0].disagreement > 0.2
    assert "another optimum" in repr(fit)
    assert "another optimum" in sz.verdict(fit).findings[-1]


@MISFITTED
def test_two_optima_are_reported_although_r_hat_is_fine():
    fit = sz.fit(*three_regimes_in_two("symbols", 0), seed=1)
    with pytest.warns(sz.SeqzooWarning, match="another optimum"):
        posterior = sz.sample(fit, optima="best", seed=1, progress=False)
    assert sz.summary(fit, posterior=posterior)["r_hat"].max() < 1.01
    table = sz.verdict(fit, posterior=posterior).table
    assert (table["reason"].filter(like="emission") == "several optima").sum() >= 2


def test_a_prior_and_a_boundary_are_told_apart():
    params = examples.STICKY | {"emission": [[0.8, 0.2, 0], [0.05, 0.25, 0.7]]}
    model = sz.CategoricalHMM(2)
    fit = sz.fit(model, model.simulate(params, (100, 20), seed=3), init=params)
    priors = {"initial": pm.Dirichlet.dist([50, 200])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.SeqzooWarning)
        posterior = sz.sample(fit, 500, chains=2, seed=1, priors=priors, progress=False)
    verdict = sz.verdict(fit, bootstrap=sz.bootstrap(fit, 100, seed=1), posterior=posterior)
    assert verdict.table["reason"]["initial[0]"] == "prior"
    assert verdict.table["reason"]["emission[0, 2]"] == "boundary"
    assert "The prior dominates initial[0], initial[1]" in " ".join(verdict.findings)


def test_chains_that_disagree_are_the_reason_given():
    fit = sz.fit(
        sz.ToroidalHSMM(2, max_dwell=40), examples.angles_of(examples.buoy_table()), seed=1
    )
    assert sz.verdict(fit, posterior=fake_posterior(fit)).headline == (
        "EM and the posterior agree on every parameter."
    )
    table = sz.verdict(fit, posterior=fake_posterior(fit, offset=1)).table
    assert table["reason"].to_dict() == {"rho[1]": "poor mixing"}


def test_a_bootstrap_that_never_leaves_the_boundary_is_doubted():
    fit = sz.fit(sz.BlockMarkovChain(2), "ab" * 20, seed=1)
    table = sz.verdict(fit, bootstrap=sz.bootstrap(fit, 20, seed=1)).table
    assert table["reason"].tolist() == ["boundary"] * 4


@MISFITTED
def test_draws_of_a_fit_with_its_states_in_another_order_are_noticed():
    model, symbols = three_regimes_in_two("symbols", 0)
    fit = sz.fit(model, symbols, seed=1)
    boot = sz.bootstrap(fit, 5, seed=1)
    sz.summary(sz.fit(model, symbols, seed=2), bootstrap=boot)
    swapped = {name: values[::-1] for name, values in fit.arrays().items()}
    swapped["transition"] = swapped["transition"][:, ::-1]
    with pytest.warns(sz.SeqzooWarning, match="comes from another fit"):
        sz.summary(sz.fit(model, symbols, init=swapped), bootstrap=boot)


def test_predictive_draws_carry_the_labels_and_leave_out_gaps():
    table = pd.DataFrame([["a", None, "b"], ["b", "a", "a"]], ["x", "y"], [2001, 2002, 2003])
    fit = sz.fit(sz.CategoricalHMM(1), table, seed=1)
    observed = sz.predictive(fit, n=2, seed=1)["observed_data"]["symbols"]
    assert [observed.attrs["alphabet"][code] for code in observed.to_numpy()] == list("abbaa")
    assert observed["sequence"].to_numpy().tolist() == list("xxyyy")
    assert observed["time"].to_numpy().tolist() == [2001, 2003, 2001, 2002, 2003]
