"""ArviZ's toolbox on the results: LOO-PIT, terms that never change, and netCDF."""

import datetime
import itertools

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import seqzoo as sz
from seqzoo import emissions
from seqzoo.inference.analysis import loo_pit
from seqzoo.inference.analysis.loo import break_ties
from seqzoo.inference.coords import for_arviz, membership_group
from tests import examples
from tests.examples import known

pytestmark = pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning", "ignore::FutureWarning")

STICKY = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.2, 0.8]]}
NORMAL = STICKY | {"mean": [0.0, 2.0], "sd": [1.0, 0.7]}
BLOCKS = {"assignment": [0, 0, 1], "transition": [[0.6, 0.4], [0.1, 0.9]], "within": [0.2, 0.8, 1]}
N_REPLICATES = 800
# Three and a half standard errors of a share of them.
TOLERANCE = 0.062


def at_estimate(fit, n):
    """A posterior whose every draw is the estimate."""
    return xr.DataTree.from_dict({"posterior": fit.params.expand_dims(chain=[0], draw=range(n))})


def left_out(fit, n=N_REPLICATES, **options):
    return sz.predictive(fit, at_estimate(fit, n), n, leave_one_out=True, seed=1, **options)


def frequencies(replicates, n_symbols):
    return np.transpose([(replicates[0] == k).mean("draw") for k in range(n_symbols)])


@pytest.mark.parametrize(
    ("model", "params", "scored"),
    [
        (
            sz.HMMMixture([2, 2]),
            examples.mixture_of(examples.STICKY, examples.RESTLESS, weights=[0.3, 0.7]),
            [0, 1, 2, 3, 4, 6, 7, 8],
        ),
        (sz.BlockMarkovChain(2, degree_corrected=True), BLOCKS, [1, 2, 3, 4, 7, 8]),
    ],
)
def test_a_symbol_is_redrawn_in_proportion_to_the_likelihood_with_it_in_place(
    model, params, scored
):
    row = [*"acbbc", None, *"cab"]
    fit = known(model, params, row)
    rivals = [[fit.score([*row[:t], other, *row[t + 1 :]]) for other in "abc"] for t in scored]
    drawn = left_out(fit, scale="data")
    observed = drawn["observed_data"]["symbols"]
    assert [observed.attrs["alphabet"][code] for code in observed.values] == [
        row[t] for t in scored
    ]
    found = frequencies(drawn["posterior_predictive"]["symbols"], 3)
    assert_allclose(found, special.softmax(rivals, axis=1), atol=TOLERANCE)
    expected = fit.log_likelihood - special.logsumexp(rivals, axis=1)
    assert_allclose(drawn["log_likelihood"]["symbols"][0, -1], expected, atol=1e-7)


def test_a_channel_is_redrawn_without_the_rest_of_its_step():
    params = STICKY | {f"{name}_emission": [[0.9, 0.1], [0.2, 0.8]] for name in "uv"}
    u, v = [0, 1, None, 1, 0], [0, 0, 1, 1, None]
    fit = known(sz.CategoricalHMM(2), params, sz.MultichannelSequences({"u": [u], "v": [v]}))

    def score(t, symbol):
        rows = {"u": [[*u[:t], symbol, *u[t + 1 :]]], "v": [[*v[:t], None, *v[t + 1 :]]]}
        return fit.score(sz.MultichannelSequences(rows))

    rivals = [[score(t, symbol) for symbol in (0, 1)] for t in (0, 1, 3, 4)]
    found = frequencies(left_out(fit, scale="data")["posterior_predictive"]["symbols_u"], 2)
    assert_allclose(found, special.softmax(rivals, axis=1), atol=TOLERANCE)


