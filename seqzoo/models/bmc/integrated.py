"""The likelihood of a block chain, integrated over its probabilities and summed over partitions.

Each row of ``transition`` is uniform over the simplex, and is integrated out exactly. The BIC would
charge each entry for all the steps, although a rare cluster's row is learnt from few.

Partitions have the prior of ``partition_cost``. Where symbols cannot be placed with confidence,
very many partitions fit about as well as the best, and it alone says little of their sum. The sum
is approximated by a mean field: the log joint probability at the expected counts, plus the entropy
of the memberships.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, special
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Floats, Ints
from seqzoo.models.bmc.likelihood import ChainLikelihood
from seqzoo.models.bmc.observed import Observed, is_in_a_transition
from seqzoo.models.bmc.partition_cost import cost_of_sizes, partition_cost

# An ascent may cost about this many multiplications in all.
_BUDGET = 2e9
_MAX_ITER = 300
_TOLERANCE = 1e-3
_MIN_STEP = 1e-2


def log_integrated_likelihood(
    likelihood: ChainLikelihood, assignment: Ints, data: Observed
) -> float:
    """Sum over the partitions near ``assignment``; above order 1, take that one alone."""
    value, _ = _integrate(likelihood, assignment, data)
    return value


def log_bayes_factor_of_dependence(
    likelihood: ChainLikelihood, assignment: Ints, data: Observed
) -> float:
    """Compare with independent symbols, which keep their frequencies or their classes of them."""
    value, reached = _integrate(likelihood, assignment, data)
    if likelihood.degree_corrected:
        arrivals = data.weight_scale * data.transitions.arrivals
        return value - _log_polya(arrivals[is_in_a_transition(data)])
    # The ascent may have found better classes of frequency, which are no sign of dependence.
    independent = replace(likelihood, order=0)
    starts = assignment, reached
    return value - max(log_integrated_likelihood(independent, start, data) for start in starts)


def _integrate(likelihood: ChainLikelihood, assignment: Ints, data: Observed) -> tuple[float, Ints]:
    """Give the log integrated likelihood, and each symbol's likeliest cluster in that sum."""
    matrix = data.transitions.matrix
    # With degree correction, the likelihood is the same wherever the other symbols are put.
    kept = is_in_a_transition(data) | (not likelihood.degree_corrected)
    alone = _log_given_partition(likelihood, assignment, data) - partition_cost(assignment[kept])
    cost = likelihood.n_clusters * (matrix.nnz + len(assignment) * likelihood.n_clusters)
    max_iter = min(_MAX_ITER, int(_BUDGET / cost))
    has_a_choice = 1 < likelihood.n_clusters < kept.sum()
    if likelihood.order > 1 or not has_a_choice or not max_iter:
        return alone, assignment
    field = MeanField(likelihood, data.weight_scale * matrix[kept][:, kept])
    memberships, value = field.maximise(assignment[kept], max_iter)
    if value < alone:
        return alone, assignment
    reached = assignment.copy()
    reached[kept] = memberships.argmax(axis=1)
    return value, reached


