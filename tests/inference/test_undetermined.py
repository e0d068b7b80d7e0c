"""What the data cannot tell is named, and no table or forecast presents it as known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from tests import examples
from tests.saving import reloaded

VISIBLE = sz.CategoricalHMM(4, allowed={"emission": np.eye(4)})
LAST_ROW = tuple(f"transition[3, {state}]" for state in range(4))


@pytest.fixture(scope="module")
def ends_in_d():
    rows = np.random.default_rng(0).choice(list("abc"), (40, 6))
    rows[:12, -1] = "d"
    return rows


@pytest.fixture(scope="module", params=[1, 2])
def chain(request, ends_in_d):
    with pytest.warns(sz.SeqzooWarning, match=r"leave transition\[3, 0\].* undetermined"):
        return sz.fit(VISIBLE, ends_in_d, seed=request.param)


@pytest.mark.parametrize("method", ["parametric", "resample"])
@pytest.mark.filterwarnings("ignore:.*replicates")
def test_the_row_of_a_symbol_that_is_never_left_has_no_interval(chain, method):
    assert chain.undetermined == LAST_ROW
    replicates = sz.bootstrap(chain, 20, seed=1, method=method)
    table = sz.summary(chain, bootstrap=replicates, wald=True).drop(columns="em")
    assert table.loc[list(LAST_ROW)].isna().all(axis=None)
    assert (table.loc["transition[0, 1]"] > 0).all()
    doubts = sz.verdict(chain, bootstrap=replicates).table
    assert tuple(doubts.index[doubts["reason"] == "undetermined"]) == LAST_ROW
    sz.plots.intervals(chain, bootstrap=replicates).canvas.draw()


def test_only_the_quantities_that_depend_on_it_are_withheld(chain):
    values = sz.derived(chain)["em"]
    assert values.filter(like="stationary").isna().all()
    assert values.filter(like="mean_dwell").isna().tolist() == [False, False, False, True]


def test_a_forecast_stops_where_it_would_need_that_row(chain, ends_in_d):
    with pytest.warns(sz.SeqzooWarning, match="Part of the forecast depends on"):
        forecast = sz.forecast(chain, 2)
    first_step = forecast.states.xs(1, level="ahead")
    assert first_step[:12].isna().all(axis=None)
    last_symbols = [ord(symbol) - ord("a") for symbol in ends_in_d[12:, -1]]
    assert_allclose(first_step[12:], chain.params["transition"][last_symbols])
    sz.plots.forecast(forecast).canvas.draw()


def test_a_saved_fit_remembers(chain):
    assert reloaded(chain).undetermined == LAST_ROW


@pytest.mark.filterwarnings("ignore:R-hat|The effective")
def test_the_posterior_gives_such_a_row_its_prior(ends_in_d):
    with pytest.warns(sz.SeqzooWarning, match="undetermined"):
        fit = sz.fit(VISIBLE, ends_in_d, seed=1)
    posterior = sz.sample(fit, 400, tune=300, chains=2, seed=1, progress=False)
    row = sz.summary(fit, posterior=posterior).loc["transition[3, 3]"]
    # An entry of Dirichlet(1, 1, 1, 1).
    assert_allclose(row[["posterior_mean", "posterior_sd"]], [0.25, np.sqrt(3 / 80)], atol=0.03)
    assert sz.forecast(fit, 2, posterior).states.notna().all(axis=None)


@pytest.mark.parametrize("order", [1, 2])
def test_a_block_chains_histories_that_never_occur_are_named(order):
    rows = [list("abababab"), list("bababac")]
    init = {"assignment": [0, 1, 2]}
    with pytest.warns(sz.SeqzooWarning, match="undetermined"):
        fit = sz.fit(sz.BlockMarkovChain(3, order=order), rows, init=init)
    histories = {name.rpartition(",")[0] for name in fit.undetermined}
    assert len(histories) == (1 if order == 1 else 9 - 2)


@pytest.mark.parametrize("n", [300, 300_000])
def test_a_ridge_is_found_although_every_row_is_visited(n):
    """Sequences of one step show only the mean of the clusters' emissions."""
    data = sz.Sequences([["a"], ["b"]], weights=[n // 3, 2 * n // 3])
    init = examples.mixture_of(
        {"initial": [1], "transition": [[1]], "emission": [[0.6, 0.4]]},
        {"initial": [1], "transition": [[1]], "emission": [[0.2, 0.8]]},
        weights=[0.5, 0.5],
    )
    with pytest.warns(sz.SeqzooWarning, match="undetermined"):
        fit = sz.fit(sz.HMMMixture([1, 1]), data, init=init)
    assert {name.partition("[")[0] for name in fit.undetermined} == {
        "weights",
        "emission_0",
        "emission_1",
    }
    assert np.isnan(sz.derived(fit)["em"]["cluster_share[0]"])


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_a_covariate_that_separates_puts_no_infinity_in_a_table(unit):
    rng = np.random.default_rng(0)
    gust = rng.normal(size=600)
    state = np.cumsum(gust > 1.3) % 2
    angles = rng.vonmises(np.c_[3 * state, -3 * state], 20)
    data = sz.Angles(angles, covariates=pd.DataFrame({"gust": unit * gust}))
    fit = sz.fit(sz.ToroidalHSMM(2, max_dwell=10), data, seed=1)
    assert {"beta[0, gust]", "beta[1, gust]"} <= set(fit.undetermined)
    assert not any(name.startswith(("mu", "kappa")) for name in fit.undetermined)
    replicates = sz.bootstrap(fit, 20, seed=1)
    quantities = sz.derived(fit, bootstrap=replicates)
    assert quantities.filter(like="gust", axis=0).isna().all(axis=None)
    for table in (quantities, sz.summary(fit, bootstrap=replicates, wald=True)):
        assert not np.isinf(table).any(axis=None)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_a_regime_that_never_ends_has_no_dwell_time_and_no_successor():
    state = np.repeat([0, 1, 0, 1, 0, 1, 2], [30, 45, 38, 52, 41, 33, 200])
    angles = np.random.default_rng(0).vonmises(2.0 * np.c_[state, state], 30)
    fit = sz.fit(sz.ToroidalHSMM(3, max_dwell=1), angles, seed=1)
    last = fit.predict().iloc[-1]
    successors = {f"omega[{last}, {k}]" for k in range(3) if k != last}
    assert set(fit.undetermined) == {f"beta[{last}, intercept]", *successors}
    dwell = sz.derived(fit)["em"].filter(like="mean_dwell")
    assert dwell.isna().tolist() == [k == last for k in range(3)]


@pytest.mark.filterwarnings("ignore:state . of block")
def test_an_empty_gaussian_state_has_no_mean():
    model = sz.VariableBlockHMM([[0]], 2)
    init = {"initial": [0.5, 0.5], "mean_0": [[0], [50]], "covariance_0": [[[1]], [[1]]]}
    with pytest.warns(sz.SeqzooWarning, match="undetermined"):
        fit = sz.fit(model, np.random.default_rng(0).normal(size=(200, 1)), init=init)
    assert fit.undetermined == ("mean_0[1, x0]", "covariance_0[1, x0, x0]")


def test_a_gaussian_on_one_row_has_no_interval():
    values = np.r_[np.random.default_rng(0).normal(size=200), 30][:, None]
    with pytest.warns(sz.SeqzooWarning, match="undetermined"):
        fit = sz.fit(sz.VariableBlockHMM([[0]], 2), values, seed=1)
    assert fit.undetermined == ("mean_0[1, x0]", "covariance_0[1, x0, x0]")


def test_the_means_of_nearly_collinear_columns_are_determined():
    first, noise = np.random.default_rng(0).normal(size=(2, 1000))
    fit = sz.fit(sz.VariableBlockHMM([[0, 1]], 1), np.c_[first, first + 0.003 * noise])
    errors = sz.summary(fit, wald=True)["wald_se"].filter(like="mean")
    assert_allclose(errors, first.std() / np.sqrt(1000), rtol=0.01)


def test_an_outlying_covariate_is_not_taken_for_separation():
    rng = np.random.default_rng(0)
    z = rng.normal(size=400)
    joins = rng.random(400) < 1 / (1 + np.exp(-z))
    rows = (rng.random((400, 30)) < np.where(joins, 0.85, 0.15)[:, None]).astype(int)
    errors = []
    for outlier in (30, 1e4):
        z[joins.argmax()] = outlier
        fit = sz.fit(sz.HMMMixture([1, 1]), sz.Sequences(rows, covariates={"z": z}), seed=1)
        errors.append(sz.summary(fit, wald=True)["wald_se"]["coefficients[z, 1]"])
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_separation_is_found_in_a_model_too_large_for_the_whole_information():
    group = np.repeat([0, 1], 50)
    rows = np.random.default_rng(0).integers(210, size=(100, 100)) // np.where(group, 1, 3)[:, None]
    data = sz.Sequences(rows, covariates={"group": group})
    fit = sz.fit(sz.HMMMixture([1, 1]), data, seed=1, n_starts=3)
    assert fit.n_parameters > 400
    assert "coefficients[group, 1]" in fit.undetermined


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_one_change_of_regime_says_nothing_of_the_long_run():
    angles = np.random.default_rng(0).vonmises(np.repeat([[0, 0], [2, 2]], 80, axis=0), 30)
    fit = sz.fit(sz.ToroidalHSMM(2, max_dwell=20), angles, seed=1)
    replicates = sz.bootstrap(fit, 20, seed=1)
    assert (
        sz.derived(fit, bootstrap=replicates)
        .filter(like="stationary", axis=0)
        .isna()
        .all(axis=None)
    )
    assert sz.forecast(fit, 2, replicates).remaining.isna().all()


def test_an_absorbing_state_is_determined_and_its_spell_is_endless():
    fit = sz.fit(sz.CategoricalHMM(2), "a" * 20 + "b" * 40, seed=1)
    assert_allclose(sz.derived(fit)["em"].filter(like="mean_dwell"), [np.inf, 20], rtol=1e-4)
    assert sz.forecast(fit, 1).remaining.tolist() == [np.inf]


def test_the_figure_and_the_printed_fit_mark_what_is_undetermined():
    with pytest.warns(sz.SeqzooWarning, match="undetermined"):
        fit = sz.fit(sz.CategoricalHMM(2, allowed={"emission": np.eye(2)}), [list("aab")], seed=1)
    assert "see .undetermined" in repr(fit)
    figure = sz.plots.intervals(fit, var_names="transition")
    known, arbitrary = (marks.get_offsets() for marks in figure.axes[0].collections)
    assert np.ma.compress_rows(known)[:, 1].tolist() == [0, 1]
    assert np.ma.compress_rows(arbitrary)[:, 1].tolist() == [2, 3]
