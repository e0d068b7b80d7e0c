"""The evidence for a block Markov chain: held-out comparisons, orders and spectra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import seqzoo as sz
from seqzoo.inference.methods.bmc.spectrum import limiting_law
from seqzoo.models.bmc.spectral import _subspace_iteration

MODEL = sz.BlockMarkovChain(3)
CHAIN = np.array([[0.1, 0.8, 0.1], [0.2, 0.1, 0.7], [0.6, 0.3, 0.1]])


def truth(n_symbols):
    sizes = [n_symbols // 2, 3 * n_symbols // 10, n_symbols // 5]
    return {"assignment": np.repeat([0, 1, 2], sizes), "transition": CHAIN}


@pytest.fixture(scope="module")
def fit():
    return sz.fit(MODEL, MODEL.simulate(truth(60), 12_000, seed=1), seed=1)


def test_one_cluster_gives_the_quarter_circle():
    law = limiting_law(alpha=np.ones(1), profile=np.ones((1, 1)))
    x = law.index.to_numpy()
    assert_allclose(law["density"], np.sqrt((4 - x**2).clip(0)) / np.pi, atol=0.01)


def test_singular_values_follow_their_laws():
    large = sz.fit(MODEL, MODEL.simulate(truth(1000), 2_000_000, seed=1), seed=1, n_starts=3)
    assert sz.bmc.spectrum(large, "laplacian").distance < 0.01
    assert sz.bmc.spectrum(large, "counts").distance < 0.01
    one_cluster = sz.fit(sz.BlockMarkovChain(1), large.data, seed=1)
    assert sz.bmc.spectrum(one_cluster, "counts").distance > 0.03


def test_subspace_iteration_gives_the_best_low_rank_approximation():
    matrix = MODEL.simulate(truth(300), 200_000, seed=1).transitions.matrix
    left, values, right = _subspace_iteration(matrix, 3)
    exact = np.linalg.svd(matrix.toarray())
    approximation = left[:, :3] * values[:3] @ right[:3]
    assert_allclose(approximation, exact.U[:, :3] * exact.S[:3] @ exact.Vh[:3], atol=1e-3)


def test_kl_intervals_cover_the_exact_rate():
    model = sz.BlockMarkovChain(2)
    source = np.array([[0.9, 0.1], [0.3, 0.7]])
    rival = np.array([[0.6, 0.4], [0.5, 0.5]])
    stationary = np.array([0.75, 0.25])
    exact = stationary @ (source * np.log(source / rival)).sum(axis=1)
    params = {"assignment": [0, 1], "transition": source}
    results = [
        sz.bmc.kl_difference(source, rival, model.simulate(params, 3000, seed=seed))
        for seed in range(400)
    ]
    lower, upper = np.transpose([result.interval for result in results])
    assert 0.925 < np.mean((lower < exact) & (exact < upper)) < 0.975
    lower, upper = np.transpose([result.bound for result in results])
    assert ((lower < exact) & (exact < upper)).all()
    assert np.isfinite(upper).all()


def test_kl_difference_is_the_difference_in_held_out_likelihood(fit):
    held_out = MODEL.simulate(truth(60), 2000, seed=2)
    hmm = sz.fit(sz.CategoricalHMM(2), fit.data, seed=1, n_starts=1, max_iter=5, tol=0)
    first = held_out.select_cells(np.arange(2000) == 0)
    expected = (fit.score(held_out) - hmm.score(held_out) + hmm.score(first)) / 1999
    assert sz.bmc.kl_difference(fit, hmm, held_out).estimate == pytest.approx(expected)


def test_the_empirical_matrix_needs_smoothing_and_then_predicts_worse(fit):
    held_out = MODEL.simulate(truth(60), 2000, seed=2)
    with pytest.raises(ValueError, match="probability zero"):
        sz.bmc.kl_difference(fit, sz.bmc.transition_matrix(fit, "empirical"), held_out)
    smoothed = sz.bmc.transition_matrix(fit, "empirical", smoothing=0.01)
    lower, _ = sz.bmc.kl_difference(fit, smoothed, held_out).interval
    assert lower > 0


def test_the_block_estimator_is_nearest_to_the_truth(fit):
    assignment = truth(60)["assignment"]
    exact = CHAIN[np.ix_(assignment, assignment)] / np.bincount(assignment)[assignment]
    errors = {
        estimator: np.linalg.norm(sz.bmc.transition_matrix(fit, estimator) - exact, ord=2)
        for estimator in ("bmc", "empirical", "uniform")
    }
    assert errors["bmc"] < errors["empirical"] / 5
    assert errors["empirical"] < errors["uniform"]


@pytest.mark.parametrize(
    ("order", "transition"),
    [
        (0, [0.6, 0.4]),
        (1, [[0.6, 0.4], [0.45, 0.55]]),
        (2, [[[0.6, 0.4], [0.5, 0.5]], [[0.45, 0.55], [0.35, 0.65]]]),
    ],
)
def test_caic_finds_the_order(order, transition):
    model = sz.BlockMarkovChain(2, order=order)
    assignment = np.arange(6) % 2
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
    held_out = MODEL.simulate(truth(60), 2000, seed=2)
    comparison = sz.bmc.kl_difference(fit, sz.bmc.transition_matrix(fit, "uniform"), held_out)
    counts = sz.plots.counts(fit)
    graph = sz.plots.cluster_graph(fit, threshold=0.25)
    spectrum = sz.plots.spectrum(sz.bmc.spectrum(fit))
    curve = sz.plots.kl_curve(comparison)
    for figure in (counts, graph, spectrum, curve):
        figure.canvas.draw()
    image = counts.axes[0].images[0]
    assert image.get_array().sum() == pytest.approx(11_999)
    n_arrows = (CHAIN > 0.25).sum()
    assert len(graph.axes[0].patches) == MODEL.n_clusters + n_arrows
    bars = spectrum.axes[0].patches
    largest_noise = sz.bmc.spectrum(fit).values[MODEL.n_clusters]
    assert bars[-1].get_x() + bars[-1].get_width() == pytest.approx(largest_noise)
    estimates = curve.axes[0].lines[1].get_ydata()
    assert estimates[-1] == comparison.estimate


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
