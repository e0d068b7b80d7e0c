"""The evidence for a block Markov chain: held-out comparisons, orders and spectra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.inference.methods.bmc.spectrum import limiting_law
from seqzoo.models.bmc.spectral import _subspace_iteration

MODEL = sz.BlockMarkovChain(3)
CHAIN = np.array([[0.1, 0.8, 0.1], [0.2, 0.1, 0.7], [0.6, 0.3, 0.1]])


def truth(n):
    return {"assignment": np.repeat([0, 1, 2], [n // 2, 3 * n // 10, n // 5]), "transition": CHAIN}


@pytest.fixture(scope="module")
def fit():
    return sz.fit(MODEL, MODEL.simulate(truth(60), 12_000, seed=1), seed=1)


def test_one_cluster_gives_the_quarter_circle():
    law = limiting_law(np.ones(1), np.ones((1, 1)))
    x = law.index.to_numpy()
    assert_allclose(law["density"], np.sqrt((4 - x**2).clip(0)) / np.pi, atol=0.01)


def test_singular_values_follow_their_laws():
    large = sz.fit(MODEL, MODEL.simulate(truth(1000), 2_000_000, seed=1), seed=1, n_starts=3)
    assert sz.bmc.spectrum(large, "laplacian").distance < 0.01
    assert sz.bmc.spectrum(large, "counts").distance < 0.01
    assert sz.bmc.spectrum(sz.fit(sz.BlockMarkovChain(1), large.data), "counts").distance > 0.03


def test_subspace_iteration_gives_the_best_low_rank_approximation():
    matrix = MODEL.simulate(truth(300), 200_000, seed=1).transitions.matrix
    (left, values, right), exact = _subspace_iteration(matrix, 3), np.linalg.svd(matrix.toarray())
    approximation = left[:, :3] * values[:3] @ right[:3]
    assert_allclose(approximation, exact.U[:, :3] * exact.S[:3] @ exact.Vh[:3], atol=1e-3)


def test_kl_intervals_cover_the_exact_rate():
    model, source = sz.BlockMarkovChain(2), np.array([[0.9, 0.1], [0.3, 0.7]])
    rival = np.array([[0.6, 0.4], [0.5, 0.5]])
    exact = [0.75, 0.25] @ (source * np.log(source / rival)).sum(axis=1)
    params = {"assignment": [0, 1], "transition": source}
    results = [
        sz.bmc.kl_difference(source, rival, model.simulate(params, 3000, seed=seed))
        for seed in range(400)
    ]
    assert 0.925 < np.mean([r.interval[0] < exact < r.interval[1] for r in results]) < 0.975
    assert all(r.bound[0] < exact < r.bound[1] < np.inf for r in results)


def test_kl_difference_is_the_difference_in_held_out_likelihood(fit):
    held_out = MODEL.simulate(truth(60), 2000, seed=2)
    hmm = sz.fit(sz.CategoricalHMM(2), fit.data, seed=1, n_starts=1, max_iter=5, tol=0)
    first = held_out.select_cells(np.arange(2000) == 0)
    expected = (fit.score(held_out) - hmm.score(held_out) + hmm.score(first)) / 1999
    assert sz.bmc.kl_difference(fit, hmm, held_out).estimate == pytest.approx(expected)
    with pytest.raises(ValueError, match="probability zero"):
        sz.bmc.kl_difference(fit, sz.bmc.transition_matrix(fit, "empirical"), held_out)
    smoothed = sz.bmc.transition_matrix(fit, "empirical", smoothing=0.01)
    assert sz.bmc.kl_difference(fit, smoothed, held_out).interval[0] > 0


def test_the_block_estimator_is_nearest_to_the_truth(fit):
    z = truth(60)["assignment"]
    exact = CHAIN[z][:, z] / np.bincount(z)[z]
    errors = [
        np.linalg.norm(sz.bmc.transition_matrix(fit, kind) - exact, 2)
        for kind in ("bmc", "empirical", "uniform")
    ]
    assert errors[0] < errors[1] / 5 < errors[2] / 5


@pytest.mark.parametrize("order", [0, 1, 2])
def test_caic_finds_the_order(order):
    model, assignment = sz.BlockMarkovChain(2, order=order), np.arange(6) % 2
    transition = np.random.default_rng(1).dirichlet([2, 2], (2,) * order)
    data = model.simulate({"assignment": assignment, "transition": transition}, 20_000, seed=1)
    given = sz.fit(sz.BlockMarkovChain(2), data, init={"assignment": assignment}, max_iter=0)
    assert sz.bmc.orders(given)["caic"].idxmin() == order


def test_overfitting_comes_with_perturbation(fit):
    errors = sz.bmc.order_errors(fit, [0, 0.9], n=10, seed=1)
    assert errors.loc[0].tolist() == [0, 0]
    assert errors.loc[0.9, "overfit"] > 0.5


def test_both_suggestions_find_three_clusters(fit):
    suggestion = sz.bmc.suggest_clusters(fit.data, 6, seed=1)
    assert (suggestion.by_spectrum, suggestion.by_held_out) == (3, 3)


def test_figures_show_what_was_fitted(fit):
    comparison = sz.bmc.kl_difference(fit, sz.bmc.transition_matrix(fit, "uniform"), fit.data)
    figures = [
        sz.plots.counts(fit),
        sz.plots.cluster_graph(fit, threshold=0.25),
        sz.plots.spectrum(sz.bmc.spectrum(fit)),
        sz.plots.kl_curve(comparison),
    ]
    for figure in figures:
        figure.canvas.draw()
    assert figures[0].axes[0].images[0].get_array().sum() == pytest.approx(11_999)
    assert len(figures[1].axes[0].patches) == 3 + (CHAIN > 0.25).sum()
    assert figures[3].axes[0].lines[1].get_ydata()[-1] == comparison.estimate


@pytest.mark.parametrize("size", [(200, 100), (2000, 4), 20_000])
def test_gaps_and_ends_do_not_favour_high_orders(size):
    data = MODEL.simulate(truth(20), size, seed=1)
    gaps = np.random.default_rng(1).random(len(data.codes)) < 0.01
    data = data.with_codes(np.where(gaps, -1, data.codes))
    table = sz.bmc.orders(sz.fit(MODEL, data, init=truth(20), max_iter=0))
    assert table["caic"].idxmin() == 1
    assert table["n_steps"].nunique() == 1


@pytest.mark.parametrize("matrix", ["laplacian", "counts"])
def test_the_law_follows_sequences_that_never_meet(matrix):
    rng = np.random.default_rng(1)
    data = sz.Sequences([rng.integers(100, size=72_000), rng.integers(100, 200, 8000)])
    given = {"assignment": np.arange(200) // 100}
    fit = sz.fit(sz.BlockMarkovChain(2), data, init=given, max_iter=0)
    assert sz.bmc.spectrum(fit, matrix).distance < 0.03
