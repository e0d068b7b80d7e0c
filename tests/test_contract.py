"""What every generative model promises. A new model adds one row to ``CASES``."""

import dataclasses
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import seqzoo as sz
from seqzoo.inference import nuts
from seqzoo.inference.information import free_moves
from seqzoo.inference.relabelling import Reference
from tests import examples
from tests.graphs import UNCOMPILED, log_density_at
from tests.saving import assert_same


def toroidal():
    """Series of 1, 2 and 500 steps and one that is all missing, with a mean direction near pi."""
    table = examples.buoy_table(examples.THREE_REGIMES, 508)
    table.loc[503:, ["wind", "wave"]] = table.loc[20:25, "wave"] = np.nan
    series = np.repeat(list("abcd"), [1, 2, 500, 5])
    return sz.ToroidalHSMM(3, max_dwell=32), examples.angles_of(table, series=series)


def awkward_sequences(model, params, **options):
    """Sequences of 1, 2 and 500 steps among others, one all missing, and one with a gap."""
    rows = examples.letters(model.simulate(params, [1, 2, 500, 4, *[25] * 146], seed=0, **options))
    rows[3], rows[4][7] = [None] * 4, None
    return model, sz.Sequences(rows, **options)


def categorical():
    return awkward_sequences(sz.CategoricalHMM(2), examples.STICKY)


def mixture():
    coefficients = [[0, -0.5], [0, 1.0]]
    params = examples.mixture_of(examples.STICKY, examples.RESTLESS, coefficients=coefficients)
    age = {"age": np.random.default_rng(0).normal(size=150)}
    return awkward_sequences(sz.HMMMixture([2, 2]), params, covariates=age)


def blocks():
    model = sz.VariableBlockHMM([["c", "a"], ["b"]], [2, 3])
    table = model.simulate(examples.TWO_BLOCKS, 500, seed=0).to_frame()
    return model, sz.Points(table[["a", "b", "c"]], weights=np.arange(500) > 9)


def chain():
    """Twelve symbols, one of them too rare to place with certainty."""
    model = sz.BlockMarkovChain(2, degree_corrected=True)
    within = np.r_[np.full(7, 0.998 / 7), 0.002, np.full(4, 0.25)]
    params = {"assignment": [0] * 8 + [1] * 4, "transition": [[0.7, 0.3], [0.3, 0.7]]}
    return awkward_sequences(model, params | {"within": within})


def channels():
    """The same awkward series, of a switching autoregression beside counts with extra zeros."""
    level = sz.emissions.Normal(lags=1, shared=["sd"])
    model = sz.HMM(
        2, {"level": level, "n": sz.emissions.Poisson(zero_mass=True)}, sz.dynamics.Markov("~ x")
    )
    params = {
        "initial": [0.5, 0.5],
        "transition_coef": [[[0, 0], [-2.5, 0.5]], [[-2, -0.5], [0, 0]]],
        "level_mean_coef": [[1.0, 0.5], [-1.0, 0.3]],
        "level_sd": 1.0,
        "n_rate": [3.0, 8.0],
        "n_zero_mass": [0.3, 0.15],
    }
    covariates = {"x": np.random.default_rng(0).normal(size=508)}
    table = model.simulate(params, [2, 3, 498, 5], covariates=covariates, seed=0).to_frame()
    table.loc[503:] = table.loc[20:25, "n"] = np.nan
    series = np.repeat(list("abcd"), [2, 3, 498, 5])
    return model, sz.TimeSeries(table, covariates=covariates, series=series)


# Each gives a model, and awkward data from it.
CASES = [toroidal, categorical, mixture, blocks, chain, channels]


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    return sz.fit(*request.param(), seed=1)


@pytest.fixture(scope="module")
def replicates(fit):
    return sz.bootstrap(fit, 60, seed=1)