def test_a_counted_transition_is_redrawn_from_the_symbol_before_it():
    counts = sz.TransitionCounts([[0, 2, 0], [0, 0, 1], [1, 0, 0]], alphabet="abc")
    drawn = left_out(
        known(sz.BlockMarkovChain(2, degree_corrected=True), BLOCKS, counts), scale="data"
    )
    assert drawn["observed_data"]["symbols"].values.tolist() == [1, 1, 2, 0]
    expected = [[0.12, 0.48, 0.4]] * 3 + [[0.02, 0.08, 0.9]]
    found = frequencies(drawn["posterior_predictive"]["symbols"], 3)
    assert_allclose(found, expected, atol=TOLERANCE)


def test_the_pit_of_a_step_is_its_place_in_the_likelihood_as_a_function_of_it():
    """The two series are interleaved, and one has a gap."""
    values = np.array([0.3, 2.2, 1.4, 1.9, np.nan, 1.0, -0.5, 2.4])

    def series(t=0, value=values[0]):
        return sz.TimeSeries(np.where(np.arange(8) == t, value, values), series=[*"ab"] * 4)

    fit = known(sz.HMM(2, emissions.Normal()), NORMAL, series())
    expected = []
    for t in np.flatnonzero(~np.isnan(values)):
        midpoints = values[t] + 0.4 * (np.arange(-15, 15) + 0.5)
        expected.append(special.softmax([fit.score(series(t, x)) for x in midpoints])[:15].sum())
    assert_allclose(az.loo_pit(left_out(fit))["y"], expected, atol=TOLERANCE)


def test_with_lags_a_step_is_given_the_past_alone():
    params = STICKY | {"mean_coef": [[0.0, 0.9], [1.0, -0.8]], "sd": [0.5, 0.5]}
    model = sz.HMM(2, emissions.Normal(lags=1))
    y = model.simulate(params, 12, seed=3).values[:, 0]
    states, expected, terms = np.array(params["initial"]), [], []
    for before, value in itertools.pairwise(y):
        law = stats.norm(np.array(params["mean_coef"]) @ [1, before], 0.5)
        expected.append(states @ law.cdf(value))
        terms.append(states @ law.pdf(value))
        states = states * law.pdf(value) / terms[-1] @ params["transition"]
    drawn = left_out(known(model, params, y))
    assert_allclose(az.loo_pit(drawn)["y"], expected, atol=TOLERANCE)
    assert_allclose(drawn["log_likelihood"]["y"][0, 0], np.log(terms))


def test_angles_are_ordered_alike_however_the_data_wrap():
    params = STICKY | {"mean": [3.0, -2.0], "kappa": [3.0, 5.0]}
    model = sz.HMM(2, emissions.VonMises())
    angles = model.simulate(params, 300, seed=0).values % (2 * np.pi)
    pit = az.loo_pit(left_out(known(model, params, angles), 100))["y"]
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_a_draw_counts_by_the_inverse_of_the_steps_density():
    """With a flat prior on a normal mean, the others give a normal of variance 1 + 1/3."""
    y = np.array([-1.2, 0.1, 0.3, 1.4])
    params = {"initial": [1], "transition": [[1]], "mean": [y.mean()], "sd": [1.0]}
    fit = known(sz.HMM(1, emissions.Normal()), params, y)
    posterior = at_estimate(fit, 2000)
    means = stats.norm(y.mean(), 0.5).ppf((np.arange(2000) + 0.5) / 2000)
    posterior["posterior"]["mean"] = posterior["posterior"]["mean"].copy(data=means[None, :, None])
    pit = az.loo_pit(sz.predictive(fit, posterior, 2000, leave_one_out=True, seed=1))["y"]
    assert_allclose(pit, stats.norm((y.sum() - y) / 3, np.sqrt(4 / 3)).cdf(y), atol=0.03)


def uniformity(drawn):
    """The p-value that ``az.plot_loo_pit`` prints."""
    (pit,) = az.loo_pit(drawn, pareto_pit=True).values()
    return float(pit.azstats.uniformity_test(dim="step", method="pot_c")[0])


