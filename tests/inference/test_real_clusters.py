"""Modal clusters that noise, ties or skew would invent, and real ones that must stay."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks import blocks_designs as designs
from seqzoo.models.blocks import chance_gain
from seqzoo.models.blocks.unimodality import valley_p_value
from tests.saving import reloaded

QUICK = {"seed": 1, "n_starts": 4, "tol": 1e-6}
ANY_WARNING = pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")


def supports(fit, clusters=None):
    return sz.stability(clusters or fit, sz.bootstrap(fit, 5, seed=1, tol=1e-5)).clusters


def on_a_line(shares, means, sds, n_rows=4000):
    """Give a fit that holds the true parameters of a mixture in one column."""
    params = {
        "initial": shares,
        "mean_0": np.reshape(means, (-1, 1)),
        "covariance_0": np.square(sds).reshape(-1, 1, 1),
    }
    model = sz.VariableBlockHMM([[0]], len(shares))
    return sz.fit(model, model.simulate(params, n_rows, seed=0), init=params, max_iter=0)


@ANY_WARNING
@pytest.mark.parametrize("blocks", [[[0, 1]], [[0], [1]]])
def test_clusters_of_uniform_points_recur_but_have_no_support(blocks):
    values = np.random.default_rng(0).random((3000, 2))
    table = supports(sz.fit(sz.VariableBlockHMM(blocks, 6), values, **QUICK))
    assert (table["recurrence"] == 1).sum() >= 4
    assert table["support"].max() < 0.8


@ANY_WARNING
def test_each_population_keeps_one_supported_cluster_however_it_is_split():
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1], [2000, 40])
    values = np.vstack([rng.random((2000, 2)), rng.normal([2, 0.5], 0.1, (40, 2))])
    fit = sz.fit(sz.VariableBlockHMM([[0, 1]], 6), values, **QUICK)
    table = supports(fit)
    population = pd.crosstab(fit.predict(), truth).idxmax(axis=1)
    assert len(table) > 3
    assert population[table["p_value"] < 0.01].tolist() == [0, 1]


def test_a_lone_cluster_has_no_valley_to_support():
    table = supports(on_a_line([1.0], [0], [1], n_rows=100))
    assert table["recurrence"].tolist() == [1]
    assert table[["support", "p_value"]].isna().all(axis=None)


def p_value(values, groups, weights=None, least_sd=0.0):
    data = sz.Points(values.reshape(len(values), -1), weights=weights)
    columns = np.arange(len(data.columns))
    first, second = np.flatnonzero(groups == 0), np.flatnonzero(groups == 1)
    least_sds = np.full(len(columns), least_sd)
    return valley_p_value(data, first, second, columns=columns, least_sds=least_sds)


def test_a_third_group_between_two_others_is_no_valley():
    values = np.random.default_rng(0).uniform(0, 3, 900)
    groups = np.array([0, 2, 1])[values.astype(int)]
    assert p_value(values, groups) > 0.1
    assert p_value(values[groups < 2], groups[groups < 2]) < 1e-20


def test_the_gap_in_a_grid_is_no_valley():
    values = np.random.default_rng(0).poisson(0.5, 3000).astype(float)
    assert p_value(values, values > 0, least_sd=0.5) > 0.1
    assert p_value(values, values > 0) < 1e-20


def test_the_valley_test_takes_whole_weights_as_repeats():
    rng = np.random.default_rng(0)
    groups, weights = rng.integers(2, size=100), rng.integers(1, 4, 100)
    values = rng.normal(size=(100, 2)) + 3 * groups[:, None]
    repeated = p_value(values.repeat(weights, axis=0), groups.repeat(weights))
    assert repeated < 0.01
    assert p_value(values, groups, weights) == pytest.approx(repeated)


def test_modes_merge_at_the_separability_that_a_fine_grid_gives():
    shares, means, sds = [0.8, 0.2], [0, 2.6], [1, 0.4]
    grid = np.linspace(0, 2.7, 20_000)
    density = stats.norm.pdf(grid[:, None], means, sds) @ shares
    expected = 1 - density[grid < 2.4].min() / density[grid > 2.4].max()
    fit = on_a_line(shares, means, sds)
    assert sz.modal_clusters(fit, separability=expected - 0.01).n_clusters == 2
    merged = sz.modal_clusters(fit, separability=expected + 0.01)
    assert_allclose(merged.modes, [[0]], atol=1e-3)


def test_a_ridgeline_bends_round_the_low_ground_between_two_arms():
    """The arms of an L meet at its corner, where each has the density 0.5 N(2; 0, 1) / 0.1."""
    params = {
        "initial": [0.5, 0.5],
        "mean_0": [[2, 0], [0, 2]],
        "covariance_0": [np.diag([1, 0.01]), np.diag([0.01, 1])],
    }
    model = sz.VariableBlockHMM([[0, 1]], 2)
    fit = sz.fit(model, model.simulate(params, 500, seed=0), init=params, max_iter=0)
    assert sz.modal_clusters(fit, separability=0.95).n_clusters == 1
    assert sz.modal_clusters(fit, separability=0.5).n_clusters == 2


def test_a_small_mode_does_not_bridge_two_large_ones():
    fit = on_a_line([0.5, 0.02, 0.48], [0, 3.5, 7], [1, 0.6, 1])
    assert fit.predict().nunique() == 3
    assert sz.modal_clusters(fit, separability=0.5).n_clusters == 2


@pytest.mark.filterwarnings("ignore:.*is empty")
def test_merged_modes_serve_new_rows_probabilities_and_saving():
    fit = on_a_line([0.4, 0.3, 0.29, 0.01], [0, 2.8, 12, 20], [1, 1, 1, 1])
    values = fit.data.values
    clusters = reloaded(sz.modal_clusters(fit, separability=0.5, min_size=100))
    assert fit.predict().nunique() == 4
    assert_array_equal(clusters.labels, values[:, 0] > 7.3)
    assert_array_equal(clusters.predict(values[::7]), clusters.labels[::7])
    assert_array_equal(clusters.predict_proba().idxmax(axis=1), clusters.labels)
    assert (supports(fit, clusters)["support"] > 0.99).all()

    seen = values[(values[:, 0] < 0.5) | (values[:, 0] > 16)]
    partial = sz.fit(fit.model, seen, init=fit.params, max_iter=0)
    assert fit.model.viterbi(fit.params, seen)[0].nunique() == 2
    labels = sz.modal_clusters(partial, separability=0.5).predict([[3.0], [12.0], [20.0]])
    assert labels.tolist() == [0, 2, 1]


@ANY_WARNING
def test_a_skewed_population_is_one_cluster_once_its_modes_are_merged():
    values, truth = designs.skewed(np.random.default_rng(3))
    fit = sz.fit(sz.VariableBlockHMM(designs.halves(6), 8), values, **QUICK)
    assert adjusted_rand_score(truth, fit.predict()) < 0.6
    assert adjusted_rand_score(truth, sz.modal_clusters(fit, separability=0.5).labels) > 0.95


@pytest.mark.parametrize("design", [designs.clipped, designs.counts, designs.log_counts])
def test_values_piled_on_zero_or_on_a_grid_do_not_split_a_population(design):
    values, truth = design(np.random.default_rng(1))
    blocks = designs.halves(values.shape[1])
    with pytest.warns(sz.SeqzooWarning) as caught:
        fit = sz.fit(sz.VariableBlockHMM(blocks, 6), values, **QUICK)
    assert any("where many rows are tied" in str(warning.message) for warning in caught)
    assert adjusted_rand_score(truth, fit.predict()) > 0.95
    assert fit.predict().equals(sz.modal_clusters(fit).labels)


@ANY_WARNING
def test_without_a_resolution_states_collapse_as_in_the_paper():
    values, truth = designs.clipped(np.random.default_rng(1))
    fit = sz.fit(sz.VariableBlockHMM(designs.halves(4), 6, resolution=0), values, **QUICK)
    assert adjusted_rand_score(truth, fit.predict()) < 0.7


@ANY_WARNING
def test_the_density_on_a_grid_is_a_probability():
    values = 0.25 * np.random.default_rng(0).poisson(0.7, (2000, 1))
    fit = sz.fit(sz.VariableBlockHMM([[0]], 4), values, **QUICK)
    densities = np.exp(fit.score_samples(0.25 * np.arange(-20, 40.0)[:, None]))
    assert 0.25 * densities.sum() == pytest.approx(1, abs=0.015)


def test_only_ties_give_a_column_a_resolution():
    rng = np.random.default_rng(0)
    smooth = rng.normal(size=2000)
    far_apart = rng.integers(4, size=2000) + 50 * (smooth > 0)
    values = np.column_stack([smooth, smooth.round(1), far_apart])
    model = sz.VariableBlockHMM([[0], [1], [2]], 1)
    assert_allclose(2 * model.least_sds(sz.Points(values)), [0, 0.1, 1])
    weighted = sz.Points(values, weights=rng.integers(5, 40, 2000))
    assert_allclose(2 * model.least_sds(weighted), [0, 0.1, 1])


@pytest.mark.parametrize(("n", "d", "full"), [(5, 2, True), (9, 5, True), (4, 3, False)])
def test_the_penalty_is_the_chance_gain_that_simulation_gives(n, d, full):
    rows = np.random.default_rng(0).normal(size=(40_000, n, d))
    centred = rows - rows.mean(axis=1, keepdims=True)
    covariances = centred.mT @ centred / n * (1 if full else np.eye(d))
    fitted = -n / 2 * (np.linalg.slogdet(covariances).logabsdet + d)
    gain = (fitted + (rows**2).sum(axis=(1, 2)) / 2).mean()
    n_parameters = d + (d * (d + 1) / 2 if full else d)
    found = chance_gain.excess(
        np.array([n, 1e6]), n_variables=np.array([d, d]), full=full, min_variance=1e-3
    )
    assert_allclose(found, [gain - n_parameters / 2, 0], rtol=0.04, atol=1e-3)


@ANY_WARNING
def test_without_the_penalty_states_on_a_few_rows_win():
    values = np.random.default_rng(0).normal(size=(200, 4))
    plain, penalised = (
        sz.fit(sz.VariableBlockHMM([range(4)], 4, penalty=weight), values, seed=1)
        for weight in (0, 1)
    )
    assert plain.log_likelihood == pytest.approx(plain.starts["log_likelihood"].max())
    assert plain.log_likelihood > penalised.log_likelihood
    assert plain.params["initial"].min() < 6.5 / 200 < penalised.params["initial"].min()


@pytest.mark.parametrize("name", ["resolution", "penalty"])
def test_a_negative_setting_is_refused(name):
    with pytest.raises(ValueError, match=name):
        sz.VariableBlockHMM([[0]], 2, **{name: -1})


@pytest.mark.parametrize("separability", [-0.1, 1, "half"])
def test_a_separability_that_is_no_share_is_refused(separability):
    with pytest.raises(ValueError, match="separability"):
        sz.modal_clusters(on_a_line([1.0], [0], [1], n_rows=20), separability=separability)
