"""DBHC's criteria, against the paper, the R package and enumeration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import seqzoo as sz
from seqzoo.inference.methods.dbhc.criteria import THRESHOLD, Rules, discounted
from seqzoo.inference.methods.dbhc.evidence import refine
from seqzoo.inference.methods.dbhc.partitions import Problem
from tests import shared
from tests.examples import RESTLESS, STICKY, mixture_of
from tests.inference.dbhc_examples import (
    as_hmm,
    panel_of,
    side_by_side,
)
from tests.oracles.dbhc import (
    equation_22_by_oracle,
    exact_log_evidence,
    log_likelihood_by_oracle,
    log_polya,
    membership_charge,
)

# The R package's best of ten seeds on biofam, with the membership term added.
PACKAGE_BEST = 26_198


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
    problem = Problem(panel_of(data), n_symbols=8, rules=rules)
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


def test_the_evidence_is_exact_where_clusters_are_certain():
    rows = [[0] * 59 + [1], [0] * 60, [2] * 57 + [1] * 3]
    data = sz.Sequences(rows, alphabet=range(4), weights=[2, 1, 4])
    emissions = [[0.9, 0.05, 0.05, 0]], [[0.05, 0.05, 0.9, 0]]
    starts = [(np.ones(1), np.ones((1, 1)), np.array(emission)) for emission in emissions]
    found = refine(panel_of(data), starts, np.ones(2), max_iter=20).log_evidence
    assert found == pytest.approx(sum(map(log_polya, [[3, 4], [178, 2, 0], [0, 12, 228]])))


def test_the_evidence_is_a_lower_bound_where_states_are_not_certain():
    codes = [0, 0, 0, 0, 1, 2, 2, 2]
    found = refine(panel_of(sz.Sequences([codes])), [as_hmm(STICKY)], np.ones(1), 50).log_evidence
    exact = exact_log_evidence(codes, n_states=2, n_symbols=3)
    assert exact - 5 < found < exact - np.log(2)  # The bound covers one of the two labellings.


def test_a_mixture_has_more_evidence_than_the_hmm_that_imitates_it():
    params = mixture_of(STICKY, RESTLESS, weights=[0.5, 0.5])
    panel = panel_of(sz.HMMMixture([2, 2]).simulate(params, (300, 20), seed=0))
    mixture = refine(panel, [as_hmm(STICKY), as_hmm(RESTLESS)], np.ones(2), 50)
    imitation = refine(panel, [side_by_side()], np.ones(1), 50)
    # Each of four rows has about 1,400 transitions and two zeros, which cost ln(1,400) / 2 each.
    assert mixture.log_evidence - imitation.log_evidence == pytest.approx(29, abs=5)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_biofam_beats_the_r_package_with_valid_probabilities():
    _, table = shared.biofam()
    best = sz.dbhc(table, seed=1).best
    sizes = np.bincount(best.predict())
    assert equation_22_by_oracle(best) + membership_charge(sizes) < PACKAGE_BEST
    for value in best.params.values():
        assert (value >= 0).all()
        assert_allclose(value.to_numpy().sum(axis=-1), 1)
