import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import seqzoo as sz
from benchmarks.blocks_studies import best_f1
from seqzoo import cores
from seqzoo.datasets.blocks import large_data, two_blocks
from seqzoo.inference.diagnostics import chain_concerns
from seqzoo.models.blocks.coreset import coreset
from tests import shared
from tests.examples import TWO_BLOCKS, UNDETERMINED

MODEL = sz.VariableBlockHMM([["a", "b"], ["c"]], [2, 3])


@pytest.fixture(scope="module")
def table():
    return MODEL.simulate(TWO_BLOCKS, 1000, seed=0).to_frame()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["full", "diag"])
def test_one_block_retraces_scikit_learns_gaussian_mixture(table, kind):
    means, precisions = table[:3].to_numpy(), np.array([np.eye(3)] * 3)
    init = {"initial": np.ones(3) / 3, "mean_0": means, "covariance_0": precisions}
    fit = sz.fit(
        sz.VariableBlockHMM([range(3)], 3, covariance=kind), table, init=init, max_iter=8, tol=0
    )
    precisions = precisions if kind == "full" else np.ones((3, 3))
    start = {"weights_init": init["initial"], "means_init": means, "precisions_init": precisions}
    peer = GaussianMixture(3, covariance_type=kind, reg_covar=0, max_iter=8, tol=0, **start).fit(
        table
    )
    assert fit.bic == pytest.approx(peer.bic(table), abs=1e-7)
    assert_allclose(fit.params["mean_0"], peer.means_, atol=1e-9)


def test_the_default_fit_finds_the_three_rare_clusters_above_the_true_likelihood():
    model, truth = two_blocks()
    data = model.simulate(truth, 10_000, seed=0)
    fit, true = sz.fit(model, data, seed=0), sz.fit(model, data, init=truth, max_iter=0)
    assert true.predict().nunique() == 16
    assert fit.log_likelihood > true.log_likelihood + 100
    assert adjusted_rand_score(true.predict(), fit.predict()) >= 0.99
    assert best_f1(true.predict(), fit.predict()).tail(3).min() > 0.9


def test_large_memory_mapped_float32_data_gives_the_five_clusters_exactly(tmp_path):
    model, truth = large_data(seed=0)
    data, states = model.simulate(truth, 100_000, seed=0, return_states=True)
    np.save(tmp_path / "x.npy", data.values.astype(np.float32))
    fit = sz.fit(model, np.load(tmp_path / "x.npy", mmap_mode="r"), seed=1)
    assert adjusted_rand_score(states[1], fit.predict()) == 1
    assert fit.log_likelihood > model.log_likelihood(truth, fit.data)


def test_results_do_not_depend_on_the_number_of_cores(monkeypatch):
    data = MODEL.simulate(TWO_BLOCKS, 100_000, seed=0)
    fits = []
    for count in (1, 3):
        monkeypatch.setattr(cores, "count_cores", lambda count=count: count)
        fits.append(sz.fit(MODEL, data, init=TWO_BLOCKS, max_iter=3, tol=0).params)
    xr.testing.assert_identical(*fits)


def test_a_condensed_table_keeps_a_tiny_cluster_and_its_share():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200_000, 4))
    values[:40] += 12
    sample = coreset(sz.Points(values), np.arange(4), 2000, rng)
    rare = sample.index < 40
    assert rare.sum() > 10
    assert np.average(rare, weights=sample.weights) == pytest.approx(40 / 200_000, rel=0.5)


@UNDETERMINED
def test_a_cluster_with_fewer_rows_than_columns_is_found():
    table = pd.read_csv(shared.path("data/hdclust_sim3.csv.gz"))
    fit = sz.fit(
        sz.VariableBlockHMM([range(10), range(10, 40)], [3, 5]), table.drop(columns="label"), seed=1
    )
    assert adjusted_rand_score(table["label"], fit.predict()) == 1


