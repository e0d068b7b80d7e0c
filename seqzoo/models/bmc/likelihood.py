"""The likelihood of a block Markov chain, and its maximum for a given partition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.data.symbols import MISSING
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.observed import Observed, count_by_cluster, sequences_of
from seqzoo.models.parameters import Params
from seqzoo.models.probabilities import normalised


@dataclass(frozen=True)
class ChainLikelihood:
    """The settings of ``BlockMarkovChain`` on which the likelihood depends."""

    n_clusters: int
    order: int
    degree_corrected: bool

    @property
    def n_given(self) -> int:
        """Count the symbols at the start of a sequence on which the likelihood is conditional."""
        return max(self.order, 1)

    def given_symbols(self, data: Sequences) -> Ints:
        """Give the codes on which the likelihood is conditional, and -1 for the other cells."""
        starts, _ = data.with_weights(None).window_starts(self.n_given + 1)
        given = data.codes.copy()
        given[starts + self.n_given] = MISSING
        return given

    def within(self, params: Params) -> Floats:
        """Give each symbol's probability within its cluster."""
        if self.degree_corrected:
            return params["within"]
        assignment = assignment_of(params)
        return 1 / np.bincount(assignment)[assignment]

    def step_log_probs(self, params: Params, windows: Ints) -> Floats:
        """Give the log-probability of the last symbol of each window, given those before it."""
        clusters = assignment_of(params)[windows[:, -self.order - 1 :]]
        moves = params["transition"][tuple(clusters.T)]
        with np.errstate(divide="ignore"):
            return np.log(moves * self.within(params)[windows[:, -1]])

    def log_likelihood_by_symbol(self, params: Params, data: Observed) -> Floats:
        """Give the log-likelihood of the arrivals at each symbol."""
        assignment = assignment_of(params)
        if self.order > 1:
            windows, weights = sequences_of(data).windows(self.order + 1)
            scores = weights * self.step_log_probs(params, windows)
            return np.bincount(windows[:, -1], scores, len(assignment))
        arriving = count_by_cluster(data.transitions, assignment, self.n_clusters).arriving
        probabilities = params["transition"][..., assignment] * self.within(params)
        return special.xlogy(arriving, probabilities).sum(axis=0)

    def arrivals(self, data: Observed) -> Floats:
        """Count the steps that are scored, by symbol."""
        if self.order <= 1:
            return data.transitions.arrivals
        windows, weights = sequences_of(data).windows(self.order + 1)
        return np.bincount(windows[:, -1], weights, len(data.alphabet))

    def cluster_counts(self, assignment: Ints, data: Observed) -> Floats:
        """Count runs of ``order + 1`` clusters, in the shape of ``transition``."""
        if self.order <= 1:
            between = count_by_cluster(data.transitions, assignment, self.n_clusters).between
            return between if self.order else between.sum(axis=0)
        shape = (self.n_clusters,) * (self.order + 1)
        windows, weights = sequences_of(data).windows(self.order + 1)
        runs = np.ravel_multi_index(tuple(assignment[windows].T), shape)
        return np.bincount(runs, weights, np.prod(shape)).reshape(shape)

    def estimate(self, assignment: Ints, data: Observed, counts: Floats | None = None) -> Params:
        """Give the likeliest parameters for a partition, whose ``cluster_counts`` may be known."""
        if counts is None:
            counts = self.cluster_counts(assignment, data)
        params: dict[str, Any] = {"assignment": assignment}
        params["transition"] = normalised(counts, np.full(counts.shape, 1 / self.n_clusters))
        if self.degree_corrected:
            arrivals = self.arrivals(data)
            totals = np.bincount(assignment, arrivals, self.n_clusters)[assignment]
            even = 1 / np.bincount(assignment)[assignment]
            params["within"] = np.divide(arrivals, totals, out=even, where=totals > 0)
        return params


def cluster_log_likelihood(counts: Floats) -> float:
    """Give the highest log-likelihood of runs of clusters, whose last axis is the one predicted."""
    return float(special.entr(counts.sum(axis=-1)).sum() - special.entr(counts).sum())
