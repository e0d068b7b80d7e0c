"""The hazard's M-step: a weighted binomial regression, by Newton's method.

For one state it maximises, over the trials that ``forward_backward`` recorded::

    sum leave[t, d] log q(eta) + stay[t, d] log(1 - q(eta)),
    eta = design[t] @ coefficients + coefficients[DWELL] * age[d]

This is concave for all three links. Column ``DWELL`` of the design is zero. The design and the
ages should be of order one, since steps are limited in absolute size.
"""

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import helper, inline, kernel
from seqzoo.kernels.hsmm.forward_backward import FIRST_AGE, LEAVE, STAY, STEP, Trials
from seqzoo.kernels.hsmm.links import log_hazard
from seqzoo.kernels.newton import dot, max_abs, newton_step
from seqzoo.kernels.simd.lanes import Lanes, load, splat, total

DWELL = 1

_MAX_STEPS = 40
_MAX_STEP_LENGTH = 4.0
# Where leaving is perfectly predictable the maximum is at infinity. This gain stops the search.
_NEGLIGIBLE_GAIN = 1e-9
# A step this small is in the quadratic region, so it is taken without being checked.
_QUADRATIC_GAIN = 1e-4
_QUADRATIC_STEP = 0.1


@kernel
def fit_hazard(
    trials: Trials, state: int, link: int, design: Floats, age: Floats, start: Floats, rough: bool
) -> tuple[Floats, float]:
    """Give the best coefficients (P,) and their objective, from ``design`` (T, P) and ``age``.

    ``age`` is padded to whole vectors. A ``rough`` fit ends at the first whole Newton step that
    gains, as in Lange's (1995) EM gradient algorithm.
    """
    best = start.copy()
    value, gradient, information = _objective(trials, state, link, design, age, best)
    step = newton_step(information, gradient)
    step_size = 1.0
    for _ in range(_MAX_STEPS):
        step_size = min(step_size, _MAX_STEP_LENGTH / max_abs(step))
        gain = step_size * dot(step, gradient)
        if not gain > _NEGLIGIBLE_GAIN:
            break
        candidate = best.copy()
        for j in range(len(candidate)):
            candidate[j] += step_size * step[j]
        is_quadratic = step_size == 1.0 and max_abs(step) < _QUADRATIC_STEP
        if is_quadratic and (rough or gain < _QUADRATIC_GAIN):
            return candidate, value + gain / 2
        new_value, new_gradient, information = _objective(
            trials, state, link, design, age, candidate
        )
        if new_value > value:
            best = candidate
            value = new_value
            if rough and step_size == 1.0:
                break
            gradient = new_gradient
            step = newton_step(information, gradient)
            step_size = 1.0
        else:
            step_size /= 4
    return best, value


@helper
def _objective(
    trials: Trials, state: int, link: int, design: Floats, age: Floats, coefficients: Floats
) -> tuple[float, Floats, Floats]:
    """Give the objective, its gradient, and the lower triangle of minus its Hessian."""
    n_terms = len(coefficients)
    gradient = np.zeros(n_terms)
    information = np.zeros((n_terms, n_terms))
    value = age_score = age_information = splat(0.0)
    n = 0
    count = trials.used[state]
    while n < count:
        t = trials.place[state, n, STEP]
        time_term = 0.0
        for j in range(n_terms):
            time_term += design[t, j] * coefficients[j]
        time_score = time_information = cross_information = splat(0.0)
        while n < count and trials.place[state, n, STEP] == t:
            ages = load(age, (trials.place[state, n, FIRST_AGE],))
            eta = time_term + coefficients[DWELL] * ages
            term, slope, curvature = _trial_terms(trials, state, n, link, eta)
            value += term
            time_score += slope
            age_score += slope * ages
            time_information -= curvature
            cross_information -= curvature * ages
            age_information -= curvature * ages * ages
            n += 1
        _add_design_row(
            design,
            t,
            total(time_score),
            total(time_information),
            total(cross_information),
            gradient,
            information,
        )
    gradient[DWELL] = total(age_score)
    information[DWELL, DWELL] = total(age_information)
    return total(value), gradient, information


@inline
def _trial_terms(
    trials: Trials, state: int, n: int, link: int, eta: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Give a vector of trials' weighted log-likelihood, and its two derivatives in ``eta``."""
    leaves = load(trials.weight, (state, n, LEAVE, 0))
    stays = load(trials.weight, (state, n, STAY, 0))
    leave, stay = log_hazard(link, eta)
    return (
        leaves * leave.log + stays * stay.log,
        leaves * leave.slope + stays * stay.slope,
        leaves * leave.curvature + stays * stay.curvature,
    )


@inline
def _add_design_row(
    design: Floats,
    t: int,
    time_score: float,
    time_information: float,
    cross_information: float,
    gradient: Floats,
    information: Floats,
) -> None:
    """Add the terms that involve one row of the design."""
    for i in range(len(gradient)):
        gradient[i] += time_score * design[t, i]
        information[max(i, DWELL), min(i, DWELL)] += cross_information * design[t, i]
        for j in range(i + 1):
            information[i, j] += time_information * design[t, i] * design[t, j]