def test_whole_weights_are_repeats(table):
    weights = np.random.default_rng(0).integers(0, 3, len(table))
    sets = sz.Points(table, weights=weights), table.loc[table.index.repeat(weights)]
    weighted, repeated = (sz.fit(MODEL, data, seed=1, tol=1e-13) for data in sets)
    xr.testing.assert_allclose(weighted.params, repeated.params, atol=1e-5)
    assert_allclose([weighted.bic, weighted.icl], [repeated.bic, repeated.icl], rtol=1e-7)
    assert sz.modal_clusters(weighted).sizes.equals(sz.modal_clusters(repeated).sizes)


def test_other_units_give_the_same_fit_rescaled(table):
    fit, other = (sz.fit(MODEL, t, seed=1) for t in (table, table * [1e5, 1e-5, 1] + [0, 0, 1e6]))
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    assert other.predict().equals(fit.predict())


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: t.assign(c=t["c"].clip(lower=0)),
        lambda t: t.assign(c=t["c"] > 3, a=t["a"].round()),
        lambda t: t.assign(c=t["a"]),
        lambda t: t.assign(a=t["a"].mask(t.index == 7, 1e6)),
        lambda t: t[:6],
        lambda t: pd.concat([t[:4]] * 50),
    ],
)
def test_ties_outliers_and_too_many_states_give_a_finite_fit(table, covariance, spoil):
    model = sz.VariableBlockHMM(MODEL.blocks, [4, 5], covariance=covariance)
    fit = sz.fit(model, spoil(table[:300]), seed=1, max_iter=100)
    assert (fit.starts["error"] == "").all()
    assert model.log_likelihood(fit.params, fit.data) == pytest.approx(fit.log_likelihood)
    assert np.isfinite(sz.modal_clusters(fit).modes).all(axis=None)
    assert_allclose(fit.predict_proba().sum(axis=1), 1)


@UNDETERMINED
def test_an_empty_state_is_named(table):
    init = TWO_BLOCKS | {"mean_1": [[0], [6], [900]]}
    with pytest.warns(sz.SeqzooWarning, match="state 2 of block 1 is empty"):
        assert np.isfinite(sz.fit(MODEL, table, init=init).params["mean_1"]).all()


def test_select_finds_the_numbers_of_states(table):
    models = [sz.VariableBlockHMM(MODEL.blocks, sizes) for sizes in [(2, 2), (2, 3), (3, 3)]]
    assert sz.select(models, table, seed=1).best.model == MODEL


@pytest.mark.parametrize("independent", [True, False])
def test_search_blocks_finds_the_structure_whatever_the_order_of_columns(independent):
    rng = np.random.default_rng(0)
    first = rng.integers(3, size=1500)
    second = rng.integers(3, size=1500) if independent else first
    centres = np.array([[0, 0], [6, 6], [-6, 5]])
    values = np.hstack([centres[first], -centres[second]]) + rng.normal(size=(1500, 4))
    table = pd.DataFrame(
        values + 0.8 * rng.normal(size=(1500, 1)) * (not independent), columns=list("adbc")
    )
    selection = sz.search_blocks(
        table[list("abcd")], seed=1, n_states=3, orderings=[list("cadb"), [3, 2, 1, 0]]
    )
    found = {frozenset(block) for block in selection.best.model.blocks}
    assert found == set(map(frozenset, ["ad", "bc"] if independent else ["abcd"]))
    assert list(sz.modal_clusters(selection.best).modes) == list("abcd")
    assert sz.plots.search_path(selection).axes[0].has_data()


def ring_blocks(rng, n_blocks, n_variables, correlation):
    """Give blocks of three states, each of which mostly repeats that of the block before."""
    states, blocks = rng.integers(3, size=900), []
    for _ in range(n_blocks):
        phases = rng.uniform(0, 1) + np.arange(n_variables) * np.pi / n_variables
        centres = 3.5 * np.cos(2 * np.pi / 3 * np.arange(3)[:, None] + phases)
        noise = np.sqrt(1 - correlation) * rng.normal(size=(900, n_variables))
        blocks.append(centres[states] + noise + np.sqrt(correlation) * rng.normal(size=(900, 1)))
        states = np.where(rng.random(900) < 0.6, states, rng.integers(3, size=900))
    return np.hstack(blocks)


