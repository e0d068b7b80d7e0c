"""A hidden Markov chain written the slow and obvious way."""

import itertools

import numpy as np
from scipy import special


def _logs(initial, transition, n_steps):
    """The log initial probabilities, and a log transition matrix for each of the T - 1 moves."""
    with np.errstate(divide="ignore"):
        log_initial = np.log(initial)
        log_transition = np.log(transition)
    matrices = log_transition.reshape(-1, *log_transition.shape[-2:])
    if len(matrices) == 1:
        matrices = np.repeat(matrices, n_steps, axis=0)
    return log_initial, matrices[len(matrices) - n_steps + 1 :]


def enumerate_paths(initial, transition, log_emission):
    """Every path with its joint log-probability."""
    n_steps, n_states = log_emission.shape
    log_initial, log_transitions = _logs(initial, transition, n_steps)
    paths = np.array(list(itertools.product(range(n_states), repeat=n_steps)))
    steps = np.arange(n_steps)
    scores = log_initial[paths[:, 0]] + log_emission[steps, paths].sum(axis=1)
    return paths, scores + log_transitions[steps[:-1], paths[:, :-1], paths[:, 1:]].sum(axis=1)


def log_space_likelihood(initial, transition, log_emission):
    """The forward recursion, in logs throughout."""
    log_initial, log_transitions = _logs(initial, transition, len(log_emission))
    log_forward = log_initial + log_emission[0]
    for log_transition, log_density in zip(log_transitions, log_emission[1:], strict=True):
        log_forward = special.logsumexp(log_forward[:, None] + log_transition, axis=0) + log_density
    return special.logsumexp(log_forward)


def symbol_likelihood(initial, transition, emission, codes):
    """The log-likelihood of one sequence, in which -1 is missing."""
    with np.errstate(divide="ignore"):
        table = np.log(np.column_stack([emission, np.ones(len(initial))]))
    return log_space_likelihood(np.array(initial), np.array(transition), table[:, codes].T)
