"""When DBHC says that another partition is about as good as its choice."""

import numpy as np
import pytest

import seqzoo as sz
from seqzoo.inference.methods.dbhc.partitions import Partition
from seqzoo.inference.methods.dbhc.ties import ties_with
from tests.examples import STICKY
from tests.inference.dbhc_examples import (
    as_hmm,
)
from tests.oracles.dbhc import log_polya


def partition_of(labels, criterion, terms=0.0):
    return Partition(
        hmms=[as_hmm(STICKY)] * (max(labels) + 1),
        prior=None,
        labels=np.array(labels),
        sizes=np.bincount(labels),
        log_likelihood=0,
        terms=np.broadcast_to(terms, len(labels)),
        criterion=criterion,
    )


HALVES, STRIPES = [0] * 50 + [1] * 50, [0, 1] * 50
# Differences of one in each of 100 log-likelihoods give the criterion a standard error of 20.
NOISY = np.tile([1.0, -1.0], 50)


@pytest.mark.parametrize(
    ("other", "is_tie"),
    [
        (partition_of(STRIPES, 9), True),
        (partition_of(STRIPES, 11), False),
        (partition_of(STRIPES, 39, NOISY), True),
        (partition_of(STRIPES, 41, NOISY), False),
        (partition_of(HALVES[::-1], 1), False),
        (partition_of([*HALVES[:-1], 2], 5), True),
        (partition_of([*HALVES[:-1], 2], 7, NOISY), False),
        (partition_of([0] * 100, 39, NOISY), True),
    ],
)
def test_a_tie_is_another_partition_within_chance_of_the_chosen_one(other, is_tie):
    assert ties_with(partition_of(HALVES, 0), [other], np.ones(100)) == [other] * is_tie


def test_sequences_with_no_observed_step_make_no_tie():
    rows = [[0] * 25 + [1] * 5] * 50 + [[1] * 25 + [0] * 5] * 50
    shuffled = np.random.default_rng(0).permuted(rows, axis=1).tolist()
    selection = sz.dbhc(shuffled + [[None] * 30] * 20, seed=1, max_states=1, max_clusters=3)
    assert selection.best.model.n_states == (1, 1)
    assert not selection.table["ties"].any()


def test_a_close_choice_is_warned_of_and_its_rival_is_kept():
    """Four sequences, for whose split the evidence is less than very strong."""
    rows = [[0] * 6 + [1] * 14, [0] * 15 + [1] * 5] * 2
    together = log_polya([42, 38])
    apart = log_polya([2, 2]) + log_polya([12, 28]) + log_polya([30, 10])
    assert 0 < apart - together < 5
    shuffled = np.random.default_rng(0).permuted(rows, axis=1)
    with pytest.warns(sz.SeqzooWarning, match="several partitions tie"):
        selection = sz.dbhc(shuffled, seed=1, max_states=1)
    assert repr(selection).startswith(f"Selection by criterion: {selection.best.model}")
    rivals = selection.table[selection.table["ties"]]
    assert {1, 2} <= {*rivals["n_clusters"], len(selection.best.model.n_states)}
    assert str(list(rivals.index)) in selection.best.concerns[0]
