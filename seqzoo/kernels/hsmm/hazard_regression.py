"""The hazard's M-step: a weighted binomial regression, by Newton's method.

For one state it maximises, over the trials that ``smooth`` recorded::

    sum leave[t, d] log q(eta) + stay[t, d] log(1 - q(eta)),
    eta = design[t] @ coefficients + coefficients[DWELL] * age[d]

This is concave for all three links. Column ``DWELL`` of the design is zero. The design and the
ages should be of order one, since steps are limited in absolute size.
"""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import helper, inline, kernel
from seqzoo.kernels.hsmm.forward_backward import Trials
from seqzoo.kernels.hsmm.links import log_hazard
from seqzoo.kernels.newton import dot, longest, newton_step
from seqzoo.kernels.simd.lanes import Lanes, load, splat, total

DWELL = 1

_MAX_STEPS = 40
_LONGEST_STEP = 4.0
# Where leaving is perfectly predictable the maximum is at infinity. This gain stops the search.
_NEGLIGIBLE_GAIN = 1e-9
# A step this small is in the quadratic region, so it is taken without being checked.
_SURE_GAIN, _SURE_STEP = 1e-4, 0.1


@kernel
def fit_hazard(
    trials: Trials, state: int, link: int, design: Floats, age: Floats, start: Floats
) -> tuple[Floats, float]:
    """Give the best coefficients (P,) and their objective, from ``design`` (T, P) and ``age``.

    ``age`` is padded to whole vectors.
    """
    best = start.copy()
    value, gradient, information = _objective(trials, state, link, design, age, best)
    step = newton_step(information, gradient)
    length = 1.0
    for _ in range(_MAX_STEPS):
        length = min(length, _LONGEST_STEP / longest(step))
        gain = length * dot(step, gradient)
        if not gain > _NEGLIGIBLE_GAIN:
            break
        trial = best.copy()
        for j in range(len(trial)):
            trial[j] += length * step[j]
        if length == 1.0 and gain < _SURE_GAIN and longest(step) < _SURE_STEP:
            return trial, value + gain / 2
        reached = _objective(trials, state, link, design, age, trial)
        if reached[0] > value:
            best, (value, gradient, information) = trial, reached
            step, length = newton_step(information, gradient), 1.0
        else:
            length /= 4
    return best, value


@helper
def _objective(
    trials: Trials, state: int, link: int, design: Floats, age: Floats, coefficients: Floats
) -> tuple[float, Floats, Floats]:
    """Give the objective, its gradient, and the lower triangle of minus its Hessian."""
    n_terms = len(coefficients)
    gradient, information = np.zeros(n_terms), np.zeros((n_terms, n_terms))
    value = age_slope = age_bend = splat(0.0)
    n, count = 0, trials.used[state]
    while n < count:
        t = trials.place[state, n, 0]
        time_term = 0.0
        for j in range(n_terms):
            time_term += design[t, j] * coefficients[j]
        slope = bend = cross = splat(0.0)
        while n < count and trials.place[state, n, 0] == t:
            ages = load(age, (trials.place[state, n, 1],))
            eta = time_term + coefficients[DWELL] * ages
            term, rise, curvature = _weighted(trials, state, n, link, eta)
            value += term
            slope += rise
            age_slope += rise * ages
            bend -= curvature
            cross -= curvature * ages
            age_bend -= curvature * ages * ages
            n += 1
        _add_step(design, t, total(slope), total(bend), total(cross), gradient, information)
    gradient[DWELL], information[DWELL, DWELL] = total(age_slope), total(age_bend)
    return total(value), gradient, information


@inline
def _weighted(
    trials: Trials, state: int, n: int, link: int, eta: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    leaves, stays = load(trials.weight, (state, n, 0, 0)), load(trials.weight, (state, n, 1, 0))
    leave, stay = log_hazard(link, eta)
    return (
        leaves * leave.log + stays * stay.log,
        leaves * leave.slope + stays * stay.slope,
        leaves * leave.curvature + stays * stay.curvature,
    )


@inline
def _add_step(
    design: Floats,
    t: int,
    slope: float,
    bend: float,
    cross: float,
    gradient: Floats,
    information: Floats,
) -> None:
    """Add the terms that involve one row of the design."""
    for i in range(len(gradient)):
        gradient[i] += slope * design[t, i]
        information[max(i, DWELL), min(i, DWELL)] += cross * design[t, i]
        for j in range(i + 1):
            information[i, j] += bend * design[t, i] * design[t, j]