def test_search_blocks_chooses_the_states_and_splits_what_the_greedy_search_merged():
    values = ring_blocks(np.random.default_rng(0), 3, 2, correlation=0.5)
    selection = sz.search_blocks(values, seed=1, orderings=[[0, 2, 4, 1, 3, 5]])
    assert selection.table["n_blocks"][0] < 3
    assert selection.best.model.blocks in [((0, 1), (2, 3), (4, 5)), ((4, 5), (2, 3), (0, 1))]
    assert selection.best.model.n_states == (3, 3, 3)
    assert selection.criterion == "bic"
    for bic, fit in zip(selection.table["bic"], selection.fits, strict=True):
        log_likelihood = fit.model.log_likelihood(fit.params, values)
        assert bic == pytest.approx(fit.n_parameters * np.log(900) - 2 * log_likelihood)


def test_search_blocks_does_not_split_a_block_only_to_be_rid_of_its_correlations():
    values = ring_blocks(np.random.default_rng(0), 1, 6, correlation=0)
    selection = sz.search_blocks(values, seed=1, orderings=1)
    assert selection.best.model == sz.VariableBlockHMM([range(6)], 3)
    assert selection.criterion == "sparse_bic"
    diagonal = sz.fit(sz.VariableBlockHMM([range(6)], 3, covariance="diagonal"), values, seed=1)
    assert selection.table["sparse_bic"].iloc[-1] == pytest.approx(diagonal.bic, abs=3)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_the_papers_block_search_keeps_ten_states(table):
    paper = {"resolution": 0, "penalty": 0}
    selection = sz.search_blocks(table[["c"]][:200], seed=1, orderings=1, refine=False, **paper)
    assert selection.best.model == sz.VariableBlockHMM([["c"]], 10, **paper)
    assert set(selection.table["n_states"]) == {(10,)}


@pytest.mark.parametrize("method", ["parametric", "resample"])
def test_share_intervals_have_binomial_width_and_real_clusters_are_supported(table, method):
    fit = sz.fit(MODEL, table, seed=1)
    result = sz.stability(fit, sz.bootstrap(fit, 200, seed=1, method=method))
    shares = result.clusters["share"]
    assert_allclose(result.clusters["sd"], np.sqrt(shares * (1 - shares) / 1000), rtol=0.25)
    assert (result.clusters["recurrence"] > 0.99).all()
    assert (result.clusters["support"] > 0.9).all()
    doubt = 1 - fit.predict_proba().max(axis=1)
    assert result.rows[doubt < 1e-4].min() > 0.99
    assert result.rows[doubt > 0.4].max() < 0.95


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_a_chance_cluster_often_fails_to_recur():
    """Equal Gaussians under two standard deviations apart have one mode, but a sample may not."""
    params = {"initial": [0.5, 0.5], "mean_0": [[0], [1.99]], "covariance_0": [[[1]], [[1]]]}
    model = sz.VariableBlockHMM([[0]], 2)
    samples = (model.simulate(params, 1000, seed=seed) for seed in range(30))
    fits = [sz.fit(model, sample, init=params) for sample in samples]
    split_by_chance = [fit for fit in fits if fit.predict().nunique() == 2]
    assert len(split_by_chance) >= 3
    recurrence = [
        sz.stability(fit, sz.bootstrap(fit, 30, seed=1)).clusters["recurrence"].min()
        for fit in split_by_chance
    ]
    assert np.mean(recurrence) < 0.8


def test_poor_mixing_is_blamed_on_the_states_that_overlap(table):
    init = TWO_BLOCKS | {"mean_1": [[0], [6], [0.3]]}
    fit, rng = sz.fit(MODEL, table, init=init, max_iter=0), np.random.default_rng(0)
    draws = {name: v + rng.normal(size=(2, 300, *v.shape)) for name, v in fit.arrays().items()}
    draws["mean_1"][0, :, 2] += 3
    posterior = MODEL.layout(fit.data).dataset(draws, leading=("chain", "draw"))
    result = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset()})
    assert "state 0 of block 1 overlaps state 2 of block 1" in chain_concerns(fit, result)[0]
