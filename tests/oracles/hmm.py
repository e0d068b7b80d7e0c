"""A hidden Markov chain written the slow and obvious way."""

import itertools

import numpy as np
from scipy import special


def _logs(initial, transition, n_steps):
    with np.errstate(divide="ignore"):
        log_initial, log_transition = np.log(initial), np.log(transition)
    moves = log_transition.reshape(-1, *log_transition.shape[-2:])
    moves = np.repeat(moves, n_steps, axis=0) if len(moves) == 1 else moves
    return log_initial, moves[len(moves) - n_steps + 1 :]


def enumerate_paths(initial, transition, log_emission):
    """Every path with its joint log-probability."""
    n_steps, n_states = log_emission.shape
    log_initial, moves = _logs(initial, transition, n_steps)
    paths = np.array(list(itertools.product(range(n_states), repeat=n_steps)))
    steps = np.arange(n_steps)
    scores = log_initial[paths[:, 0]] + log_emission[steps, paths].sum(axis=1)
    return paths, scores + moves[steps[:-1], paths[:, :-1], paths[:, 1:]].sum(axis=1)


def log_space_likelihood(initial, transition, log_emission):
    log_initial, moves = _logs(initial, transition, len(log_emission))
    mass = log_initial + log_emission[0]
    for move, densities in zip(moves, log_emission[1:], strict=True):
        mass = special.logsumexp(mass[:, None] + move, axis=0) + densities
    return special.logsumexp(mass)


def symbol_likelihood(initial, transition, emission, codes):
    """The log-likelihood of one sequence, in which -1 is missing."""
    with np.errstate(divide="ignore"):
        table = np.log(np.column_stack([emission, np.ones(len(initial))]))
    return log_space_likelihood(np.array(initial), np.array(transition), table[:, codes].T)
