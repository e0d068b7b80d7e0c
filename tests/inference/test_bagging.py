"""Bagging segmentation: its cells, its k-means, its votes, and the paper's results."""

import io
import itertools
from concurrent.futures import ThreadPoolExecutor

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from seqzoo.datasets import bagging
from seqzoo.inference.methods.bagging.segmentation import METHODS
from seqzoo.inference.methods.bagging.voting import RunningCounts, relabelled_shares
from seqzoo.kernels.bagging.replicates import cluster_cells, tessellate
from tests import shared
from tests.examples import MISFITTED

UNIFORM = {"favoured": np.zeros(0, np.int64), "cumulative": np.zeros(0)}


@pytest.fixture(scope="module")
def table():
    """Three equally common regimes, whose frequencies are 0.4 apart in total variation."""
    rng = np.random.default_rng(1)
    states = np.repeat([0, 1, 2, 0, 2, 1], 250)
    emission = 0.2 + 0.4 * np.eye(3)
    symbols = [rng.choice(3, p=emission[state]) for state in states]
    days = pd.date_range("2001-01-01", periods=len(states))
    return pd.DataFrame({"state": states, "symbol": symbols}, days)


def accuracy(truth, result):
    """The share of steps that are right, under the best of all renumberings of three states."""
    labels = result.labels.to_numpy()
    renumberings = map(np.array, itertools.permutations(range(3)))
    return max(np.mean(renumbering[labels] == truth.to_numpy()) for renumbering in renumberings)


@pytest.mark.parametrize(("voronoi", "variation"), [(False, 0.96), (True, 0.69)])
def test_cell_lengths_are_exponential_or_gamma(voronoi, variation):
    rng = np.random.default_rng(0)
    bounds = tessellate(
        length=3000, n_cells=30, voronoi=voronoi, n_replicates=2000, rng=rng, **UNIFORM
    )
    lengths = np.diff(bounds)
    assert lengths.min() >= 1
    assert lengths.std() / 100 == pytest.approx(variation, abs=0.02)


def test_adaptive_edges_follow_the_entropy_until_it_runs_out():
    rng = np.random.default_rng(0)
    two_sites = {"favoured": np.array([3, 6]), "cumulative": np.array([0.2, 0.8])}

    def draw_bounds(n_cells, n_replicates):
        return tessellate(
            length=10,
            n_cells=n_cells,
            voronoi=False,
            n_replicates=n_replicates,
            rng=rng,
            **two_sites,
        )

    edges = draw_bounds(n_cells=2, n_replicates=4000)[:, 1]
    assert_allclose(np.bincount(edges)[[4, 7]] / 4000, [0.25, 0.75], atol=0.02)
    for bounds in draw_bounds(n_cells=6, n_replicates=20):
        assert {4, 7} < set(bounds)
        assert len(set(bounds)) == 7


def least_inertia_partition(points, weights):
    def inertia(labels):
        total = 0.0
        for k in set(labels):
            members = np.equal(labels, k)
            centre = np.average(points[members], axis=0, weights=weights[members])
            total += weights[members] @ ((points[members] - centre) ** 2).sum(axis=1)
        return total

    return min(itertools.product(range(3), repeat=len(points)), key=inertia)


@pytest.mark.parametrize("n_symbols", [3, 20])
def test_cells_get_the_partition_of_least_inertia_with_or_without_weights(n_symbols):
    rng = np.random.default_rng(0)
    lengths = np.array([99, 107, 101, 93, 11, 9, 13])
    # The rest of each cell runs through the other symbols, in a random order.
    n_zeros = np.array([0, 3, 23, 22, 7, 9, 13])
    cells = [
        rng.permutation(np.r_[np.zeros(n, int), np.resize(np.arange(1, n_symbols), length - n)])
        for length, n in zip(lengths, n_zeros, strict=True)
    ]
    counts = np.array([np.bincount(cell, minlength=n_symbols) for cell in cells])
    frequencies = counts / lengths[:, None]
    expected = {
        False: least_inertia_partition(frequencies, np.ones(len(cells))),
        True: least_inertia_partition(frequencies, lengths),
    }
    assert adjusted_rand_score(expected[False], expected[True]) < 1

    series = RunningCounts.of(sz.Sequences(np.concatenate(cells)))
    bounds = np.array([[0, *lengths.cumsum()]], np.int32)
    uniforms = rng.random((1, 300, 3))
    for weighted, best in expected.items():
        (found,) = cluster_cells(
            series.codes, series.running, series.stride, bounds, weighted, uniforms
        )
        assert adjusted_rand_score(best, found) == 1


