import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from seqzoo.datasets import toroidal
from tests import shared
from tests.examples import (
    MISFITTED,
    THREE_REGIMES,
    TWO_REGIMES,
    UNDETERMINED,
    angles_of,
    buoy_table,
)

MODEL = sz.ToroidalHSMM(2, max_dwell=40)


@pytest.fixture(scope="module")
def table():
    return buoy_table()


@pytest.fixture(scope="module")
def fit(table):
    return sz.fit(MODEL, angles_of(table), seed=1)


def assert_valid(fit):
    assert np.isfinite(fit.log_likelihood)
    assert all(np.isfinite(value).all() for value in fit.params.values())
    assert_allclose(fit.params["omega"].sum("next_state"), 1)
    assert_allclose(fit.params["initial"].sum(), 1)


def test_em_from_table_5_retraces_an_independent_exact_em():
    expected = shared.reference("toroidal")["fits_numpy"]["exact_em_from_table5"]
    model = sz.ToroidalHSMM(4, covariate_lag=1)
    fit = sz.fit(model, shared.ancona(), init=toroidal.buoy_estimates(), max_iter=43, tol=0)
    assert_allclose(fit.trace, expected["loglik_trace"], atol=1e-3, rtol=0)
    theta = np.column_stack([fit.params[name] for name in ("mu", "kappa", "rho")])
    assert_allclose(theta, expected["theta"], atol=1e-4)


@MISFITTED
def test_default_fit_on_ancona_finds_the_best_optimum_on_ten_seeds():
    model, data = sz.ToroidalHSMM(4, covariate_lag=1), shared.ancona()
    fits = [sz.fit(model, data, seed=seed) for seed in range(10)]
    assert min(fit.log_likelihood for fit in fits) >= -2456.72
    assert min((fit.predict() == fits[0].predict()).mean() for fit in fits) > 0.98


@MISFITTED
def test_a_year_of_buoy_records_fits_with_its_gaps_left_in():
    records = pd.read_csv(shared.path("data/ndbc_42040_2007.txt.gz"), sep=r"\s+", skiprows=[1])
    records.index = pd.to_datetime(
        records.iloc[:, :4].set_axis(["year", "month", "day", "hour"], axis=1)
    )
    records = records.asfreq("h")
    data = sz.Angles(
        records[["WDIR", "MWD"]].replace(999, np.nan),
        unit="degrees",
        covariates=records["WSPD"].replace(99, np.nan).interpolate(),
    )
    fit = sz.fit(sz.ToroidalHSMM(3, max_dwell=400), data, seed=1, n_starts=6)
    assert np.isnan(data.values).sum() > 300
    assert fit.converged
    assert_valid(fit)
    assert fit.predict().index.equals(records.index)
    assert fit.bic < sz.fit(sz.ToroidalHSMM(1), data, seed=1).bic - 5000


@pytest.mark.parametrize("link", ["cloglog", "logit", "probit"])
def test_em_recovers_the_generating_parameters(link):
    truth = THREE_REGIMES | {
        "beta": np.multiply(THREE_REGIMES["beta"], 0.6 if link == "probit" else 1)
    }
    table = buoy_table(truth, 8000, link=link)
    fit = sz.fit(sz.ToroidalHSMM(3, link=link), angles_of(table), seed=1, n_starts=4)
    assert adjusted_rand_score(table["state"], fit.predict()) > 0.85
    assert np.diff(fit.trace).min() > -1e-7
    assert_allclose(np.exp(1j * fit.params["mu"]), np.exp(1j * np.array(truth["mu"])), atol=0.05)
    for name, atol in [("kappa", 0.02), ("rho", 0.05), ("omega", 0.1)]:
        assert_allclose(fit.params[name], truth[name], atol=atol)
    assert (np.abs(fit.params["beta"] - truth["beta"]) < [0.4, 0.04, 0.2]).all()


def test_one_state_has_five_parameters_and_no_hazard(table):
    fit = sz.fit(sz.ToroidalHSMM(1), angles_of(table[table["state"] == 0]), seed=1)
    assert fit.n_parameters == 5
    assert fit.icl == pytest.approx(fit.bic)
    assert_allclose(fit.params["kappa"][0], TWO_REGIMES["kappa"][0], atol=0.05)
    assert not fit.params["beta"].any()


