"""DBHC's criteria, by plain sums and by enumeration."""

import itertools

import numpy as np
from scipy import special

from tests.oracles.hmm import symbol_likelihood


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


def log_polya(counts):
    """The log probability of draws in a given order, under Jeffreys' prior, one draw at a time."""
    seen = np.zeros(len(counts))
    total = 0.0
    for outcome in np.repeat(np.arange(len(counts)), counts):
        total += np.log((seen[outcome] + 0.5) / (seen + 0.5).sum())
        seen[outcome] += 1
    return total


def exact_log_evidence(codes, n_states, n_symbols):
    """Sum over every path of one sequence."""
    terms = []
    for path in itertools.product(range(n_states), repeat=len(codes)):
        moves, emitted = np.zeros((n_states, n_states), int), np.zeros((n_states, n_symbols), int)
        np.add.at(moves, (path[:-1], path[1:]), 1)
        np.add.at(emitted, (path, codes), 1)
        terms.append(sum(map(log_polya, [*moves, *emitted])) - np.log(n_states))
    return special.logsumexp(terms)
