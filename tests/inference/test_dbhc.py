"""DBHC's default search: the clusters that it finds, and how it ends."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks import designs, mixtures
from seqzoo.inference.methods.dbhc.cluster_moves import ClusterMoves
from seqzoo.inference.methods.dbhc.criteria import Rules
from seqzoo.inference.methods.dbhc.partitions import Partition, Problem, is_reducible
from tests.examples import RESTLESS, STICKY, mixture_of
from tests.inference.dbhc_examples import (
    ALLOW_TIES,
    as_hmm,
    panel_of,
    side_by_side,
    simulated,
)


@ALLOW_TIES
@pytest.mark.parametrize(
    ("design", "n_clusters", "n_states"),
    [("two states", 1, 2), ("two states", 3, 2), ("three states", 2, 3)],
)
def test_the_true_numbers_of_clusters_and_states_are_found(design, n_clusters, n_states):
    data, truth = simulated(design, n_clusters, seed=100)
    selection = sz.dbhc(data, seed=1)
    labels = selection.best.predict()
    assert selection.best.model.n_states == (n_states,) * n_clusters
    assert adjusted_rand_score(truth, labels) > 0.95
    table = selection.table
    assert table["sizes"].iloc[-1] == tuple(np.bincount(labels))
    searched = table[table["stage"] == "search"]
    assert list(searched["n_clusters"][: n_clusters + 1]) == list(range(1, n_clusters + 2))
    assert searched["criterion"].idxmin() == n_clusters - 1
    assert [fit.model.n_states for fit in selection.fits] == list(table["n_states"])
    further = sz.fit(selection.best.model, data, init=selection.best.params, max_iter=50, tol=0)
    assert further.log_likelihood - selection.best.log_likelihood < 1e-4


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_a_random_design_is_clustered_about_as_well_as_by_its_true_parameters():
    sample = mixtures.recurrent(1, n_clusters=3)
    labels = sz.dbhc(sample.data, seed=1).best.predict()
    attainable = adjusted_rand_score(sample.labels, sample.best_labels)
    assert adjusted_rand_score(sample.labels, labels) > attainable - 0.05


@ALLOW_TIES
def test_independent_symbols_are_one_cluster_of_one_state():
    noise = np.random.default_rng(0).choice(6, (300, 20), p=np.arange(1, 7) / 21)
    assert sz.dbhc(noise, seed=1).best.model.n_states == (1,)


@ALLOW_TIES
def test_a_million_sequences_of_one_slowly_converging_hmm_get_its_size():
    panel = designs.short_sequences(1_000_000, seed=1)
    data = sz.Sequences(panel.rows, weights=panel.counts)
    assert sz.dbhc(data, seed=1, max_clusters=2).best.model.n_states == (2,)


@pytest.fixture(scope="module")
def rare_cluster():
    """Of 400 sequences, the last 12 come from another HMM."""
    data, truth = simulated("two states", 3, seed=100)
    rows = [*np.flatnonzero(truth != 1)[:388], *np.flatnonzero(truth == 1)[:12]]
    return data.take(np.array(rows))


@ALLOW_TIES
def test_a_cluster_of_three_per_cent_is_found_unless_min_share_forbids_it(rare_cluster):
    labels = sz.dbhc(rare_cluster, seed=1).best.predict().to_numpy()
    assert_array_equal(labels == 2, np.arange(400) >= 388)
    with pytest.warns(sz.SeqzooWarning, match="3.0% of the sequences.*lower min_share"):
        coarse = sz.dbhc(rare_cluster, seed=1, min_share=0.1)
    assert len(coarse.best.model.n_states) == 2


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_search_states_holds_only_until_k_is_chosen():
    data, _ = simulated("three states", 1, seed=100)
    table = sz.dbhc(data, seed=1, search_states=2, max_clusters=1).table
    assert table[["state_limit", "n_states"]].to_numpy().tolist() == [[2, (2,)], [12, (3,)]]


def test_one_long_sequence_is_one_cluster_and_no_candidate_fails():
    data = sz.CategoricalHMM(2).simulate(STICKY, 2000, seed=0)
    assert sz.dbhc(data, seed=1).best.model.n_states == (2,)


@pytest.mark.parametrize("options", [{}, {"criterion": "membership"}, {"method": "paper"}])
def test_the_fits_own_warnings_are_given(options):
    data, _ = simulated("three states", 1, seed=100)
    with pytest.warns(sz.SeqzooWarning, match="autocorrelation"):
        best = sz.dbhc(data, seed=1, max_clusters=1, max_states=1, **options).best
    assert "autocorrelation" in best.concerns[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "best"}, "method"), ({"method": "paper", "criterion": "evidence"}, "criterion")],
)
def test_an_unknown_method_or_criterion_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sz.dbhc(["ab", "ba"], **options)


def test_an_hmm_that_is_two_clusters_side_by_side_is_reducible():
    params = mixture_of(STICKY, RESTLESS, weights=[0.5, 0.5])
    data = sz.HMMMixture([2, 2]).simulate(params, (300, 20), seed=0)
    assert is_reducible(panel_of(data), side_by_side())


def test_a_sticky_hmm_of_short_sequences_is_not_reducible():
    data = sz.CategoricalHMM(2).simulate(STICKY, (300, 5), seed=0)
    assert not is_reducible(panel_of(data), as_hmm(STICKY))


@pytest.mark.parametrize("criteria", [(5, 6), (6, 5)])
def test_a_redistribution_that_cycles_ends_with_its_best_pass(monkeypatch, criteria):
    panel = panel_of(sz.Sequences([[0, 0], [1, 2]]))
    problem = Problem(panel, n_symbols=3, rules=Rules())
    hmms = [as_hmm(STICKY)] * 2
    prior = np.full(2, 0.5)
    cycle = [
        Partition(
            hmms=hmms,
            prior=prior,
            labels=np.array(labels),
            sizes=np.ones(2),
            log_likelihood=0,
            terms=np.zeros(2),
            criterion=criterion,
        )
        for labels, criterion in zip([[0, 1], [1, 0]], criteria, strict=True)
    ]
    assignments = iter(cycle * 3)
    monkeypatch.setattr(Problem, "assign", lambda *_: next(assignments))
    result = problem.redistribute(hmms, prior)
    assert result.criterion == 5
    assert not result.converged


@pytest.fixture(scope="module")
def small_cluster():
    data, _ = simulated("two states", 1, seed=100)
    return data.take(np.arange(40))


@ALLOW_TIES
def test_the_seed_reproduces_the_search(small_cluster):
    assert sz.dbhc(small_cluster, seed=1).table.equals(sz.dbhc(small_cluster, seed=1).table)


@ALLOW_TIES
def test_failed_candidates_are_counted_and_the_rest_finish(small_cluster, monkeypatch):
    monkeypatch.setattr(ClusterMoves, "split", lambda *_: 1 / 0)
    with pytest.warns(sz.SeqzooWarning, match="candidates failed .ZeroDivisionError"):
        selection = sz.dbhc(small_cluster, seed=1)
    assert len(selection.best.model.n_states) == 1


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
@pytest.mark.parametrize(
    "data",
    ["abab", [list("aaa")] * 9, [list("AABBC"), list("ABBBC")], [["a"], [None], list("ab") * 250]],
)
def test_tiny_and_degenerate_data_end_with_a_finite_fit(data):
    assert np.isfinite(sz.dbhc(data, seed=1).best.log_likelihood)
