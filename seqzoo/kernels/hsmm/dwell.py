"""Dwell-time distributions as hazards, and the likelihood of any hazard's weighted trials.

With ``r[d] = P(d + 1) / P(d)``, the odds that a spell goes on after ``d`` steps are::

    odds[d] = r[d] (1 + odds[d + 1])

So no normalising constant is needed. The recursion starts far beyond the last age, from the odds
of a geometric tail.
"""

import math

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import inline, kernel
from seqzoo.kernels.hsmm.forward_backward import FIRST_AGE, LEAVE, STAY, STEP, Trials
from seqzoo.kernels.hsmm.links import LOGIT, log_hazard
from seqzoo.kernels.simd.buffers import aligned_zeros, padded_rows
from seqzoo.kernels.simd.lanes import load, splat, store, total

DISTRIBUTIONS = ("gamma", "poisson", "negative-binomial")
GAMMA, POISSON, NEGATIVE_BINOMIAL = range(3)

# Beyond this predictor, forward-backward would have to work in logs.
_LIMIT = 290.0
# A tail that has not begun to fall where the recursion starts is taken to fall at this rate.
_SLOWEST_DECAY = 1e-3


@inline
def _log_ratio(distribution: int, a: float, b: float, d: int) -> tuple[float, float, float]:
    """Give ``log r[d]``, and its derivatives in the two parameters."""
    if distribution == GAMMA:  # Shape and scale.
        growth = math.log1p(1 / d)
        return (a - 1) * growth - 1 / b, growth, 1 / b**2
    if distribution == POISSON:  # The mean of d - 1.
        return math.log(a / d), 1 / a, 0.0
    # The mean of d - 1, and the shape.
    ratio = (d - 1 + b) / (a + b) * a / d
    return math.log(ratio), b / (a * (a + b)), (a - d + 1) / ((d - 1 + b) * (a + b))


@inline
def _softplus(x: float) -> tuple[float, float]:
    """Give ``log(1 + exp(x))`` and its derivative."""
    small = math.exp(-abs(x))
    return max(x, 0.0) + math.log1p(small), (1.0 if x > 0 else small) / (1 + small)


@kernel
def age_terms(
    parameters: Floats, distribution: int, link: int, n_ages: int
) -> tuple[Floats, Floats]:
    """Give the hazard's predictor (K, M), and its derivatives (K, M, 2) in ``parameters`` (K, 2).

    ``link`` is logit or cloglog.
    """
    terms = np.empty((len(parameters), n_ages))
    slopes = np.zeros((len(parameters), n_ages, 2))
    last = 500 + 4 * n_ages
    for k in range(len(parameters)):
        a, b = parameters[k, 0], parameters[k, 1]
        log_ratio, by_a, by_b = _log_ratio(distribution, a, b, last)
        if log_ratio > -_SLOWEST_DECAY:
            log_ratio, by_a, by_b = -_SLOWEST_DECAY, 0.0, 0.0
        rest = -math.expm1(log_ratio)
        log_odds, odds_by_a, odds_by_b = log_ratio - math.log(rest), by_a / rest, by_b / rest
        for d in range(last - 1, 0, -1):
            log_ratio, by_a, by_b = _log_ratio(distribution, a, b, d)
            later, slope = _softplus(log_odds)
            log_odds = log_ratio + later
            odds_by_a, odds_by_b = by_a + slope * odds_by_a, by_b + slope * odds_by_b
            if d > n_ages:
                continue
            term = min(max(-log_odds, -_LIMIT), _LIMIT)
            slope = -1.0 if abs(term) < _LIMIT else 0.0
            if link != LOGIT:
                rate, rate_slope = _softplus(term)
                term, slope = math.log(rate), slope * rate_slope / rate
            terms[k, d - 1] = term
            slopes[k, d - 1, 0], slopes[k, d - 1, 1] = slope * odds_by_a, slope * odds_by_b
    return terms, slopes


@kernel
def trial_likelihood(
    trials: Trials, link: int, age_term: Floats, time_term: Floats
) -> tuple[float, Floats, Floats]:
    """Give the trials' weighted log-likelihood, and its gradient in the predictor's two terms."""
    n_states, n_ages = age_term.shape
    ages = padded_rows(age_term.reshape((1, n_states, n_ages)))[0]
    by_age = aligned_zeros(ages.shape)
    by_time = np.zeros(time_term.shape)
    value = splat(0.0)
    for k in range(n_states):
        for n in range(trials.used[k]):
            t, d = trials.place[k, n, STEP], trials.place[k, n, FIRST_AGE]
            leave, stay = log_hazard(link, time_term[t, k] + load(ages, (k, d)))
            leaves = load(trials.weight, (k, n, LEAVE, 0))
            stays = load(trials.weight, (k, n, STAY, 0))
            value += leaves * leave.log + stays * stay.log
            slope = leaves * leave.slope + stays * stay.slope
            store(by_age, (k, d), load(by_age, (k, d)) + slope)
            by_time[t, k] += total(slope)
    return total(value), by_age[:, :n_ages].copy(), by_time


@kernel
def pooled_trials(trials: Trials, n_ages: int) -> Trials:
    """Sum the trials of each age over all steps, for a hazard that does not change with time."""
    n_states, width = len(trials.used), trials.weight.shape[3]
    n_vectors = (n_ages + width - 1) // width
    sums = np.zeros((n_states, n_vectors, 2, width))
    place = np.zeros((n_states, n_vectors, 2), np.int32)
    for k in range(n_states):
        for n in range(trials.used[k]):
            v = trials.place[k, n, FIRST_AGE] // width
            for outcome in range(2):
                weight = load(trials.weight, (k, n, outcome, 0))
                store(sums, (k, v, outcome, 0), load(sums, (k, v, outcome, 0)) + weight)
        for v in range(n_vectors):
            place[k, v, FIRST_AGE] = v * width
    return Trials(np.full(n_states, n_vectors), place, sums.astype(np.float32))
