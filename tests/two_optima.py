"""Data with two clear states and a few cases that may join either, and their exact posteriors.

The clear cases' states are certain, so a sum over the undecided ones is a sum over all paths. Given
a path, probabilities and means are integrated in closed form, and standard deviations on a grid.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import seqzoo as sz

N_UNDECIDED = 8
SIDES = np.array(list(itertools.product([0, 1], repeat=N_UNDECIDED)))


class Case(NamedTuple):
    """`together` is the probability that row `undecided` is in the state of row 0."""

    model: Any
    data: Any
    undecided: int
    together: float
    log_evidence: float


def log_polya(counts):
    """Draws in a given order, under a flat Dirichlet on the last axis."""
    size = counts.shape[-1]
    logs = special.gammaln(counts + 1).sum(axis=-1) - special.gammaln(counts.sum(axis=-1) + size)
    return logs + special.gammaln(size)


def log_normal_states(values, paths, mean_prior, log_sd_prior):
    """The values under each path, with normal priors on each state's mean and log sd."""
    (centre, width), total = mean_prior, 0.0
    log_sds, step = np.linspace(-4, 5, 900, retstep=True)
    variances = np.exp(2 * log_sds)
    for state in (0, 1):
        inside = paths == state
        n = inside.sum(axis=1, keepdims=True)
        mean = inside @ values[:, None] / n
        squares = inside @ values[:, None] ** 2 - n * mean**2
        logs = -(n - 1) / 2 * np.log(2 * np.pi * variances) - squares / variances / 2
        logs += stats.norm.logpdf(mean, centre, np.sqrt(width**2 + variances / n)) - np.log(n) / 2
        logs += stats.norm.logpdf(log_sds, *log_sd_prior)
        total += special.logsumexp(logs, axis=1) + np.log(step)
    return total


def all_paths(labels):
    """Fill in the labels that are 2 in every way."""
    paths = np.tile(labels, (len(SIDES), 1))
    paths[:, labels == 2] = SIDES
    return paths


def pair_counts(earlier, later):
    return np.einsum("pti,ptj->pij", np.eye(2)[earlier], np.eye(2)[later])


def undecided(make):
    """Draw cases until one is a close call."""

    def case(seed):
        rng = np.random.default_rng(seed)
        while True:
            model, data, labels, logs, n_numberings = make(rng)
            row = int(np.argmax(labels == 2))
            together = float(special.softmax(logs) @ (all_paths(labels)[:, row] == labels[0]))
            if 0.15 < together < 0.85:
                total = special.logsumexp(logs) + np.log(n_numberings)
                return Case(model, data, row, together, total)

    return case


@undecided
def mixture(rng):
    laws = np.array([[0.9, 0.05, 0.05, 0], [0.05, 0.9, 0.05, 0], [0.15, 0.15, 0.1, 0.6]])
    labels = np.repeat([0, 1, 2], [60, 60, N_UNDECIDED])
    rows = np.array([rng.choice(4, 24, p=laws[label]) for label in labels])
    members = np.eye(2)[all_paths(labels)]
    symbols = np.einsum("prk,rv->pkv", members, np.eye(4)[rows].sum(axis=1))
    logs = log_polya(symbols).sum(axis=1) + log_polya(members.sum(axis=1))
    return sz.HMMMixture([1, 1]), rows, labels, logs, 2


@undecided
def series(rng):
    labels = np.repeat([0, 1, 0, 2, 1, 0, 1], [20, 20, 20, N_UNDECIDED, 20, 20, 20])
    values = rng.normal(np.array([0, 30, 15])[labels], 1)
    paths, spread = all_paths(labels), values.std()
    logs = log_normal_states(values, paths, (values.mean(), 2.5 * spread), (np.log(spread), 2.5))
    logs += log_polya(pair_counts(paths[:, :-1], paths[:, 1:])).sum(axis=1) + np.log(0.5)
    return sz.HMM(2, sz.emissions.Normal()), values, labels, logs, 2


@undecided
def blocks(rng):
    labels = np.repeat([0, 1, 2], [60, 60, N_UNDECIDED])
    second = (rng.random(len(labels)) < np.array([0.3, 0.7, 0.5])[labels]).astype(int)
    values = rng.normal(np.c_[np.array([0, 30, 15])[labels], 20 * second], 1)
    paths = all_paths(labels), np.tile(second, (len(SIDES), 1))
    logs = log_polya(np.eye(2)[paths[0]].sum(axis=1)) + log_polya(pair_counts(*paths)).sum(axis=1)
    for column, path in zip(values.T, paths, strict=True):
        spread = column.std()
        logs += log_normal_states(
            column, path, (column.mean(), 5 * spread), (np.log(spread / 2), 1)
        )
    return sz.VariableBlockHMM([[0], [1]], 2), values, labels, logs, 4


def share_together(case, fit, posterior, at_most=1000):
    """The posterior's own value of `case.together`."""
    draws = fit.model.layout(fit.data).draws(posterior["posterior"].to_dataset(), at_most)
    tables = (fit.model.evaluate(params, fit.data).main.probabilities for params in draws)
    return float(np.mean([table[0] @ table[case.undecided] for table in tables]))