def test_relabelling_undoes_permutations():
    bounds = np.array([[0, 2, 4, 6], [0, 2, 4, 6], [0, 3, 4, 6]], np.int32)
    labels = np.array([[0, 1, 2], [2, 0, 1], [1, 2, 0]], np.int16)
    expected = [[1, 0, 0], [1, 0, 0], [1 / 3, 2 / 3, 0], [0, 1, 0], [0, 0, 1], [0, 0, 1]]
    assert_allclose(relabelled_shares(bounds, labels, n_states=3), expected)


@pytest.mark.parametrize(
    ("case", "method", "printed", "error"),
    [("S1.L", "BEKM", 46.8, 1.01), ("S1.L", "BVwKM", 72.8, 0.55), ("A1.M", "aBEKM", 93.4, 0.31)],
)
@pytest.mark.filterwarnings("ignore:Only [12] of the 3", "ignore:The series shows no regimes")
def test_accuracies_match_the_papers_table_4(case, method, printed, error):
    tables = [bagging.simulate_case(case, seed=seed) for seed in range(10)]
    percentages = []
    for table in tables:
        result = sz.bagging(table["symbol"], 3, method=method, seed=1)
        percentages.append(100 * accuracy(table["state"], result))
    # The paper's standard error is that of a mean of 100 series, and this is a mean of 10.
    error_of_difference = error * np.sqrt(1 + 100 / 10)
    assert np.mean(percentages) == pytest.approx(printed, abs=3 * error_of_difference)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_clear_regimes(table, method):
    result = sz.bagging(table["symbol"], 3, method=method, seed=1, n_replicates=100)
    assert accuracy(table["state"], result) > 0.93
    tried = result.search[result.search["method"].isin(METHODS[method])]
    lowest = tried.loc[tried["mean_entropy"].idxmin()]
    assert result.method == lowest["method"]
    assert result.n_cells == lowest["n_cells"]
    assert result.mean_entropy == pytest.approx(lowest["mean_entropy"])


