import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks.dbhc_studies import PACKAGE_BEST, package_criterion, simulated
from seqzoo.inference.methods.dbhc import partitions
from seqzoo.inference.methods.dbhc.criteria import THRESHOLD, Rules, discounted
from seqzoo.inference.methods.dbhc.size_search import is_reducible
from seqzoo.models.mixture.packing import build_panel
from tests import shared
from tests.examples import RESTLESS, STICKY, mixture_of
from tests.oracles.hmm import symbol_likelihood


def as_hmm(stored):
    return tuple(np.array(stored[name], float) for name in ("initial", "transition", "emission"))


@pytest.mark.parametrize(("package", "key"), [(True, "package"), (False, "as_written")])
def test_the_working_examples_three_bics(package, key):
    example, rules = shared.reference("dbhc")["working_example"], Rules(False, package)
    codes = np.array([[letter == "T" for letter in row] for row in example["sequences"]], int)
    labels, hmms = np.array(example["labels"]), list(map(as_hmm, example["clusters_unsmoothed"]))
    smoothed = list(map(rules.smoothed, hmms))

    def score(hmm, rows):
        return sum(symbol_likelihood(*hmm, row) for row in rows)

    both = sum(score(smoothed[k], codes[labels == k]) for k in range(2))
    found = {
        "seed_bic": rules.size_criterion(hmms[0], score(hmms[0], codes[labels == 0]), 3),
        "bic_K1": rules.criterion(smoothed[:1], score(smoothed[0], codes), np.array([10])),
        "bic_K2": rules.criterion(smoothed, both, np.bincount(labels)),
    }
    assert found == pytest.approx(example[key], abs=1e-8)


@pytest.mark.parametrize("run", ["reference", "best_of_ten"])
def test_assignment_and_criteria_match_the_r_package_on_biofam(run):
    reference = shared.reference("dbhc")
    data = sz.Sequences(shared.biofam()[1], alphabet=reference["meta"]["alphabet"])
    hmms = list(map(as_hmm, reference[run]["clusters"]))
    for package, key in [(True, "bic_package"), (False, "bic_paper_eq22")]:
        problem = partitions.Problem(build_panel(data)[0], 8, Rules(False, package), 3)
        partition = problem.assign(hmms, np.ones(len(hmms)))
        assert_array_equal(partition.labels[data.distinct.inverse], reference[run]["labels"])
        assert partition.criterion == pytest.approx(reference[run][key], abs=1e-6)
    if run == "best_of_ten":
        scores = hmms, partition.log_likelihood, partition.sizes
        assert round(Rules(package=True).criterion(*scores)) == PACKAGE_BEST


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


@pytest.mark.parametrize(
    ("design", "k"), [("two states", 1), ("two states", 3), ("three states", 2)]
)
def test_the_true_numbers_of_clusters_and_states_are_found(design, k):
    data, truth = simulated(design, k, seed=100)
    selection = sz.dbhc(data, seed=1)
    assert selection.best.model.n_states == (2 if design == "two states" else 3,) * k
    assert adjusted_rand_score(truth, selection.best.predict()) > 0.95
    assert list(selection.table["n_clusters"]) == [*range(1, k + 2), k]
    assert selection.table["sizes"].iloc[-1] == tuple(np.bincount(selection.best.predict()))


def test_equation_22_keeps_splitting_one_cluster():
    data = simulated("two states", 1, seed=100)[0]
    with pytest.warns(sz.SeqzooWarning, match="still falling"):
        selection = sz.dbhc(
            data, seed=1, criterion="equation-22", conventions="package", max_clusters=2
        )
    assert_array_equal(selection.table["criterion"], selection.table["equation_22"])


def test_biofam_beats_the_r_package_with_valid_probabilities():
    with pytest.warns(sz.SeqzooWarning, match="lower min_share"):
        selection = sz.dbhc(shared.biofam()[1], seed=1)
    assert package_criterion(selection.best) < PACKAGE_BEST
    for value in selection.best.params.values():
        assert (value >= 0).all()
        assert_allclose(value.to_numpy().sum(axis=-1), 1)


def test_an_hmm_that_is_two_clusters_side_by_side_is_recognised():
    params = mixture_of(STICKY, RESTLESS, weights=[0.5, 0.5])
    panel = build_panel(sz.HMMMixture([2, 2]).simulate(params, (300, 20), seed=0))[0]
    (p, a, b), (q, c, d) = as_hmm(STICKY), as_hmm(RESTLESS)
    joined = np.block([[a, np.full((2, 2), 1e-4)], [np.full((2, 2), 1e-4), c]]) / 1.0002
    assert is_reducible(panel, (np.r_[p, q] / 2, joined, np.vstack([b, d])))
    sticky = build_panel(sz.CategoricalHMM(2).simulate(STICKY, (300, 5), seed=0))[0]
    assert not is_reducible(sticky, as_hmm(STICKY))


def test_a_redistribution_that_cycles_ends_with_its_best_pass(monkeypatch):
    problem = partitions.Problem(build_panel(sz.Sequences([[0, 0], [1, 2]]))[0], 3, Rules(), 3)
    hmms, sizes = [as_hmm(STICKY)] * 2, np.ones(2)
    states = [
        partitions.Partition(hmms, sizes, np.roll([0, 1], i), sizes, 0, 5 + i) for i in (0, 1)
    ]
    passes = iter(states * 3)
    monkeypatch.setattr(partitions.Problem, "assign", lambda *_: next(passes))
    result = problem.redistribute(hmms, sizes)
    assert (result.criterion, result.converged) == (5, False)


def test_a_failed_candidate_is_counted_and_the_seed_reproduces(monkeypatch):
    data = simulated("two states", 1, seed=100)[0].take(np.arange(40))
    expected = sz.dbhc(data, seed=1).table
    assert sz.dbhc(data, seed=1).table.equals(expected)
    monkeypatch.setattr(partitions.Problem, "moved", lambda *_: 1 / 0)
    with pytest.warns(sz.SeqzooWarning, match="candidates failed .ZeroDivisionError"):
        assert len(sz.dbhc(data, seed=1).best.model.n_states) == 1


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
@pytest.mark.parametrize(
    "data",
    ["abab", [list("aaa")] * 9, [list("AABBC"), list("ABBBC")], [["a"], [None], list("ab") * 250]],
)
def test_tiny_and_degenerate_data_end_with_a_finite_fit(data):
    assert np.isfinite(sz.dbhc(data, seed=1).best.log_likelihood)