class MeanField:
    """Independent memberships (n, K) of the symbols, at order 0 or 1.

    An iteration costs O(nonzeros K + n K^2).
    """

    def __init__(self, likelihood: ChainLikelihood, matrix: sparse.csr_array) -> None:
        self.likelihood = likelihood
        self.arrivals = matrix.sum(axis=0)
        self.moves = matrix
        self.reversed_moves = matrix.T

    def maximise(self, assignment: Ints, max_iter: int) -> tuple[Floats, float]:
        """Ascend from a partition, and again with each cluster's surest symbol held in it.

        Holding them leaves no cluster empty, and no partition counted under two numberings.
        """
        indicators = np.eye(self.likelihood.n_clusters)[assignment]
        none = np.empty(0, np.int64)
        memberships, _ = self._ascend(indicators, none, max_iter)
        _, anchors = linear_sum_assignment(memberships.T, maximize=True)
        return self._ascend(memberships, anchors, max_iter)

    def _ascend(self, start: Floats, anchors: Ints, max_iter: int) -> tuple[Floats, float]:
        """Update all symbols at once, by shorter steps if that overshoots."""
        memberships = start.copy()
        memberships[anchors] = np.eye(start.shape[1])[: len(anchors)]
        value, log_odds = self._evaluate(memberships)
        step = 1.0
        for _ in range(max_iter):
            target = special.softmax(log_odds, axis=1)
            target[anchors] = memberships[anchors]
            proposal = memberships + step * (target - memberships)
            new_value, new_log_odds = self._evaluate(proposal)
            gain = new_value - value
            if gain > 0:
                memberships, value, log_odds = proposal, new_value, new_log_odds
            if abs(gain) < _TOLERANCE * step or step < _MIN_STEP:
                break
            step = min(1.0, 1.5 * step) if gain > 0 else step / 2
        return memberships, value

    def _evaluate(self, memberships: Floats) -> tuple[float, Floats]:
        """Give the objective, and the gradient of all but its entropy."""
        sizes = np.maximum(memberships.sum(axis=0), np.finfo(float).tiny)
        received = self.arrivals @ memberships
        if self.likelihood.order == 0:
            counts = received
            gradient = np.outer(self.arrivals, _expected_logs(received))
        else:
            leaving = self.moves @ memberships
            arriving = self.reversed_moves @ memberships
            # The ends of a step from a symbol to itself count as independent too. Otherwise a
            # common symbol shared between two clusters would make both look sticky.
            counts = memberships.T @ leaving
            logs = _expected_logs(counts)
            gradient = leaving @ logs.T + arriving @ logs
        if self.likelihood.degree_corrected:
            gradient -= np.outer(self.arrivals, _expected_logs(received))
        else:
            gradient -= np.outer(self.arrivals, np.log(sizes)) + received / sizes
        gradient += special.digamma(sizes + 1)
        value = _log_polya(counts) + _log_within(self.likelihood, self.arrivals, received, sizes)
        entropy = float(special.entr(memberships).sum())
        return value - cost_of_sizes(sizes) + entropy, gradient


def _log_given_partition(likelihood: ChainLikelihood, assignment: Ints, data: Observed) -> float:
    counts = data.weight_scale * likelihood.cluster_counts(assignment, data)
    arrivals = data.weight_scale * likelihood.arrivals(data)[is_in_a_transition(data)]
    received = counts.reshape(-1, likelihood.n_clusters).sum(axis=0)
    sizes = np.bincount(assignment, minlength=likelihood.n_clusters)
    return _log_polya(counts) + _log_within(likelihood, arrivals, received, sizes)


def _log_within(
    likelihood: ChainLikelihood, arrivals: Floats, received: Floats, sizes: Ints | Floats
) -> float:
    """Give the log-probability of the symbols, given their clusters.

    With degree correction, that is the symbols' over the clusters', each as independent draws. So
    frequencies favour no partition, as they would under a Dirichlet prior within each cluster.
    """
    if likelihood.degree_corrected:
        return _log_polya(arrivals) - _log_polya(received)
    return float(-special.xlogy(received, sizes).sum())


def _log_polya(counts: Floats) -> float:
    """Give the log-probability of draws in a given order, with a uniform prior on each row."""
    n_outcomes = counts.shape[-1]
    by_row = special.gammaln(n_outcomes) - special.gammaln(n_outcomes + counts.sum(axis=-1))
    return float(by_row.sum() + special.gammaln(1 + counts).sum())


def _expected_logs(counts: Floats) -> Floats:
    """Give the posterior means of the log-probabilities, which are ``_log_polya``'s gradient."""
    totals = counts.sum(axis=-1, keepdims=True)
    return special.digamma(1 + counts) - special.digamma(counts.shape[-1] + totals)
