"""DBHC: its criteria against the paper and the R package, and the clusters that it finds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks.dbhc_studies import PACKAGE_BEST, simulated
from seqzoo.inference.methods.dbhc.criteria import THRESHOLD, Rules, discounted
from seqzoo.inference.methods.dbhc.partitions import Partition, Problem
from seqzoo.inference.methods.dbhc.size_search import is_reducible
from seqzoo.models.mixture.packing import build_panel
from tests import shared
from tests.examples import RESTLESS, STICKY, mixture_of
from tests.oracles.hmm import symbol_likelihood

# A sequence or two can form a cluster by chance, at which the search stops with a warning.
ALLOW_CHANCE_CLUSTER = pytest.mark.filterwarnings("ignore:.*lower min_share:seqzoo.SeqzooWarning")


def as_hmm(stored):
    return tuple(np.array(stored[name], float) for name in ("initial", "transition", "emission"))


def panel_of(data):
    panel, _ = build_panel(data)
    return panel


def log_likelihood_by_oracle(hmm, codes):
    rows, counts = np.unique(codes, axis=0, return_counts=True)
    return counts @ [symbol_likelihood(*hmm, row) for row in rows]


def count_as_the_package(hmm):
    """The R package's d: all free parameters, less the tiny transitions and emissions."""
    _, transition, emission = hmm
    n_states, n_symbols = emission.shape
    n_free = (n_states - 1) + n_states * (n_states - 1) + n_states * (n_symbols - 1)
    return n_free - (transition < 0.001).sum() - (emission < 0.001).sum()


def membership_charge(sizes):
    sizes = np.asarray(sizes)
    return -2 * sizes @ np.log(sizes / sizes.sum())


def equation_22_by_oracle(fit):
    """Score a fit's partition of sequences of equal length, by the R package's conventions."""
    labels = fit.predict().to_numpy()
    codes = fit.data.codes.reshape(len(labels), -1)
    hmms = fit.model.hmms(fit.arrays())
    log_likelihood = sum(
        log_likelihood_by_oracle(hmm, codes[labels == k]) for k, hmm in enumerate(hmms)
    )
    n_parameters = len(hmms) + sum(map(count_as_the_package, hmms))
    return -2 * log_likelihood + n_parameters * np.log(len(labels))


@pytest.mark.parametrize(("package", "key"), [(True, "package"), (False, "as_written")])
def test_the_working_example_has_its_three_bics(package, key):
    example = shared.reference("dbhc")["working_example"]
    rules = Rules(membership=False, package=package)
    codes = np.array([[letter == "T" for letter in row] for row in example["sequences"]], int)
    labels = np.array(example["labels"])
    first, second = map(as_hmm, example["clusters_unsmoothed"])
    smoothed = [rules.smoothed(first), rules.smoothed(second)]

    of_seed = log_likelihood_by_oracle(first, codes[labels == 0])
    of_one = log_likelihood_by_oracle(smoothed[0], codes)
    of_two = sum(log_likelihood_by_oracle(smoothed[k], codes[labels == k]) for k in range(2))
    found = {
        "seed_bic": rules.size_criterion(first, of_seed, n_sequences=3),
        "bic_K1": rules.criterion(smoothed[:1], of_one, sizes=np.array([10])),
        "bic_K2": rules.criterion(smoothed, of_two, sizes=np.bincount(labels)),
    }
    assert found == pytest.approx(example[key], abs=1e-8)


@pytest.mark.parametrize("run", ["reference", "best_of_ten"])
@pytest.mark.parametrize(("package", "key"), [(True, "bic_package"), (False, "bic_paper_eq22")])
def test_assignment_and_criteria_match_the_r_package_on_biofam(run, package, key):
    reference = shared.reference("dbhc")
    _, table = shared.biofam()
    data = sz.Sequences(table, alphabet=reference["meta"]["alphabet"])
    hmms = list(map(as_hmm, reference[run]["clusters"]))
    rules = Rules(membership=False, package=package)
    problem = Problem(panel_of(data), n_symbols=8, rules=rules, seed_size=3)
    partition = problem.assign(hmms, prior=np.ones(len(hmms)))
    assert_array_equal(partition.labels[data.distinct.inverse], reference[run]["labels"])
    assert partition.criterion == pytest.approx(reference[run][key], abs=1e-6)