def test_arvizs_test_passes_the_true_chain_and_rejects_one_of_even_clusters():
    within = [0.04, 0.06, 0.1, 0.8, 0.7, 0.25, 0.05]
    params = {"assignment": [0] * 4 + [1] * 3, "transition": [[0.8, 0.2], [0.3, 0.7]]}
    true = sz.BlockMarkovChain(2, degree_corrected=True)
    data = true.simulate(params | {"within": within}, 600, seed=0)
    p_values = []
    for model in (true, sz.BlockMarkovChain(1)):
        fit = sz.fit(model, data, seed=1)
        posterior = sz.sample(fit, 100, tune=10, chains=2, seed=1, progress=False)
        p_values.append(uniformity(sz.predictive(fit, posterior, leave_one_out=True, seed=1)))
    assert p_values[0] > 0.05
    assert p_values[1] < 1e-6


def test_the_pit_shows_counts_that_are_too_spread_for_a_poisson():
    model = sz.HMM(2, emissions.NegativeBinomial())
    params = STICKY | {"mean": [3.0, 25.0], "shape": [2.0, 4.0]}
    data = model.simulate(params, 400, seed=0)
    wrong = known(sz.HMM(2, emissions.Poisson()), STICKY | {"rate": [3.0, 25.0]}, data, max_iter=20)
    drawn = left_out(known(model, params, data), 100)
    assert uniformity(drawn) > 0.05
    assert uniformity(left_out(wrong, 100)) < 1e-6
    assert az.plot_loo_pit(drawn).viz["figure"].item().axes


@pytest.fixture(scope="module")
def symbols():
    data = sz.CategoricalHMM(2).simulate(examples.STICKY, 300, seed=0)
    return known(sz.CategoricalHMM(2), examples.STICKY, data)


def test_enough_draws_are_taken_for_the_steps_and_no_more_steps_than_they_serve(
    symbols, monkeypatch
):
    def sizes(n_draws):
        drawn = sz.predictive(symbols, at_estimate(symbols, n_draws), 30, leave_one_out=True)
        return drawn["posterior_predictive"]["symbols"].shape[1:]

    assert sizes(100) == (60, 300)
    with pytest.warns(sz.SeqzooWarning, match="Sample at least 60 draws"):
        assert sizes(40) == (40, 300)
    monkeypatch.setattr(loo_pit, "_MAX_DRAWS_UNASKED", 10)
    with pytest.warns(sz.SeqzooWarning, match="150 of the 300 steps"):
        assert sizes(100) == (30, 150)


@pytest.mark.parametrize(
    ("n_draws", "options", "message"),
    [
        (None, {}, "needs the result of seqzoo.sample"),
        (10, {}, "at least 25 draws"),
        (60, {"data": [0, 1]}, "leave out data="),
        (60, {"scale": "logit"}, "scale must be"),
        (60, {"scale": "data", "leave_one_out": False}, "scale is for leave_one_out"),
    ],
)
def test_what_has_no_loo_pit_is_refused(symbols, n_draws, options, message):
    draws = n_draws and at_estimate(symbols, n_draws)
    with pytest.raises(ValueError, match=message):
        sz.predictive(symbols, draws, **{"leave_one_out": True} | options)


@pytest.fixture(scope="module")
def one_cluster():
    """Sixty steps among three symbols of mixed types, at times with a zone."""
    times = pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Rome")
    cells = [1, "a", 2.5]
    steps = pd.Series([cells[k] for k in np.random.default_rng(0).integers(3, size=60)], times)
    fit = sz.fit(sz.BlockMarkovChain(1), steps, seed=1)
    return fit, sz.sample(fit, 50, tune=0, chains=2, seed=2**80, progress=False)


def test_one_cluster_scores_each_step_by_the_size_of_the_alphabet(one_cluster):
    fit, posterior = one_cluster
    score = az.loo(posterior, pointwise=True)
    assert score.elpd == pytest.approx(-59 * np.log(3))
    assert abs(score.p) < 1e-6
    assert (score.pareto_k < 0.3).all()
    ahead = sz.leave_future_out(fit, 50, start=50, tune=0, seed=1, progress=False)
    assert ahead.elpd == pytest.approx(-10 * np.log(3))


def test_arviz_power_scales_labels_that_never_change(one_cluster):
    _, posterior = one_cluster
    assert az.psense_summary(posterior).index.size