def test_turned_angles_give_the_same_fit_turned_and_a_short_interval_across_the_cut(table, fit):
    turn = np.pi - fit.params["mu"].to_numpy()[0]
    turned = table.copy()
    turned[["wind", "wave"]] = (table[["wind", "wave"]] + turn) % (2 * np.pi)
    other = sz.fit(MODEL, angles_of(turned), seed=1)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert_allclose(np.cos(other.params["mu"] - fit.params["mu"] - turn), 1, atol=1e-8)
    row = sz.summary(other, bootstrap=sz.bootstrap(other, 40, seed=1)).loc["mu[0, wind]"]
    assert (
        row["em"] - 0.1
        < row["bootstrap_lower"]
        < row["em"]
        < row["bootstrap_upper"]
        < row["em"] + 0.1
    )


def test_degrees_give_the_same_fit(table, fit):
    degrees = table.assign(wind=np.degrees(table["wind"]) % 360, wave=np.degrees(table["wave"]))
    other = sz.fit(MODEL, angles_of(degrees, unit="degrees"), seed=1)
    assert_allclose(other.params["mu"], fit.params["mu"], atol=1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e5, 0), (1e-5, 0), (10, 1e5)])
def test_a_covariate_in_other_units_gives_the_same_fit_rescaled(table, fit, scale, shift):
    other = sz.fit(MODEL, angles_of(table.assign(speed=table["speed"] * scale + shift)), seed=1)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert_allclose(other.params["beta"][:, 2] * scale, fit.params["beta"][:, 2], rtol=1e-3)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda t: 7.0, "'extra' is constant"),
        (lambda t: "calm", "'extra' is constant"),
        (lambda t: t["speed"], "'extra' is a copy .* of 'speed'"),
        (lambda t: 3.6 * t["speed"] + 1, "'extra' is a copy or a linear combination of 'speed'"),
    ],
)
def test_covariates_that_cannot_be_told_apart_are_named(table, column, message):
    covariates = table[["speed"]].assign(extra=column)
    with pytest.raises(ValueError, match=message):
        sz.fit(MODEL, sz.Angles(table[["wind", "wave"]], covariates=covariates))


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_constant_or_absent_angle_is_named(table, value):
    with pytest.raises(ValueError, match="column 'wave' is"):
        sz.fit(MODEL, angles_of(table.assign(wave=value)))


def test_a_stuck_sensor_gives_a_finite_fit_that_names_the_collapsed_state(table):
    stuck = table.copy()
    stuck.loc[100:400, ["wind", "wave"]] = [1.0, -2.0]
    with pytest.warns(sz.SeqzooWarning) as caught:
        fit = sz.fit(MODEL, angles_of(stuck), seed=1)
    assert_valid(fit)
    assert any(f"state {fit.predict()[200]} has collapsed" in str(w.message) for w in caught)


@UNDETERMINED
def test_a_state_that_empties_stays_finite_and_is_named(table):
    init = THREE_REGIMES | {
        "initial": [0.5, 0.5, 0],
        "omega": [[0, 1, 0], [1, 0, 0], [0.5, 0.5, 0]],
    }
    with pytest.warns(sz.SeqzooWarning, match="state 2 is empty"):
        assert_valid(sz.fit(sz.ToroidalHSMM(3), angles_of(table), init=init))


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
@pytest.mark.parametrize(("n_rows", "n_states"), [(3, 2), (12, 6), (60, 5)])
def test_far_too_many_states_give_a_finite_fit_and_a_warning(table, n_rows, n_states):
    fit = sz.fit(sz.ToroidalHSMM(n_states), table[["wind", "wave"]][:n_rows], seed=1, n_starts=6)
    assert_valid(fit)
    assert any(concern.startswith("state ") for concern in fit.concerns)


def test_short_max_dwell_is_warned_of_only_while_the_hazard_has_a_slope():
    model = sz.ToroidalHSMM(2, max_dwell=12)
    peaked = buoy_table(TWO_REGIMES | {"beta": [[-6, 0.25, 0], [-2, 0, 0]]}, 2000)
    with pytest.warns(sz.SeqzooWarning, match="state 0 .* max_dwell=12"):
        sz.fit(model, angles_of(peaked), seed=1)
    flat = buoy_table(TWO_REGIMES | {"beta": [[-3, 0, 0], [-3, 0, 0]]}, 2000)
    assert not sz.fit(model, angles_of(flat), seed=1).concerns


def test_with_one_age_the_dwell_slope_is_zero_and_not_counted(table):
    fit = sz.fit(sz.ToroidalHSMM(2, max_dwell=1), angles_of(table), seed=1)
    assert not fit.params["beta"].sel(term="dwell").any()
    assert fit.n_parameters == 10 + 1 + 4
