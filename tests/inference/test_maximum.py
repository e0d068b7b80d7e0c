"""A converged fit is at the maximum, and its standard errors are those of the likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import seqzoo as sz
from benchmarks.designs import OVERLAPPING_HMM, short_sequences
from tests import examples

HMM = sz.CategoricalHMM(2)


@pytest.fixture(scope="module", params=[50_000, 1_000_000])
def panel(request):
    return short_sequences(request.param, seed=3)


@pytest.fixture(scope="module")
def panel_fit(panel):
    return sz.fit(HMM, sz.Sequences(panel.rows, weights=panel.counts), seed=1)


def test_overlapping_states_are_fitted_to_a_twentieth_of_a_standard_error(panel, panel_fit):
    table = sz.summary(panel_fit, wald=True).loc[list(panel.estimate)]
    errors = pd.Series(panel.errors)
    assert ((table["em"] - pd.Series(panel.estimate)).abs() < 0.05 * errors).all()
    assert_allclose(table["wald_se"], errors, rtol=0.002)


def test_replicates_move_as_far_as_the_estimate_would(panel, panel_fit):
    replicates = sz.bootstrap(panel_fit, 300, seed=1, method="resample")
    sds = sz.summary(panel_fit, bootstrap=replicates)["bootstrap_sd"][list(panel.errors)]
    assert_allclose(sds, list(panel.errors.values()), rtol=0.15)


def test_an_explicit_tol_is_plain_em_that_stops_on_a_relative_gain(panel, panel_fit):
    start = OVERLAPPING_HMM | {"initial": [0.4, 0.6]}
    fit = sz.fit(HMM, panel_fit.data, init=start, tol=1e-7)
    gains = np.diff(fit.trace) / -fit.trace[1:]
    assert gains[-1] < 1e-7 < gains[:-1].min()
    exact = sz.fit(HMM, panel_fit.data, init=start, tol=0, max_iter=fit.n_iter)
    assert_allclose(exact.trace, fit.trace, rtol=1e-14)
    with pytest.warns(sz.SeqzooWarning, match="not at a maximum"):
        sz.summary(fit, wald=True)


def test_the_tolerance_ignores_the_scale_of_survey_weights():
    panel = short_sequences(50_000, seed=3)
    with pytest.warns(sz.SeqzooWarning, match="weights average"):
        data = sz.Sequences(panel.rows, weights=panel.counts * 1e-9)
    fit = sz.fit(HMM, data, init=OVERLAPPING_HMM)
    moved = sz.summary(fit)["em"][list(panel.estimate)] - pd.Series(panel.estimate)
    assert (moved.abs() < 0.05 * pd.Series(panel.errors)).all()


def test_a_probability_that_has_all_but_vanished_comes_back_if_it_should():
    data = HMM.simulate(examples.STICKY, (200, 20), seed=0)
    best = sz.fit(HMM, data, init=examples.STICKY)
    start = examples.STICKY | {"emission": [[0.8, 0.2, 1e-50], [0.05, 0.25, 0.7]]}
    assert sz.fit(HMM, data, init=start, tol=1e-8).log_likelihood < best.log_likelihood - 1
    assert sz.fit(HMM, data, init=start).log_likelihood == pytest.approx(best.log_likelihood)


def test_two_overlapping_gaussians_match_a_general_optimiser():
    rng = np.random.default_rng(0)
    values = rng.normal(size=100_000) + 1.5 * (rng.random(100_000) < 0.4)

    def terms(free):
        weight, first, second, first_variance, second_variance = free
        densities = stats.norm.pdf(
            values[:, None], [first, second], np.sqrt([first_variance, second_variance])
        )
        return np.log(densities @ [weight, 1 - weight])

    def scores(free):
        steps = 1e-5 * np.eye(5)
        return np.array([terms(free + step) - terms(free - step) for step in steps]) / 2e-5

    root = optimize.root(lambda free: scores(free).mean(axis=1), [0.6, 0, 1.5, 1, 1]).x
    hessian = optimize.approx_fprime(root, lambda free: scores(free).sum(axis=1), 1e-6)
    errors = np.sqrt(np.linalg.inv(-hessian).diagonal())

    table = sz.summary(sz.fit(sz.VariableBlockHMM([[0]], 2), values[:, None], seed=1), wald=True)
    table = table.drop("initial[1]")
    assert (np.abs(table["em"] - root) < 0.05 * errors).all()
    assert_allclose(table["wald_se"], errors, rtol=0.02)


@pytest.mark.filterwarnings("ignore:The clusters may not be real")
def test_a_visible_chain_has_binomial_errors_and_logit_intervals():
    fit = sz.fit(sz.BlockMarkovChain(2), sz.TransitionCounts([[30, 10], [12, 8]]), seed=1)
    row = sz.summary(fit, wald=True, ci_prob=0.9).loc["transition[0, 1]"]
    assert row["wald_se"] == pytest.approx(np.sqrt(0.25 * 0.75 / 40))
    log_odds = np.log(10 / 30) + np.array([-1, 1]) * 1.6448536 * np.sqrt(1 / 10 + 1 / 30)
    assert_allclose(row[["wald_lower", "wald_upper"]], 1 / (1 + np.exp(-log_odds)))


def test_a_fixed_entry_has_no_error_and_one_on_a_boundary_has_none_that_means_anything():
    allowed = {"emission": np.eye(3)}
    data = [list("aabbcabcca"), list("bbcaab")]  # Neither b to a nor a to c.
    table = sz.summary(sz.fit(sz.CategoricalHMM(3, allowed=allowed), data, seed=1), wald=True)
    assert (table.filter(like="emission", axis=0)["wald_se"] == 0).all()
    assert table.loc["transition[1, 0]", ["wald_se", "wald_lower", "wald_upper"]].isna().all()
    assert table.loc["transition[0, 1]", "wald_se"] == pytest.approx(np.sqrt(0.6 * 0.4 / 5))


def test_errors_follow_a_covariate_into_other_units():
    model = sz.ToroidalHSMM(2, max_dwell=40)
    table = examples.buoy_table()
    errors = []
    for speed in (table["speed"], 1e5 * table["speed"] + 3e7):
        fit = sz.fit(model, examples.angles_of(table.assign(speed=speed)), seed=1)
        errors.append(sz.summary(fit, wald=True)["wald_se"].filter(regex="speed|dwell|mu"))
    assert_allclose(
        errors[1] * np.where(errors[1].index.str.contains("speed"), 1e5, 1), errors[0], rtol=1e-3
    )


def test_a_model_too_large_for_the_information_says_what_to_use():
    values = np.random.default_rng(0).normal(size=(200, 70))
    fit = sz.fit(sz.VariableBlockHMM([range(70)], 1), values, seed=1)
    with pytest.raises(ValueError, match=r"2,555\. Use seqzoo\.bootstrap"):
        sz.summary(fit, wald=True)


def survey(seed, n=2000):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(-0.5, 1, n)
    return rng.choice(2, (n, 1), p=[0.7, 0.3]), weights


def test_survey_weights_give_the_sandwich_and_a_posterior_as_wide():
    """A weighted share has the variance sum(w^2 (y - p)^2) / sum(w)^2."""
    rows, weights = survey(0)
    fit = sz.fit(sz.CategoricalHMM(1), sz.Sequences(rows.tolist(), weights=weights), seed=1)
    residuals = rows[:, 0] - np.average(rows[:, 0], weights=weights)
    expected = np.linalg.norm(weights * residuals) / weights.sum()
    with pytest.warns(sz.SeqzooWarning, match="2,000 cases as an effective sample of"):
        posterior = sz.sample(fit, chains=2, seed=1, progress=False)
    row = sz.summary(fit, posterior=posterior, wald=True).loc["emission[0, 1]"]
    assert row["wald_se"] == pytest.approx(expected, rel=1e-5)
    assert row["posterior_sd"] == pytest.approx(expected, rel=0.15)
    assert "effective sample" in " ".join(sz.verdict(fit, posterior=posterior).findings)


def test_the_weight_of_a_single_sequence_does_not_change_its_errors():
    symbols = (np.random.default_rng(0).random(500) < 0.3).astype(int)
    fit = sz.fit(sz.CategoricalHMM(1), sz.Sequences([list(symbols)], weights=[1.5]))
    error = sz.summary(fit, wald=True)["wald_se"]["emission[0, 1]"]
    assert error == pytest.approx(symbols.std() / np.sqrt(500))


def test_a_saddle_point_is_not_called_convergence():
    data = HMM.simulate(examples.STICKY, (50, 20), seed=0)
    alike = examples.STICKY | {"emission": [[0.4, 0.2, 0.4]] * 2}
    alike |= {"initial": [0.5, 0.5], "transition": [[0.8, 0.2], [0.2, 0.8]]}
    with pytest.warns(sz.SeqzooWarning) as caught:
        assert not sz.fit(HMM, data, init=alike).converged
    assert any("saddle point" in str(warning.message) for warning in caught)