def test_terms_of_few_values_are_scored_and_others_stay_as_they_are():
    rng = np.random.default_rng(0)
    columns = [
        np.zeros(400),
        np.full(400, -3e6),
        np.where(rng.random(400) < 0.5, -2.0, -1.0),
        np.where(rng.random(400) < 0.02, -2.0, -1.0),
        rng.normal(-1, 0.1, 400),
    ]
    exact = np.transpose(columns).reshape(2, 200, 5)
    terms = break_ties(exact.copy())
    assert (terms[..., 4] == exact[..., 4]).all()
    assert_allclose(terms, exact, rtol=1e-9, atol=1e-9)
    score = az.loo(az.from_dict({"log_likelihood": {"y": terms}}), reff=1.0, pointwise=True)
    harmonic_means = np.log(400) - special.logsumexp(-exact, axis=(0, 1))
    assert_allclose(score.elpd_i, harmonic_means, atol=0.01)
    assert not score.warning


def through_netcdf(tree, folder):
    tree.to_netcdf(folder / "result.nc")
    again = xr.load_datatree(folder / "result.nc")
    xr.testing.assert_equal(again, tree)
    return again


def test_results_with_zoned_times_and_odd_symbols_come_back_from_netcdf(one_cluster, tmp_path):
    fit, posterior = one_cluster
    through_netcdf(sz.predictive(fit, posterior, 3, seed=1), tmp_path)
    through_netcdf(sz.predictive(fit, posterior, leave_one_out=True, seed=1), tmp_path)
    replicates = through_netcdf(sz.bootstrap(fit, 3, seed=2**80), tmp_path)
    again = through_netcdf(posterior, tmp_path)
    steps = again["log_likelihood"]["step"]
    assert steps[0] == np.datetime64("2024-03-30T00:00")  # One o'clock in Rome.
    assert steps.attrs["time_zone"] == "Europe/Rome"
    assert int(again["posterior"].attrs["seed"]) == 2**80
    assert len(sz.summary(fit, bootstrap=replicates, posterior=again)) == 1
    draw = again["posterior"].to_dataset().isel(chain=0, draw=0, drop=True)
    for data in (fit.data, fit.data.transitions):
        assert fit.model.log_likelihood(draw, data) == pytest.approx(-59 * np.log(3))


DAYS = pd.date_range("2024-03-30", periods=2)
LABELS = [
    (DAYS.to_period("D"), ["2024-03-30", "2024-03-31"]),
    (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    (pd.CategoricalIndex([20, 10]), [20, 10]),
    (pd.Index([3, 4], "Int64"), [3, 4]),
    (pd.Index([1, "1"]), ["1", "'1'"]),
    (pd.Index([2**70, 1]), [str(2**70), "1"]),
    (pd.Index([datetime.date(1500, 1, 1), None]), ["1500-01-01", "nan"]),
    (pd.Index(["a\0", "é"]), ["a\ufffd", "é"]),
]


def test_labels_of_any_type_are_written(tmp_path):
    def group(index):
        table = pd.DataFrame(np.eye(2), index, pd.RangeIndex(2, name="state"))
        return membership_group(table, "step").assign_attrs(flag=True, nothing=None, big=2**64)

    nested = pd.MultiIndex.from_arrays(
        [DAYS.tz_localize("UTC"), [1, "a"], [5, 5]], names=["local time", "probability", "state"]
    )
    groups = {str(i): group(index) for i, (index, _) in enumerate(LABELS)}
    tree = for_arviz(xr.DataTree.from_dict(groups | {"nested": group(nested)}))
    again = through_netcdf(tree, tmp_path)
    for i, (_, expected) in enumerate(LABELS):
        assert again[str(i)]["step"].values.tolist() == expected
    assert list(again["nested"].data_vars) == ["probability"]
    assert again["nested"]["local_time"].attrs == {"time_zone": "UTC"}
    assert again["nested"].attrs == {"flag": 1, "big": str(2**64)}
