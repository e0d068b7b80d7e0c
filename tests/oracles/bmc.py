"""The posterior of a block chain, by enumerating every assignment of a small alphabet."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special


class Enumerated(NamedTuple):
    assignments: np.ndarray
    probabilities: np.ndarray
    log_evidence: float

    def draw(self, size, rng):
        return self.assignments[rng.choice(len(self.assignments), size, p=self.probabilities)]

    def co_clustering(self):
        return np.tensordot(self.probabilities, together(self.assignments), 1)


def together(assignments):
    return assignments[..., None, :] == assignments[..., None]


def log_beta(concentrations):
    return special.gammaln(concentrations).sum() - special.gammaln(concentrations.sum())


def log_likelihood(counts, assignment, prior, within):
    """Each Dirichlet integrates to the ratio of its posterior's Beta function to its prior's."""
    indicators = np.eye(prior.shape[-1])[assignment]
    between = indicators.T @ counts @ indicators
    rows = zip(prior, between, strict=True) if prior.ndim == 2 else [(prior, between.sum(axis=0))]
    total = sum(log_beta(a + moves) - log_beta(a) for a, moves in rows)
    for members in indicators.T.astype(bool):
        arrivals = counts.sum(axis=0)[members]
        if within:
            total += log_beta(within + arrivals) - log_beta(np.full(len(arrivals), within))
        else:
            total -= arrivals.sum() * np.log(len(arrivals))
    return total


def enumerate_posterior(counts, prior, within=0.0):
    """``prior`` has the shape of ``transition``. ``within`` is 0 without degree correction."""
    k = prior.shape[-1]
    every = itertools.product(range(k), repeat=len(counts))
    assignments = np.array([labels for labels in every if len(set(labels)) == k])
    logs = np.array([log_likelihood(counts, labels, prior, within) for labels in assignments])
    log_evidence = special.logsumexp(logs) - np.log(len(logs))
    return Enumerated(assignments, special.softmax(logs), log_evidence)


def two_optima():
    """Counts among four pairs of symbols, which two clusters can divide in two rival ways."""
    pair = np.arange(8) // 2
    by_half = (pair[:, None] // 2) == (pair // 2)
    by_parity = (pair[:, None] % 2) == (pair % 2)
    return 1.0 + 20.0 * by_half + 19.95 * by_parity
