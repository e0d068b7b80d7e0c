"""Fitting ``HMM``: held parameters, degenerate states, selection, resampling and forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import seqzoo as sz
from seqzoo import emissions
from seqzoo.dynamics import Markov, SemiMarkov
from tests import examples
from tests.examples import known
from tests.families import CHAINS, simulated
from tests.saving import reloaded

NAN = np.nan
STICKY = CHAINS[Markov()]
NORMAL = sz.HMM(2, emissions.Normal())


@pytest.fixture(scope="module")
def values():
    return simulated(emissions.Normal, Markov(), 400)[2]


class TestFixed:
    def test_the_rest_goes_to_the_maximum_that_a_general_optimiser_finds(self, values):
        fixed = {"mean": [NAN, 15.0], "transition": [[NAN, NAN], [0.2, NAN]], "initial": [0.5, NAN]}
        fit = sz.fit(NORMAL, values, fixed=fixed, seed=1)

        def loss(x):
            stay = special.expit(x[3])
            params = {"mean": [x[0], 15], "sd": np.exp(x[1:3]), "initial": [0.5, 0.5]}
            transition = [[stay, 1 - stay], [0.2, 0.8]]
            return -NORMAL.log_likelihood(params | {"transition": transition}, values)

        best = optimize.minimize(loss, [10, 0, 0.5, 2])
        assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
        assert (fit.n_parameters, fit.params["mean"][1]) == (4, 15)

        replicates = sz.bootstrap(reloaded(fit), 8, seed=1)
        prior = sz.sample_prior(fit, 8, seed=1)["prior"]
        for group in (replicates["bootstrap"], prior):
            assert_allclose(group["mean"][..., 1], 15)
            assert_allclose(group["transition"][..., 1, 0], 0.2)
            assert group["mean"][..., 0].std() > 0.01
        errors = sz.summary(fit, wald=True)["wald_se"]
        assert (errors > 0).sum() == 5
        assert errors["mean[0]"] == pytest.approx(np.sqrt(best.hess_inv[0, 0]), rel=0.1)

    def test_one_probability_of_three_leaves_the_others_in_proportion_to_their_counts(self):
        model = sz.HMM(1, emissions.Categorical())
        fit = sz.fit(model, list("abbbcccccc"), fixed={"probability": [[NAN, NAN, 0.2]]})
        assert_allclose(fit.params["probability"], [[0.2, 0.6, 0.2]])
        drawn = sz.sample_prior(fit, 2000, seed=1)["prior"]["probability"].values.reshape(-1, 3)
        assert stats.kstest(drawn[:, 0], "uniform", (0, 0.8)).pvalue > 0.01

    def test_a_hazard_with_no_slope_is_a_markov_chain(self):
        angles = examples.angles_of(examples.buoy_table(n=300))
        fit = sz.fit(
            sz.ToroidalHSMM(2), angles, fixed={"beta": [[NAN, 0, 0]] * 2}, seed=1, n_starts=4
        )
        markov = sz.fit(sz.HMM(2, emissions.BivariateWrappedCauchy()), angles, seed=1)
        assert fit.log_likelihood == pytest.approx(markov.log_likelihood, abs=1e-4)
        assert fit.n_parameters == markov.n_parameters

    @pytest.mark.parametrize(
        ("fixed", "message"),
        [
            ({"sigma": 1}, "no parameter 'sigma'.*'sd'"),
            ({"sd": [1, -1]}, r"must be positive, but sd\[1\]"),
            ({"sd": [1, 1, 1]}, r"shape \(2,\)"),
            ({"initial": [0.7, 0.7]}, "sum to 1"),
            ([1, 2], "fixed must map names"),
        ],
    )
    def test_bad_values_are_named(self, values, fixed, message):
        with pytest.raises(ValueError, match=message):
            sz.fit(NORMAL, values, fixed=fixed)

    def test_other_models_say_what_to_use(self):
        with pytest.raises(ValueError, match=r"emissions\.Categorical"):
            sz.fit(sz.CategoricalHMM(2), "abab", fixed={"initial": [1, 0]})


def test_known_states_name_the_states_whatever_their_sizes():
    model, params, _ = simulated(emissions.Poisson, Markov())
    data, states = model.simulate(params, 500, seed=1, return_states=True)
    labels = (1 - states).where(np.arange(500) % 25 == 0)
    fit = sz.fit(model, sz.TimeSeries(data.to_frame(), states=labels), seed=1)
    assert (fit.predict() == 1 - states).mean() > 0.97
    assert (sz.bootstrap(fit, 5, seed=1)["bootstrap"]["rate"][..., 0] > 7).all()


def test_a_left_to_right_chain_finds_its_change_points():
    counts = np.random.default_rng(0).poisson(np.repeat([8, 2, 20], [60, 150, 40]))
    chain = Markov(allowed="left-to-right", initial=[1, 0, 0])
    fit = sz.fit(sz.HMM(3, emissions.Poisson(), chain), counts, seed=1)
    assert_allclose(np.bincount(fit.predict()), [60, 150, 40], atol=1)
    assert sz.derived(fit)["em"]["mean_dwell[2]"] == np.inf


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-7), (1e9, 1e3)])
def test_the_estimate_does_not_depend_on_the_units(shift, unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = np.repeat([1, -1, 1], 100) * x + rng.standard_t(4, 300) / 3
    model = sz.HMM(2, emissions.StudentT("~ x", shared="df"))
    plain, scaled = (
        sz.fit(model, pd.DataFrame({"y": s + u * y, "x": s + x * u}), seed=1, n_starts=6)
        for s, u in [(0, 1), (shift, unit)]
    )
    assert scaled.log_likelihood + 300 * np.log(unit) == pytest.approx(
        plain.log_likelihood, abs=1e-4
    )
    assert_allclose(scaled.params["location_coef"][:, 1], [1, -1], atol=0.1)


class TestRepeatedValues:
    def test_a_few_are_passed_over_although_their_likelihood_is_higher(self, values):
        stuck = values.values[:, 0].copy()
        stuck[100:106] = 13.0
        start = STICKY | {"mean": [12.0, 13.0], "sd": [3.0, 0.01]}
        with pytest.warns(sz.SeqzooWarning) as caught:
            collapsed = sz.fit(NORMAL, stuck, init=start)
        assert any("state 1 has collapsed" in str(warning.message) for warning in caught)
        assert collapsed.starts["spurious"].all()
        assert sz.fit(NORMAL, stuck, seed=1).params["sd"].min() > 0.8

    @pytest.mark.parametrize(
        "family", [emissions.Normal, emissions.StudentT, emissions.Gamma, emissions.Weibull]
    )
    @pytest.mark.parametrize("lags", [0, 1])
    def test_a_stuck_sensor_is_warned_of_or_passed_over(self, family, lags):
        y = np.random.default_rng(0).gamma(5, size=200).round(1)
        y[50:120] = y[50]
        with pytest.warns(sz.SeqzooWarning):
            fit = sz.fit(sz.HMM(2, family(lags=lags)), y, seed=1, n_starts=4)
        assert any("collapsed" in concern for concern in fit.concerns)
        assert np.isfinite(fit.log_likelihood)


class TestSelect:
    @pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
    @pytest.mark.parametrize("family", [emissions.Normal, emissions.Poisson, emissions.VonMises])
    def test_it_finds_two_states_and_none_in_the_same_values_of_one(self, family):
        model, params, _ = simulated(family, Markov())
        data, states = model.simulate(params, 500, seed=3, return_states=True)
        models = [sz.HMM(k, family()) for k in (1, 2, 3)]
        found = [sz.select(models, d, seed=1, n_starts=6) for d in (data, data.values[states == 0])]
        assert [selection.best.model.n_states for selection in found] == [2, 1]

    @pytest.mark.parametrize(
        ("families", "message"),
        [
            ([emissions.Poisson(), emissions.Normal()], "by probabilities but .* by densities"),
            ([emissions.Normal(zero_mass=True), emissions.Normal()], "a mass at zero"),
            ([emissions.Poisson(), emissions.Poisson(lags=1)], "6 values .* 5 values .*presample"),
        ],
    )
    def test_it_refuses_likelihoods_of_different_things(self, families, message):
        with pytest.raises(ValueError, match=message):
            sz.select([sz.HMM(1, family) for family in families], [1, 0, 4, 2, 7, 3])

    def test_an_outlier_that_takes_a_state_does_not_hide_the_others(self, values):
        spoiled = values.values[:, 0].copy()
        spoiled[100] = 999
        with pytest.warns(sz.SeqzooWarning, match="state 2 has collapsed .* such as 999"):
            best = sz.select(
                [sz.HMM(k, emissions.Normal()) for k in (1, 2, 3)], spoiled, seed=1
            ).best
        assert_allclose(np.sort(best.params["mean"]), [10, 16, 999], atol=0.4)

    def test_a_state_that_wins_only_by_collapsing_is_passed_over_aloud(self):
        noise = np.random.default_rng(0).normal(size=120)
        noise[40:48] = noise[40]
        models = [
            sz.HMM(1, emissions.Normal()),
            sz.HMM(2, emissions.Normal(), fixed={"mean": [NAN, noise[40]]}),
        ]
        with pytest.warns(sz.SeqzooWarning, match="lowest bic, but was passed over.*degenerate"):
            selection = sz.select(models, noise, seed=1, n_starts=2)
        assert selection.best.model.n_states == 1
        assert "passed over" in repr(selection)

    def test_a_common_presample_lets_it_choose_the_lags(self):
        truth = {"initial": [1], "transition": [[1]], "mean_coef": [[0, 0.5, -0.4]], "sd": [1]}
        y = sz.HMM(1, emissions.Normal(lags=2)).simulate(truth, 400, seed=1).to_frame()
        y.iloc[200] = NAN
        models = [sz.HMM(1, emissions.Normal(lags=lags), presample=3) for lags in range(4)]
        assert sz.select(models, y, seed=1).best.model.emission.lags == 2


def test_blocks_keep_each_value_with_its_own_lag():
    """Were lags taken across the joins, short blocks would pull the slope well below 0.95."""
    model = sz.HMM(1, emissions.Normal(lags=1))
    truth = {"initial": [1], "transition": [[1]], "mean_coef": [[0, 0.95]], "sd": [1]}
    fit = sz.fit(model, model.simulate(truth, 2000, seed=1), seed=1)
    slopes = sz.bootstrap(fit, 40, method="blocks", block_length=4, seed=1)["bootstrap"][
        "mean_coef"
    ]
    assert slopes.values[..., 1].mean() == pytest.approx(fit.arrays()["mean_coef"][0, 1], abs=0.004)
    assert slopes.values[..., 1].std() == pytest.approx(np.sqrt((1 - 0.95**2) / 2000), rel=0.35)


class TestForecast:
    def test_a_mixture_has_its_exact_probabilities_mean_and_quantiles(self):
        table = pd.DataFrame({"n": [1, 9, 12], "size": [0.2, 5.0, 4.0], "sky": list("srr")})
        families = emissions.Poisson(), emissions.Gamma(zero_mass=True), emissions.Categorical()
        params = STICKY | {"n_rate": [2, 9], "size_mean": [0.5, 4], "size_sd": [0.5, 2]}
        params |= {"size_zero_mass": [0.5, 0.05], "sky_probability": [[0.3, 0.7], [0.9, 0.1]]}
        fit = known(sz.HMM(2, dict(zip(table, families, strict=True))), params, table)
        forecast = sz.forecast(fit, 4)
        states = fit.predict_proba().iloc[-1] @ np.linalg.matrix_power(STICKY["transition"], 4)
        assert_allclose(forecast.states.loc[4], states)
        observations, values = forecast.observations.loc[4], forecast.values.loc[4]
        assert observations["n", 3] == pytest.approx(states @ stats.poisson.pmf(3, [2, 9]))
        assert observations["sky", "r"] == pytest.approx(states @ [0.3, 0.9])
        assert observations["size", 0] == pytest.approx(states @ [0.5, 0.05])
        assert values["size", "mean"] == pytest.approx(states @ [0.25, 3.8])
        below = stats.gamma.cdf(values["size", "90%"], [1, 4], 0, [0.5, 1])
        assert states @ ([0.5, 0.05] + below * [0.5, 0.95]) == pytest.approx(0.9, abs=1e-3)
        assert (values["size", "2.5%"], values["n", "50%"]) == (0, 7)

    def test_an_autoregression_has_the_textbook_mean_and_spread(self):
        params = {"initial": [1], "transition": [[1]], "mean_coef": [[1, 2, 0.8]], "sd": [0.5]}
        data = sz.TimeSeries([3, 10, 4, NAN], covariates={"x": [0, 1, 0, 1]}, series=list("aabb"))
        fit = known(sz.HMM(1, emissions.Normal("~ x", lags=1)), params, data)
        with pytest.warns(sz.SeqzooWarning, match="missing in series 'b'"):
            values = sz.forecast(fit, 3, covariates={"x": [0.0, 1.0, -1.0]}).values["y0"]
        sds = 0.5 * np.sqrt(np.cumsum([1, 0.8**2, 0.8**4]))
        assert_allclose(values.loc["a", "mean"], [9, 10.2, 7.16], atol=0.025)
        assert_allclose(values.loc["a", "90%"], [9, 10.2, 7.16] + 1.2816 * sds, atol=0.04)
        assert values.loc["a", "mean"][1] == pytest.approx(9)
        assert values.loc["b"].isna().all(axis=None)
        for covariates, message in [(None, "depend on 'x'"), ({"z": 1}, "'x' is missing")]:
            with pytest.raises(ValueError, match=message):
                sz.forecast(fit, 3, covariates=covariates)

    @pytest.mark.parametrize("chain", CHAINS, ids=repr)
    def test_simulated_steps_agree_with_exact_ones_when_the_lag_has_no_effect(self, chain):
        model, params, data = simulated(emissions.VonMises, chain, 40)
        lagged = sz.HMM(2, emissions.VonMises(lags=1), chain)
        exact = sz.forecast(known(model, params, data), 12)
        drawn = sz.forecast(known(lagged, params | {"persistence": [0, 0]}, data), 12)
        assert_allclose(drawn.observations, exact.observations, atol=0.01)
        assert_allclose(drawn.directions.iloc[:, 1], exact.directions.iloc[:, 1], atol=0.03)


def test_simulated_series_go_on_from_their_start():
    params = {"initial": [1], "transition": [[1]], "mean_coef": [[0, 1, 1]], "sd": [1e-9]}
    data = sz.HMM(1, emissions.Normal(lags=2)).simulate(params, (2, 5), start=[1, 2], seed=1)
    assert_array_equal(data.values[:, 0].round(6), [1, 2, 3, 5, 8] * 2)


def test_a_dwell_distribution_is_recovered_and_one_that_is_cut_short_is_warned_of():
    truth = {"initial": [1, 0], "omega": [[0, 1], [1, 0]], "rate": [2.0, 7.0]}
    truth |= {"dwell_shape": [12.0, 3.0], "dwell_scale": [2.5, 3.0]}
    model = sz.HMM(2, emissions.Poisson(), SemiMarkov(dwell="gamma"))
    data = model.simulate(truth, 3000, seed=1)
    table = sz.summary(sz.fit(model, data, seed=1, n_starts=3), wald=True).filter(
        like="dwell", axis=0
    )
    assert (abs(table["em"] - [12, 3, 2.5, 3]) < 3 * table["wald_se"]).all()
    with pytest.warns(sz.SeqzooWarning, match="state 0 spends .* Raise max_dwell"):
        sz.fit(
            sz.HMM(2, emissions.Poisson(), SemiMarkov(dwell="gamma", max_dwell=20)),
            data,
            init=truth,
        )


def test_a_selection_is_saved_and_a_bootstrap_resumes(values, tmp_path):
    models = [NORMAL, sz.HMM(2, {0: emissions.StudentT(shared="df")}, fixed={"y0_df": 5})]
    selection = sz.select(models, values, seed=1, n_starts=2)
    again = reloaded(selection)
    assert repr(again) == repr(selection)
    assert "{'y0_df': 5.0}" in repr(selection).splitlines()[4]
    sz.bootstrap(selection.fits[1], 2, seed=1, checkpoint=tmp_path / "boot.nc")
    resumed = sz.bootstrap(again.fits[1], 3, checkpoint=tmp_path / "boot.nc")
    assert resumed.identical(sz.bootstrap(selection.fits[1], 3, seed=1))


@pytest.mark.parametrize("seed", range(4))
def test_two_states_of_noise_are_warned_of(seed):
    noise = np.random.default_rng(seed).poisson(4, 300)
    with pytest.warns(sz.SeqzooWarning):
        fit = sz.fit(sz.HMM(2, emissions.Poisson()), noise, seed=1, n_starts=4)
    assert any("One state has a lower BIC" in concern for concern in fit.concerns)