def test_the_result_keeps_dates_and_ignores_spelling_and_workers(table):
    symbols = table["symbol"].mask(np.arange(1500) // 100 == 7)
    result = sz.bagging(symbols, 3, seed=1)
    with ThreadPoolExecutor(1) as alone:
        spelt = sz.bagging(symbols.map({0: "a", 1: "b", 2: "c"}), 3, seed=1, executor=alone)
    assert spelt.probabilities.equals(result.probabilities)
    assert result.labels.index.equals(table.index)
    assert_allclose(result.probabilities.sum(axis=1), 1)
    assert_allclose(result.frequencies, pd.crosstab(result.labels, symbols, normalize="index"))
    assert result.segments["length"].sum() == 1500
    for segment in result.segments.itertuples():
        labels = result.labels[segment.start : segment.end]
        assert labels.tolist() == [segment.state] * segment.length


def test_the_grid_is_the_papers_at_3000_steps():
    tried = sz.bagging("aab" * 500 + "b" * 1500, 2, method="BVKM", seed=1, n_replicates=2).search
    assert tried["n_cells"].iloc[[0, 1, 8, -2, -1]].tolist() == [15, 17, 50, 300, 400]


def test_an_extra_state_is_not_distinct(table):
    distances = sz.bagging_states(table["symbol"], 4, seed=1, n_replicates=100)["least_distance"]
    assert distances[3] == pytest.approx(0.4, abs=0.07)
    assert distances[4] < 0.3


@pytest.mark.parametrize("method", ["C{aBE}", "C{aBV}"])
def test_degenerate_series_end_with_a_result(method):
    separate = sz.bagging("a" * 900 + "b" * 600, 2, method=method, seed=1)
    assert separate.segments["length"].tolist() == [900, 600]
    with pytest.warns(sz.SeqzooWarning, match="for its length"):
        short = sz.bagging("aaaaaabbbb", 2, method=method, seed=1)
    assert short.labels.tolist() == [0] * 6 + [1] * 4
    with pytest.warns(sz.SeqzooWarning, match="Only 1 of the 3 states"):
        constant = sz.bagging("a" * 200, 3, method=method, seed=1)
    assert constant.mean_entropy == 0
    gap = sz.bagging(["a"] * 200 + [None] * 5000 + ["b"] * 100, 2, method=method, seed=1)
    first, early_in_gap, late_in_gap, last = gap.labels.iloc[[100, 1000, 4900, -50]]
    assert first == early_in_gap
    assert early_in_gap != late_in_gap
    assert late_in_gap == last


@pytest.mark.parametrize(
    ("sequence", "options", "cause"),
    [
        ("abc", {}, "3 observed steps"),
        ([[1, 2], [1, 1]], {}, "one at a time"),
        ("abab" * 5, {"n_cells": 50}, "the 20 observed steps"),
        ("abab" * 5, {"method": "BKM"}, "method"),
        (pd.Series(list("abab"), pd.to_datetime(["2001", "2003", "2002", "2004"])), {}, "Sort it"),
    ],
)
def test_bad_input_names_its_cause(sequence, options, cause):
    with pytest.raises(ValueError, match=cause):
        sz.bagging(sequence, 2, **options)


@pytest.mark.parametrize(
    ("sojourn", "sd"), [("geometric", 19.5), ("poisson", 4.47), ("lognormal", 26.2)]
)
def test_simulated_sojourns_have_the_papers_moments(sojourn, sd):
    table = bagging.simulate_case("S4.E5", 300_000, sojourn=sojourn, seed=1)
    lengths = np.diff(np.flatnonzero(table["state"].diff()))
    assert lengths.mean() == pytest.approx(20, rel=0.06)
    assert lengths.std() == pytest.approx(sd, rel=0.06)
    assert (table["state"] == table["symbol"]).mean() == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize(("case", "rates"), [("N1.M", [0.0065, 0.0155]), ("N2.M", [0.002, 0.02])])
def test_simulated_transitions_change_over_time(case, rates):
    states = bagging.simulate_case(case, 600_001, seed=1)["state"].to_numpy()
    assert_allclose((np.diff(states) != 0).reshape(2, -1).mean(axis=1), rates, rtol=0.12)


def test_comparison_aligns_labels_and_draws_them():
    shares = np.array([[0, 1], [0.4, 0.6], [1, 0], [1, 0]])
    result = sz.compare_segmentations({"$a$": list("xxyy"), "_b": [7, 7, 3, 5], "c": shares})
    assert result.labels["c"].tolist() == [0, 0, 1, 1]
    assert result.table["agreement"].tolist() == [1, 0.75, 1]
    assert_allclose(result.entropy["c"], [0, 0.971, 0, 0], atol=1e-3)
    svg = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        sz.plots.segmentations(result).savefig(svg, format="svg")
    assert "$a$" in svg.getvalue()


def test_comparison_refuses_unequal_lengths():
    with pytest.raises(ValueError, match="'b' has 2 rows"):
        sz.compare_segmentations({"a": [0, 1, 1], "b": [0, 1]})


@MISFITTED
def test_a_night_of_sleep_has_distinct_regimes_that_an_hmm_also_finds():
    nights = pd.read_csv(shared.path("data/sleep_stages.csv.gz")).query("night == 1")
    data = sz.Sequences.from_long(nights, id="night", time="epoch", state="stage", gaps="missing")
    result = sz.bagging(data, 3, seed=1)
    assert result.labels.index.name == "epoch"
    assert result.frequencies.idxmax(axis=1).is_unique
    fit = sz.fit(sz.CategoricalHMM(3), data, seed=1)
    comparison = sz.compare_segmentations({"bagging": result, "viterbi": fit})
    assert comparison.agreement.loc["bagging", "viterbi"] > 0.5


def test_a_long_gap_changes_no_observed_label():
    symbols = sz.datasets.simulate_case("S4.E5", 600, seed=1)["symbol"].tolist()
    with_gap = symbols[:300] + [None] * 5400 + symbols[300:]
    whole = sz.bagging(symbols, 3, seed=1, n_replicates=50).labels
    broken = sz.bagging(with_gap, 3, seed=1, n_replicates=50).labels
    assert broken.drop(range(300, 5700)).tolist() == whole.tolist()


def test_every_pair_is_aligned_and_the_first_keeps_its_numbers():
    split = np.array([0, 0, 0, 0, 2, 2, 1, 1, 1, 1, 3, 3])
    given = {"a": [1] * 6 + [3] * 6, "b": split, "c": np.array([0, 1, 3, 2])[split]}
    result = sz.compare_segmentations(given)
    assert result.agreement.loc["b", "c"] == 1
    assert result.labels["a"].tolist() == given["a"]
    assert result.labels["b"].iloc[[0, 6]].tolist() == [1, 3]
