"""A block chain's integrated likelihood by annealed importance sampling (Neal, 2001).

It shares no code with the library's criterion. The priors are those from which ``bmc_selection``
draws, or nearly: rows uniform over the simplex, and all cluster sizes equally likely. With degree
correction, the likelihood is relative to independent symbols of the same frequencies.

Annealing from the prior errs low. Annealing back from the true partition errs high, since that is
a draw from the posterior (Grosse, Ghahramani and Adams, 2015).
"""

import math

import numba
import numpy as np

N_TEMPERATURES = 3000


def from_the_prior(counts: np.ndarray, k: int, corrected: bool, rng: np.random.Generator) -> float:
    """Estimate the log integrated likelihood of ``k`` clusters, from below."""
    n = len(counts)
    cuts = rng.choice(np.arange(1, n), k - 1, replace=False)
    labels = rng.permutation(np.searchsorted(np.sort(cuts), np.arange(n), side="right"))
    return _anneal(counts, labels, corrected, _powers(), rng)


def from_the_truth(
    counts: np.ndarray, labels: np.ndarray, corrected: bool, rng: np.random.Generator
) -> float:
    """Estimate that of the true number of clusters, from above."""
    return -_anneal(counts, labels.copy(), corrected, _powers()[::-1].copy(), rng)


def dependence(counts: np.ndarray, labels: np.ndarray) -> float:
    """Give the log Bayes factor of a known partition's chain over independent symbols."""
    indicators = np.eye(labels.max() + 1)[labels]
    return _log_likelihood(indicators.T @ counts @ indicators, np.bincount(labels), True)


def _powers() -> np.ndarray:
    return np.linspace(0, 1, N_TEMPERATURES) ** 3


@numba.njit
def _log_polya(counts: np.ndarray) -> float:
    total = math.lgamma(len(counts)) - math.lgamma(len(counts) + counts.sum())
    for count in counts:
        total += math.lgamma(1 + count)
    return total


@numba.njit
def _log_likelihood(between: np.ndarray, sizes: np.ndarray, corrected: bool) -> float:
    received = between.sum(axis=0)
    total = 0.0
    for k in range(len(sizes)):
        total += _log_polya(between[k])
        if not corrected:
            total -= received[k] * math.log(sizes[k])
    return total - _log_polya(received) if corrected else total


@numba.njit
def _anneal(
    counts: np.ndarray,
    labels: np.ndarray,
    corrected: bool,
    powers: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Give the log weight of a run that makes a Metropolis sweep at each power."""
    sizes = np.bincount(labels)
    k = len(sizes)
    indicators = np.eye(k)[labels]
    leaving = counts @ indicators
    arriving = counts.T @ indicators
    between = indicators.T @ leaving
    current = _log_likelihood(between, sizes, corrected)
    proposal = np.empty((k, k))
    log_weight = 0.0
    for step in range(1, len(powers)):
        log_weight += (powers[step] - powers[step - 1]) * current
        for x in range(len(labels)):
            old = labels[x]
            if k == 1 or sizes[old] == 1:
                continue
            new = (old + 1 + int(rng.random() * (k - 1))) % k
            proposal[:] = between
            for cluster, sign in ((old, -1), (new, 1)):
                for h in range(k):
                    proposal[cluster, h] += sign * leaving[x, h]
                    proposal[h, cluster] += sign * arriving[x, h]
                proposal[cluster, new] += sign * counts[x, x]
                proposal[cluster, old] -= sign * counts[x, x]
            prior_odds = (sizes[new] + 1) / sizes[old]
            sizes[old] -= 1
            sizes[new] += 1
            proposed = _log_likelihood(proposal, sizes, corrected)
            if math.log(rng.random() / prior_odds) > powers[step] * (proposed - current):
                sizes[old] += 1
                sizes[new] -= 1
                continue
            labels[x] = new
            between[:] = proposal
            current = proposed
            for y in range(len(labels)):
                leaving[y, old] -= counts[y, x]
                leaving[y, new] += counts[y, x]
                arriving[y, old] -= counts[x, y]
                arriving[y, new] += counts[x, y]
    return log_weight
