"""DBHC as published, and the search under the paper's criteria."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from tests import shared
from tests.inference.dbhc_examples import simulated
from tests.oracles.dbhc import equation_22_by_oracle, membership_charge


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_the_membership_criterion_finds_clusters_that_one_hmm_could_hold():
    data, truth = simulated("two states", 2, seed=100)
    selection = sz.dbhc(data, seed=1, criterion="membership", conventions="package")
    assert adjusted_rand_score(truth, selection.best.predict()) > 0.95
    expected = equation_22_by_oracle(selection.best)
    expected += membership_charge(np.bincount(selection.best.predict()))
    assert selection.table["criterion"].iloc[-1] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_equation_22_splits_what_is_one_cluster():
    data, _ = simulated("two states", 1, seed=100)
    selection = sz.dbhc(
        data, seed=1, criterion="equation-22", conventions="package", max_clusters=2
    )
    assert "still falling" in selection.best.concerns[0]
    assert selection.table["n_clusters"].tolist() == [1, 2, 2]
    expected = [equation_22_by_oracle(fit) for fit in selection.fits]
    assert_allclose(selection.table["criterion"], expected)
    assert_allclose(selection.table["equation_22"], expected)


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_the_papers_method_stops_at_the_first_k_that_fails_and_adds_nothing():
    data, _ = simulated("two states", 2, seed=100)
    data = data.take(np.arange(60))
    selection = sz.dbhc(data, seed=1, method="paper", conventions="package")
    *falling, failed, final = selection.table["criterion"]
    assert (np.diff(falling) < 0).all()
    assert failed >= falling[-1] == final
    assert selection.table["criterion"].iloc[-1] == pytest.approx(
        equation_22_by_oracle(selection.best)
    )
    assert selection.best.model == selection.fits[-3].model
    # Figure 5 leaves the HMM of K = 1 as it was fitted to a seed of three sequences.
    seed_only = selection.fits[0]
    assert sz.fit(seed_only.model, data, seed=1).log_likelihood > seed_only.log_likelihood + 50


@pytest.mark.filterwarnings("ignore::seqzoo.SeqzooWarning")
def test_the_papers_method_can_reach_its_working_examples_partition():
    example = shared.reference("dbhc")["working_example"]
    data = [list(row) for row in example["sequences"]]
    found = [sz.dbhc(data, seed=seed, method="paper", max_clusters=2).best for seed in range(6)]
    assert max(adjusted_rand_score(example["labels"], fit.predict()) for fit in found) == 1
