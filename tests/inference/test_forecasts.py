"""Forecasts and derived quantities, against forward simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from tests import examples
from tests.examples import known
from tests.oracles import hsmm


def assert_matches(forecast, states, weights, n_past):
    """Compare with simulated paths (runs, steps), weighted by how well they explain the past."""
    horizon, weights = len(forecast.states), weights / weights.sum()
    assert 1 / (weights @ weights) > 4000
    ahead = states[:, n_past : n_past + horizon]
    shares = [weights @ (ahead == k) for k in range(forecast.states.shape[1])]
    assert_allclose(forecast.states, np.transpose(shares), atol=0.02)
    unbroken = np.cumprod(states[:, n_past:] == states[:, [n_past - 1]], axis=1)
    assert_allclose(forecast.lasting, weights @ unbroken[:, :horizon], atol=0.02)
    assert forecast.remaining.item() == pytest.approx(weights @ unbroken.sum(axis=1), rel=0.04)


@pytest.mark.parametrize("lag", [0, 2])
def test_toroidal_forecasts_match_forward_simulation(lag):
    params = examples.THREE_REGIMES | {"beta": [[-3, 0.4, 0.5], [-2, 0.1, -0.6], [-1.5, 0, 0.3]]}
    model, runs, steps = sz.ToroidalHSMM(3, max_dwell=6, covariate_lag=lag), 40_000, 36
    past = np.array([[2.5, 0.4], [np.nan, np.nan], [2.0, np.nan], [-1.8, 1.0]])
    speed = np.r_[0, 1, -2, 2, 2, -2, -2, 1, np.full(steps - 8, 0.5)]
    drawn, states = model.simulate(
        params, (runs, steps), seed=0, covariates=np.tile(speed, runs), return_states=True
    )
    states, angles = states.to_numpy().reshape(runs, steps), drawn.values.reshape(runs, steps, 2)
    densities = np.exp(hsmm.toroidal_terms(params, past, np.zeros((4, 1)), max_dwell=6)[-1])
    weights = densities[np.arange(4), states[:, :4]].prod(axis=1)

    fit = known(model, params, sz.Angles(np.degrees(past), unit="degrees", covariates=speed[:4]))
    forecast = sz.forecast(fit, 8, covariates=speed[4:12])
    assert_matches(forecast, states, weights, 4)
    sectors = np.round(np.degrees(angles[:, 4:12, 1]) / 10) % 36
    shares = [np.average(sectors == s, 0, weights) for s in range(36)]
    assert list(forecast.observations["angle1"]) == list(range(0, 360, 10))
    assert_allclose(forecast.observations["angle1"], np.transpose(shares), atol=0.012)
    first = forecast.directions["angle0"]
    mean = first["concentration"] * np.exp(1j * np.radians(first["direction"]))
    assert_allclose(mean, np.average(np.exp(1j * angles[:, 4:12, 0]), 0, weights), atol=0.025)
    assert len(sz.plots.forecast(forecast).axes) == 3


def test_hmm_forecasts_match_forward_simulation():
    model, runs = sz.CategoricalHMM(2), 30_000
    drawn, states = model.simulate(examples.STICKY, (runs, 120), seed=0, return_states=True)
    symbols, states = drawn.to_matrix(), states.to_numpy().reshape(runs, -1)
    weights = np.array(examples.STICKY["emission"])[states[:, :2], [0, 2]].prod(axis=1)
    past = sz.Sequences([[0, 2, None]], alphabet=range(3))
    forecast = sz.forecast(known(model, examples.STICKY, past), 6)
    assert_matches(forecast, states, weights, 3)
    shares = [np.average(symbols[:, 3:9] == s, 0, weights) for s in range(3)]
    assert_allclose(forecast.observations, np.transpose(shares), atol=0.02)


def test_a_mixtures_forecast_is_the_ratio_of_two_likelihoods():
    params = examples.mixture_of(examples.STICKY, examples.RESTLESS, weights=[0.4, 0.6])
    rows = {"ann": [*"abab"], "bo": [*"cc"]}
    fit = known(sz.HMMMixture([2, 2]), params, rows)
    forecast = sz.forecast(fit, 2)
    for name, row in rows.items():
        exact = [np.exp(fit.score([[*row, None, s]]) - fit.score([row])) for s in "abc"]
        assert_allclose(forecast.observations.loc[name, 2], exact)
    assert_allclose(
        forecast.states.T.groupby("cluster").sum().T.xs(1, level="ahead"), fit.predict_proba()
    )
    assert sz.plots.forecast(forecast, series="bo").legends


@pytest.mark.parametrize("order", [0, 1, 2])
def test_block_chain_forecasts_match_forward_simulation(order):
    transition = np.random.default_rng(order).dirichlet([3, 3], (2,) * order)
    params = {"assignment": [0, 1, 1], "transition": transition, "within": [1, 0.3, 0.7]}
    model = sz.BlockMarkovChain(2, order=order, degree_corrected=True)
    symbols = model.simulate(params, (100_000, 40), seed=0).to_matrix()
    past = sz.Sequences([[1, 0, 2, None]], alphabet=range(3))
    clusters = symbols.clip(max=1)
    weights = (clusters[:, 1:3] == [0, 1]).all(axis=1).astype(float)
    forecast = sz.forecast(known(model, params, past), 3)
    assert_matches(forecast, clusters, weights, 4)
    shares = [np.average(symbols[:, 4:7] == s, 0, weights) for s in range(3)]
    assert_allclose(forecast.observations, np.transpose(shares), atol=0.02)


def test_a_forecast_over_draws_is_the_mean_of_their_forecasts():
    model = sz.CategoricalHMM(2)
    fit = sz.fit(model, model.simulate(examples.STICKY, 300, seed=0), init=examples.STICKY)
    replicates = sz.bootstrap(fit, 5, seed=1)
    each = [replicates["bootstrap"].dataset.isel(chain=0, draw=i, drop=True) for i in range(5)]
    exact = sum(sz.forecast(known(model, params, fit.data), 4).observations for params in each) / 5
    pd.testing.assert_frame_equal(sz.forecast(fit, 4, replicates).observations, exact)


@pytest.mark.parametrize(("link", "swing"), [("cloglog", 0), ("logit", 0), ("cloglog", 2)])
def test_dwell_times_and_shares_are_those_of_a_long_run(link, swing):
    cycle = 0.5 + swing * np.repeat([-1, 1], 25)
    model, n = sz.ToroidalHSMM(3, max_dwell=10, link=link), 300_000
    states = model.simulate(
        examples.THREE_REGIMES, n, seed=0, covariates=np.resize(cycle, n), return_states=True
    )[1]
    data = sz.Angles(np.eye(51, 2), covariates=[9, *cycle])  # No move leads into the first row.
    table = sz.derived(known(model, examples.THREE_REGIMES, data))["em"]
    steps, spells = states.value_counts(), states[states.diff() != 0].value_counts()
    assert_allclose(table.filter(like="stationary"), steps.sort_index() / n, atol=0.01)
    assert_allclose(table.filter(like="mean_dwell"), (steps / spells).sort_index(), rtol=0.03)
    rates = -hsmm.log_leave_and_stay(link, -3.5 + 0.05 + 0.5 * np.array([0.5, 1.5]))[1]
    assert table["hazard_ratio[0, x0]"] == pytest.approx(rates[1] / rates[0])


def test_an_absorbing_state_lasts_for_ever_and_takes_the_long_run():
    model = sz.CategoricalHMM(2, allowed="left-to-right")
    params = examples.STICKY | {"transition": [[0.9, 0.1], [0, 1]]}
    fit = sz.fit(model, model.simulate(params, (80, 20), seed=0), init=params)
    table = sz.derived(fit, bootstrap=sz.bootstrap(fit, 10, seed=1))
    assert table.loc["mean_dwell[0]", "em"] == pytest.approx(1 / fit.params["transition"][0, 1])
    assert np.isinf(table.loc["mean_dwell[1]", ["em", "bootstrap_lower"]]).all()
    assert_allclose(table["em"].filter(like="stationary"), [0, 1], atol=1e-12)


def test_requests_that_have_no_answer_say_why():
    fit = known(sz.ToroidalHSMM(2), examples.TWO_REGIMES, examples.angles_of(examples.buoy_table()))
    with pytest.raises(ValueError, match="depend on 'speed'"):
        sz.forecast(fit, 3)
    with pytest.raises(ValueError, match="covariates has 2 rows"):
        sz.forecast(fit, 3, covariates=[1, 2])
    with pytest.raises(ValueError, match="GB of memory"):
        sz.forecast(fit, 10**12)
    with pytest.raises(ValueError, match="draws must be the result of"):
        sz.decode(fit, fit)
    with pytest.raises(ValueError, match="TransitionCounts have no order"):
        sz.forecast(sz.fit(sz.BlockMarkovChain(1), sz.TransitionCounts([[1]])), 1)
