"""The two forms of a block Markov chain's data: sequences, or only their transition counts."""

from typing import Any, NamedTuple

from scipy import sparse

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data import Sequences, TransitionCounts
from seqzoo.data.container import is_dask
from seqzoo.data.dask_counts import count_transitions
from seqzoo.kernels.bmc.counts import sum_by_cluster

type Observed = Sequences | TransitionCounts

NEEDS_SEQUENCES = "This needs the sequences themselves, and not just TransitionCounts."


def as_observed(data: Any) -> Observed:
    """Put a user's data in whichever container suits it."""
    if isinstance(data, Sequences):
        data.require_one_channel("A block Markov chain")
    if isinstance(data, Sequences | TransitionCounts):
        return data
    if is_dask(data):
        return count_transitions(data)
    return TransitionCounts(data) if sparse.issparse(data) else Sequences(data)


def read_training_data(data: Any) -> Observed:
    """Do the same for data that are to be fitted, whose alphabet is only what has weight."""
    data = as_observed(data)
    return data.without_weightless_symbols() if isinstance(data, Sequences) else data


def sequences_of(data: Observed) -> Sequences:
    """Refuse counts, for work that needs the order of the steps."""
    if not isinstance(data, Sequences):
        raise ValueError(NEEDS_SEQUENCES)
    return data


def is_in_a_transition(data: Observed) -> Bools:
    """Mark the symbols that are ever left or reached."""
    return data.transitions.arrivals + data.transitions.departures > 0


class ClusterCounts(NamedTuple):
    """The moves from symbols to clusters, from clusters to symbols, and between clusters."""

    leaving: Floats
    arriving: Floats
    between: Floats


def count_by_cluster(counts: TransitionCounts, assignment: Ints, n_clusters: int) -> ClusterCounts:
    """Sum the counts over the clusters of a partition."""
    matrix = counts.matrix
    sums = sum_by_cluster(matrix.indptr, matrix.indices, matrix.data, assignment, n_clusters)
    return ClusterCounts(*sums)