def test_the_default_criterion_adds_the_charge_for_membership_to_the_r_packages():
    run = shared.reference("dbhc")["best_of_ten"]
    hmms = list(map(as_hmm, run["clusters"]))
    expected = run["bic_package"] + membership_charge(run["sizes"])
    found = Rules(package=True).criterion(hmms, run["loglik"], np.array(run["sizes"]))
    assert found == pytest.approx(expected, abs=1e-6)
    assert round(expected) == PACKAGE_BEST


@given(
    st.lists(st.sampled_from([0, 1e-9, 5e-5, 1e-4, 0.3, 1]), min_size=1, max_size=60).filter(any)
)
def test_discounting_leaves_positive_probabilities_and_uncounted_zeros(weights):
    row = np.array(weights) / sum(weights)
    smoothed = discounted(row)
    assert smoothed.sum() == pytest.approx(1)
    assert (smoothed > 0).all()
    assert (smoothed[row == 0] < THRESHOLD).all()
    assert_allclose(smoothed, row, atol=0.007)


@ALLOW_CHANCE_CLUSTER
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
    searched = list(range(1, n_clusters + 2))
    assert list(selection.table["n_clusters"]) == [*searched, n_clusters]
    assert selection.table["sizes"].iloc[-1] == tuple(np.bincount(labels))
    chosen, one_more = selection.table["criterion"].iloc[-3:-1]
    assert bool(selection.best.concerns) == (one_more < chosen)


def test_equation_22_splits_what_is_one_cluster():
    data, _ = simulated("two states", 1, seed=100)
    with pytest.warns(sz.SeqzooWarning, match="still falling"):
        selection = sz.dbhc(
            data, seed=1, criterion="equation-22", conventions="package", max_clusters=2
        )
    assert selection.table["n_clusters"].tolist() == [1, 2, 2]
    expected = [equation_22_by_oracle(fit) for fit in selection.fits]
    assert_allclose(selection.table["criterion"], expected)
    assert_allclose(selection.table["equation_22"], expected)


def test_biofam_beats_the_r_package_with_valid_probabilities():
    _, table = shared.biofam()
    with pytest.warns(sz.SeqzooWarning, match="lower min_share"):
        best = sz.dbhc(table, seed=1).best
    sizes = np.bincount(best.predict())
    assert equation_22_by_oracle(best) + membership_charge(sizes) < PACKAGE_BEST
    for value in best.params.values():
        assert (value >= 0).all()
        assert_allclose(value.to_numpy().sum(axis=-1), 1)


def test_an_hmm_that_is_two_clusters_side_by_side_is_reducible():
    params = mixture_of(STICKY, RESTLESS, weights=[0.5, 0.5])
    data = sz.HMMMixture([2, 2]).simulate(params, (300, 20), seed=0)
    initial = np.concatenate([STICKY["initial"], RESTLESS["initial"]]) / 2
    blocks = linalg.block_diag(STICKY["transition"], RESTLESS["transition"])
    transition = np.where(blocks > 0, blocks, 1e-4) / 1.0002
    emission = np.vstack([STICKY["emission"], RESTLESS["emission"]])
    assert is_reducible(panel_of(data), (initial, transition, emission))


def test_a_sticky_hmm_of_short_sequences_is_not_reducible():
    data = sz.CategoricalHMM(2).simulate(STICKY, (300, 5), seed=0)
    assert not is_reducible(panel_of(data), as_hmm(STICKY))


@pytest.mark.parametrize("criteria", [(5, 6), (6, 5)])
def test_a_redistribution_that_cycles_ends_with_its_best_pass(monkeypatch, criteria):
    panel = panel_of(sz.Sequences([[0, 0], [1, 2]]))
    problem = Problem(panel, n_symbols=3, rules=Rules(), seed_size=3)
    hmms = [as_hmm(STICKY)] * 2
    prior = np.full(2, 0.5)
    cycle = [
        Partition(
            hmms=hmms,
            prior=prior,
            labels=np.array(labels),
            sizes=np.ones(2),
            log_likelihood=0,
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


@ALLOW_CHANCE_CLUSTER
def test_the_seed_reproduces_the_search(small_cluster):
    assert sz.dbhc(small_cluster, seed=1).table.equals(sz.dbhc(small_cluster, seed=1).table)


@ALLOW_CHANCE_CLUSTER
def test_failed_candidates_are_counted_and_the_rest_finish(small_cluster, monkeypatch):
    monkeypatch.setattr(Problem, "moved", lambda *_: 1 / 0)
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