@pytest.fixture(scope="module")
def posterior(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R-hat|The effective", sz.SeqzooWarning)
        return sz.sample(fit, 300, tune=300, chains=2, seed=1, progress=False)


def one_draw(group):
    return group.to_dataset().isel(chain=0, draw=7, drop=True)


def test_arviz_gives_each_mean_its_own_label(fit, posterior):
    ours = sz.summary(fit, posterior=posterior)["posterior_mean"]
    theirs = az.summary(posterior, kind="stats", round_to="none")["mean"]
    assert_allclose(theirs[ours.index], ours)


def test_fit_climbs_to_the_likelihood_that_it_reports(fit):
    assert fit.converged
    assert np.diff(fit.trace).min() > -1e-6
    assert fit.model.log_likelihood(fit.params, fit.data) == pytest.approx(fit.log_likelihood)


# The free parameters and the observations of each case, counted by hand.
SIZES = {
    # Starts, switches, three hazard terms and five of the emission; five rows have no angle.
    sz.ToroidalHSMM: (2 + 3 + 3 * 3 + 3 * 5, 508 - 5),
    # Starts, moves, levels with one sd, and counts; three rows supply lags, and five are empty.
    sz.HMM: (1 + 4 + 5 + 4, 508 - 3 - 5),
    # 4,157 cells, of which five are missing.
    sz.CategoricalHMM: (1 + 2 + 4, 4152),
    sz.HMMMixture: (2 + 2 * 7, 4152),
    # Transitions, then the Gaussians of each block; ten rows have no weight.
    sz.VariableBlockHMM: (1 + 2 * 2 + 2 * 5 + 3 * 2, 490),
    # 149 sequences with a first symbol that is given, and one more after the gap.
    sz.BlockMarkovChain: (2 + 10, 4152 - 149 - 1),
}


def entropy_of_labels(fit):
    """The entropy that the ICL adds, from other output than the fit's own evaluation."""
    if isinstance(fit.model, sz.BlockMarkovChain):
        return 12 * stats.entropy(fit.predict().value_counts())
    if not isinstance(fit.model, sz.VariableBlockHMM):
        return stats.entropy(fit.predict_proba(), axis=1).sum()
    params, rows = fit.arrays(), fit.data.to_frame()[10:]
    densities = []
    for t, block in enumerate(fit.model.blocks):
        gaussians = map(stats.multivariate_normal, params[f"mean_{t}"], params[f"covariance_{t}"])
        densities.append([gaussian.pdf(rows[list(block)]) for gaussian in gaussians])
    joint = np.einsum("j,jk,jn,kn->njk", params["initial"], params["transition_1"], *densities)
    return sum(stats.entropy(joint.sum(axis=other), axis=1).sum() for other in (1, 2))


def cost_of_partition(fit):
    """Twelve symbols have 11 pairs of sizes, and either cluster may be called the first."""
    if not isinstance(fit.model, sz.BlockMarkovChain):
        return 0
    return np.log(11 * math.comb(12, fit.predict().sum()) / 2)


def test_criteria_follow_from_counts_made_by_hand(fit):
    n_parameters, n_observations = SIZES[type(fit.model)]
    assert fit.n_parameters == n_parameters
    bic = n_parameters * np.log(n_observations) - 2 * fit.log_likelihood
    assert fit.bic == pytest.approx(bic + 2 * cost_of_partition(fit), abs=1e-6)
    assert fit.icl == pytest.approx(bic + 2 * entropy_of_labels(fit), abs=1e-6)


def test_an_m_step_depends_only_on_its_arguments(fit):
    steps = fit.model.em_steps(fit.data)
    first, second = (steps.start(np.random.default_rng(seed)) for seed in (1, 2))
    _, statistics = steps.e_step(first)
    expected = steps.m_step(first, statistics), steps.penalty(statistics)
    steps.e_step(second)
    assert_same((steps.m_step(first, statistics), steps.penalty(statistics)), expected)


def test_the_gradient_is_the_slope_of_the_log_likelihood(fit):
    """Along every free direction, at a point that is not the maximum."""
    model, data = fit.model, fit.data
    steps, layout = model.em_steps(data), model.layout(data)
    start = model.interior(steps.start(np.random.default_rng(0)), data)
    params = examples.known(model, start, data, max_iter=1).arrays()
    gradient = steps.gradient(params, steps.e_step(params)[1])
    computed, slopes = [], []
    for name, direction, step in free_moves(layout, layout.continuous, steps, params, gradient):
        above, below = (params | {name: params[name] + h * direction} for h in (step, -step))
        rise = (
            model.evaluate(above, data).log_likelihood - model.evaluate(below, data).log_likelihood
        )
        slopes.append(rise / (2 * step))
        computed.append(np.nansum(gradient[name] * direction))
    assert len(slopes) > 0.8 * fit.n_parameters
    assert_allclose(computed, slopes, rtol=1e-4, atol=1e-3)


def test_plain_em_gains_nothing_more_from_the_estimate(fit):
    further = sz.fit(fit.model, fit.data, init=fit.params, max_iter=200, tol=0)
    assert further.log_likelihood - fit.log_likelihood < 1e-5


def test_wald_errors_agree_with_the_bootstrap(fit, replicates):
    table = sz.summary(fit, bootstrap=replicates, wald=True)
    assert fit.undetermined == ()
    free = table[table["wald_se"] > 0]
    assert len(free) > 0.8 * fit.n_parameters
    assert 0.85 < (free["bootstrap_sd"] / free["wald_se"]).median() < 1.18
    assert free["em"].between(free["wald_lower"], free["wald_upper"]).all()


def test_results_are_immutable_and_can_be_sent_to_a_worker(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False
    with pytest.raises(ValueError, match="read-only"):
        next(iter(fit.params.values())).values[...] = 0
    assert pickle.loads(pickle.dumps(fit)).predict().equals(fit.predict())


def test_predictions_are_labelled_probabilities(fit):
    labels, probabilities = fit.predict(), fit.predict_proba()
    assert labels.index.equals(probabilities.index)
    assert_allclose(probabilities.sum(axis=1), 1)
    assert (labels == probabilities.idxmax(axis=1)).mean() > 0.9
    assert fit.predict(fit.data).equals(labels)


def test_a_seed_gives_the_same_results_on_any_number_of_workers(fit, replicates):
    with ThreadPoolExecutor(1) as alone:
        again = sz.fit(fit.model, fit.data, seed=1, executor=alone)
        fewer = sz.bootstrap(fit, 5, seed=1, executor=alone)
    xr.testing.assert_identical(again.params, fit.params)
    for group in set(fewer.children) - {"membership"}:  # That one is a mean over all draws.
        xr.testing.assert_equal(fewer[group], replicates[group].isel(draw=slice(5)))


def test_another_seed_gives_the_same_labels(fit):
    assert (sz.fit(fit.model, fit.data, seed=2).predict() == fit.predict()).mean() > 0.99


def test_relabelling_undoes_a_permutation(fit):
    reference = Reference.at(fit.model, fit.arrays(), fit.data)
    labellings = reference.evaluation.memberships
    orders = {
        name: np.roll(np.arange(len(labels.totals.sizes)), 1) for name, labels in labellings.items()
    }
    shuffled = fit.model.permute(fit.arrays(), orders, reference.layout)
    assert fit.model.log_likelihood(shuffled, fit.data) == pytest.approx(fit.log_likelihood)
    for name, value in reference.align(shuffled).params.items():
        assert_allclose(value, fit.params[name], atol=1e-12)


def test_the_three_results_share_names_and_axes(fit, replicates, posterior):
    for group in (replicates["bootstrap"], posterior["posterior"]):
        draw = one_draw(group)
        assert {n: v.dims for n, v in draw.items()} == {n: v.dims for n, v in fit.params.items()}
        assert all(list(draw.indexes[dim]) == list(at) for dim, at in fit.params.indexes.items())
    assert {"sample_stats", "log_likelihood", "observed_data"} <= set(posterior.children)


def test_the_three_results_agree(fit, replicates, posterior):
    table = sz.summary(fit, bootstrap=replicates, posterior=posterior)
    assert list(table) == [
        "em",
        *(f"bootstrap_{name}" for name in ("sd", "lower", "upper")),
        *(f"posterior_{name}" for name in ("mean", "sd", "lower", "upper")),
        *("r_hat", "ess_bulk"),
    ]
    free = table[table["posterior_sd"] > 0]
    assert ((free["posterior_mean"] - free["em"]).abs() < 2.5 * free["posterior_sd"]).all()
    assert 0.75 < (free["bootstrap_sd"] / free["posterior_sd"]).median() < 1.33
    assert free["r_hat"].max() < 1.05


def test_posterior_memberships_are_near_the_plug_in_ones(fit, posterior):
    if isinstance(fit.model, sz.VariableBlockHMM):
        stability = sz.stability(fit, posterior.isel(draw=slice(50), missing_dims="ignore"))
        assert 0.98 < stability.rows.mean() < 1
        return
    averaged = posterior["membership"]["probability"]
    assert_allclose(averaged.sum(axis=1), 1)
    assert 0 < np.abs(averaged.to_numpy() - fit.predict_proba().to_numpy()).mean() < 0.02


def test_the_graph_and_the_log_likelihood_group_hold_the_models_likelihood(fit, posterior):
    draw, name = one_draw(posterior["posterior"]), fit.model.observed_name
    expected = fit.model.log_likelihood(draw, fit.data)
    assert one_draw(posterior["log_likelihood"])[name].sum() == pytest.approx(expected)
    xr.testing.assert_allclose(
        sz.log_likelihood(fit, posterior), posterior["log_likelihood"].to_dataset()
    )
    params = fit.model.read_params(draw, fit.data)
    assert log_density_at(fit.model.to_pymc(fit.data), params, name) == pytest.approx(expected)


def test_arviz_and_pymc_take_the_posterior_as_it_is(fit, posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Fixed entries have no R-hat.
        table = az.summary(posterior, var_names=fit.model.layout(fit.data).continuous)
    assert len(table) == len(sz.summary(fit))
    assert az.plot_trace(posterior, var_names=list(fit.params)[-1:]).viz["figure"].item().axes
    predictive = pm.sample_posterior_predictive(
        posterior.isel(draw=slice(2), missing_dims="ignore"),
        fit.model.to_pymc(fit.data),
        random_seed=1,
        progressbar=False,
        compile_kwargs={"mode": UNCOMPILED},
    )
    name = fit.model.observed_name
    assert (
        predictive["posterior_predictive"][name].shape[2:] == posterior["observed_data"][name].shape
    )


def test_intervals_figure_draws_all_three(fit, replicates, posterior):
    figure = sz.plots.intervals(fit, bootstrap=replicates, posterior=posterior)
    figure.canvas.draw()
    assert len(figure.legends[0].texts) == 3


def test_a_true_model_passes_its_checks_and_its_prior_expects_other_data(fit, posterior):
    check = sz.check(fit, posterior, 100, seed=1)
    assert check.table["p_value"].min() > 0.05
    prior = sz.check(fit, sz.sample_prior(fit, 30, seed=1), 30, seed=1)
    widths = [
        [float((band["upper"] - band["lower"]).sum()) for band in result.statistics.values()]
        for result in (prior, check)
    ]
    assert np.divide(*widths).max() > 2
    assert len(sz.plots.checks(check).axes) >= len(check.table)


def test_predictive_draws_line_up_with_the_observed_data(fit, posterior):
    drawn, name = sz.predictive(fit, posterior, 40, seed=1), fit.model.observed_name
    observed, values = drawn["observed_data"][name], drawn["posterior_predictive"][name][0]
    whole = posterior["observed_data"][name].to_numpy()
    assert_allclose(observed, whole[whole >= 0] if name == "symbols" else whole)
    assert (values.isnull() == observed.isnull()).all()
    means = values.mean(observed.dims)
    assert abs(observed.mean() - means.mean()) < 3 * means.std()


@pytest.mark.filterwarnings("ignore:With 100 draws")
def test_the_loo_pit_of_a_true_model_is_uniform(fit, posterior):
    few = posterior.isel(draw=slice(50), missing_dims="ignore")
    drawn = sz.predictive(fit, few, leave_one_out=True, seed=1)
    pit = az.loo_pit(drawn.isel(step=slice(500), row=slice(300), missing_dims="ignore"))
    for name, values in pit.items():
        assert drawn["posterior_predictive"][name].dims == drawn["log_likelihood"][name].dims
        assert stats.kstest(values, "uniform").pvalue > 0.01


def test_the_samplers_figures_are_drawn(fit, posterior):
    assert len(sz.plots.ranks(posterior).axes) == 8
    if isinstance(fit.model, sz.BlockMarkovChain):
        with pytest.raises(ValueError, match="sampled by Gibbs"):
            sz.plots.energy(posterior)
    else:
        points = sz.plots.energy(posterior).axes[1].collections[0].get_offsets()
        assert_allclose(points[:, 0], posterior["sample_stats"]["energy"].azstats.bfmi())


def test_residuals_of_a_true_model_are_independent_normals(fit):
    params, rng = fit.arrays(), np.random.default_rng(0)
    tables = [
        sz.residuals(fit, data=fit.model.replicate(params, fit.data, rng), seed=rng)
        for _ in range(8)
    ]
    values = pd.concat(tables, ignore_index=True)
    for name, column in values.items():
        assert stats.kstest(column.dropna(), "norm").pvalue > 0.005
        assert abs(column.autocorr()) < 0.05
        assert (values.drop(columns=name).corrwith(column).abs() < 0.05).all()
    assert len(sz.plots.residuals(fit).axes) >= values.shape[1]


def test_decoded_paths_have_the_frequencies_of_the_averaged_probabilities(fit, replicates):
    decoding = sz.decode(fit, replicates, 120, seed=1)
    assert decoding.plug_in.equals(fit.predict_proba())
    shares = np.transpose([(decoding.paths == k).mean(axis=1) for k in decoding.plug_in])
    assert_allclose(shares, decoding.probabilities, atol=0.2)
    assert 0 < np.abs(decoding.probabilities - decoding.plug_in).to_numpy().mean() < 0.03


def test_derived_quantities_lie_within_both_intervals(fit, replicates, posterior):
    few = posterior.isel(draw=slice(60), missing_dims="ignore")
    table = sz.derived(fit, bootstrap=replicates, posterior=few, ci_prob=0.99)
    for method in ("bootstrap", "posterior"):
        assert table["em"].between(table[f"{method}_lower"], table[f"{method}_upper"]).all()
    assert 0.7 < (table["bootstrap_sd"] / table["posterior_sd"]).median() < 1.4


def test_the_verdict_on_plentiful_data_blames_only_the_first_step(fit, replicates, posterior):
    table = sz.verdict(fit, bootstrap=replicates, posterior=posterior).table
    doubted = table[table["symptom"] != "R-hat is high"]  # These chains are short.
    assert doubted.index.str.startswith(("initial", "within[h")).all()


def test_results_are_saved_whole_and_open_in_arviz(fit, replicates, posterior, tmp_path):
    results = {"fit": fit, "bootstrap": replicates, "posterior": posterior}
    sz.save(results, tmp_path / "all.nc")
    assert_same(results, again := sz.load(tmp_path / "all.nc"))
    assert again["fit"].predict().equals(fit.predict())
    opened = az.from_netcdf(tmp_path / "all.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The sequence of 500 steps is too influential.
        assert az.loo(opened).elpd == pytest.approx(az.loo(posterior).elpd, nan_ok=False)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_data_of_another_scale_and_length_get_their_own_priors_from_one_compiled_graph():
    """Under the first data's priors, the second's intercepts could not leave the region of zero."""
    model, data = channels()
    means = []
    for unit, n_steps in [(1.0, 500), (1e6, 499)]:
        table = (data.to_frame() * [unit, 1]).join(data.covariates.frame)[5:n_steps]
        draws = sz.sample(sz.fit(model, table, seed=1), 200, tune=200, chains=2, seed=1).posterior
        means.append(
            np.append(draws["level_mean_coef"][..., 0].mean(axis=(0, 1)), draws["level_sd"].mean())
            / unit
        )
    assert_allclose(*means, atol=0.04)
    assert sum(key[0] == model for key in nuts._cache) == 1
