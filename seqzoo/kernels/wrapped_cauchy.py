"""The bivariate wrapped Cauchy density of Kato and Pewsey (2015), and its weighted fit.

With ``u = y - mu`` for each angle, ``p = (1 - kappa) cos(u / 2)``, ``q = (1 + kappa) sin(u / 2)``,
``r = |rho|`` and ``s`` the sign of ``rho``::

    f = (1 - r^2) (1 - kappa1^2) (1 - kappa2^2) / (4 pi^2 D)
    D = (1 - r)^2 (p1 p2 + s q1 q2)^2 + (1 + r)^2 (p1 q2 - s q1 p2)^2

``D`` is the usual denominator as a sum of squares, which does not cancel as ``kappa`` nears one.
Setting ``r`` and a missing angle's ``kappa`` to zero gives the other angle's marginal density.

A *component* is ``(mu1, mu2, kappa1, kappa2, r)``, and comes with ``s``.
"""

import math

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import any_bool, helper, inline, kernel
from seqzoo.kernels.newton import dot, longest, newton_step
from seqzoo.kernels.simd.elementary import log
from seqzoo.kernels.simd.lanes import WIDTH, Lanes, load, padded, splat, store, total

# The likelihood is unbounded on repeated values, so a fit stops kappa and r here.
TIGHTEST = 1 - 1e-8

_COSINE, _SINE, _SEEN = range(3)
_SIZE = 5
_MAX_STEPS = 100
_RIDGE = 1e-3
_NEGLIGIBLE_GAIN = 1e-11
# |rho| gives the likelihood a kink at zero, and each side may have a maximum of its own.
_NEAR_KINK = 0.25


@kernel
def half_angles(angles: Floats) -> Floats:
    """Take the trigonometry out of the loops.

    From ``angles`` (T, 2), gives (2, 3, padded T): for each angle the cosine and the sine of its
    half, and one where it was seen.
    """
    halves = np.zeros((2, 3, padded(len(angles))))
    for j in range(2):
        for t in range(halves.shape[2]):
            if t < len(angles) and not math.isnan(angles[t, j]):
                halves[j, _COSINE, t] = math.cos(angles[t, j] / 2)
                halves[j, _SINE, t] = math.sin(angles[t, j] / 2)
                halves[j, _SEEN, t] = 1.0
            else:
                halves[j, _COSINE, t] = 1.0
    return halves


@kernel
def log_densities(halves: Floats, n_steps: int, mu: Floats, kappa: Floats, rho: Floats) -> Floats:
    """Give each step's log density under each state (T, K)."""
    result = np.empty((n_steps, len(rho)))
    column = np.empty(halves.shape[2])
    for k in range(len(rho)):
        component, sign = _component(mu, kappa, rho, k)
        turn = _half_turns(component)
        for t in range(0, n_steps, WIDTH):
            store(column, (t,), _log_density_and_score(halves, t, component, sign, turn)[0])
        for t in range(n_steps):
            result[t, k] = column[t]
    return result


@helper
def weighted_gradient(
    halves: Floats, weights: Floats, mu: Floats, kappa: Floats, rho: Floats
) -> tuple[Floats, Floats, Floats]:
    """Give the gradient of ``sum(weights * log_densities)`` in ``mu``, ``kappa`` and ``rho``."""
    result = np.empty(mu.shape), np.empty(kappa.shape), np.empty(rho.shape)
    for k in range(len(rho)):
        component, sign = _component(mu, kappa, rho, k)
        gradient = _objective(halves, _column(weights, k), component, sign, any_bool(False))[1]
        _write(gradient, sign, result, k)
    return result


@kernel
def fit_components(
    halves: Floats, weights: Floats, mu: Floats, kappa: Floats, rho: Floats
) -> tuple[Floats, Floats, Floats]:
    """Maximise ``sum(weights * log_densities)`` from a start, for ``weights`` (T, K)."""
    result = np.empty(mu.shape), np.empty(kappa.shape), np.empty(rho.shape)
    for k in range(len(rho)):
        start, sign = _component(mu, kappa, rho, k)
        best, sign = _fit_component(halves, _column(weights, k), start, sign)
        _write(best, sign, result, k)
    return result


@helper
def _fit_component(
    halves: Floats, weights: Floats, start: Floats, sign: float
) -> tuple[Floats, float]:
    best, sign, value = _bfgs_on_both_signs(halves, weights, start, sign)
    # A nearly uniform angle can settle half a turn from its mean, which pins r to zero.
    loosest = 0 if best[2] < best[3] else 1
    if best[4] == 0.0 and best[2 + loosest] < _NEAR_KINK:
        turned = best.copy()
        turned[loosest] += math.pi
        turned[2 + loosest] = 0.0
        turned, turned_sign, turned_value = _bfgs_on_both_signs(halves, weights, turned, sign)
        if turned_value > value:
            return turned, turned_sign
    return best, sign


@helper
def _bfgs_on_both_signs(
    halves: Floats, weights: Floats, start: Floats, sign: float
) -> tuple[Floats, float, float]:
    best, value = _bfgs(halves, weights, start, sign)
    if best[4] < _NEAR_KINK or _objective(halves, weights, best, -sign, any_bool(False))[0] > value:
        mirrored, mirrored_value = _bfgs(halves, weights, best, -sign)
        if mirrored_value > value:
            return mirrored, -sign, mirrored_value
    return best, sign, value


@helper
def _component(mu: Floats, kappa: Floats, rho: Floats, k: int) -> tuple[Floats, float]:
    component = np.empty(_SIZE)
    for j in range(2):
        component[j], component[2 + j] = mu[k, j], kappa[k, j]
    component[4] = abs(rho[k])
    return component, -1.0 if rho[k] < 0 else 1.0


@inline
def _write(component: Floats, sign: float, out: tuple[Floats, Floats, Floats], k: int) -> None:
    mu, kappa, rho = out
    for j in range(2):
        mu[k, j], kappa[k, j] = component[j], component[2 + j]
    rho[k] = sign * component[4] + 0.0  # Never -0.0.


@helper
def _column(weights: Floats, k: int) -> Floats:
    column = np.zeros(padded(len(weights)))
    for t in range(len(weights)):
        column[t] = weights[t, k]
    return column


@inline
def _half_turns(component: Floats) -> tuple[float, float, float, float]:
    first, second = component[0] / 2, component[1] / 2
    return math.cos(first), math.sin(first), math.cos(second), math.sin(second)


@inline
def _centred(halves: Floats, j: int, t: int, cosine: float, sine: float) -> tuple[Lanes, ...]:
    """Give ``cos(u / 2)``, ``sin(u / 2)`` and whether the angle was seen."""
    x, y = load(halves, (j, _COSINE, t)), load(halves, (j, _SINE, t))
    return x * cosine + y * sine, y * cosine - x * sine, load(halves, (j, _SEEN, t))


@inline
def _log_density_and_score(
    halves: Floats, t: int, component: Floats, sign: float, turn: tuple[float, ...]
) -> tuple[Lanes, tuple[Lanes, ...]]:
    """Give the log density of a vector of steps, and its gradient in the component."""
    cos1, sin1, seen1 = _centred(halves, 0, t, turn[0], turn[1])
    cos2, sin2, seen2 = _centred(halves, 1, t, turn[2], turn[3])
    kappa1, kappa2, r = seen1 * component[2], seen2 * component[3], seen1 * seen2 * component[4]
    p1, q1 = (1.0 - kappa1) * cos1, (1.0 + kappa1) * sin1 * sign
    p2, q2 = (1.0 - kappa2) * cos2, (1.0 + kappa2) * sin2
    along, across = p1 * p2 + q1 * q2, p1 * q2 - q1 * p2
    narrow, wide = (1.0 - r) * along, (1.0 + r) * across
    inverse = 1.0 / (narrow * narrow + wide * wide)
    spread1, spread2 = (1.0 - kappa1) * (1.0 + kappa1), (1.0 - kappa2) * (1.0 + kappa2)
    slack = (1.0 - r) * (1.0 + r)
    log_density = log(spread1 * spread2 * slack * inverse) - (seen1 + seen2) * math.log(2 * math.pi)

    # The derivatives of -log D, by the chain rule.
    by_along, by_across = -2.0 * inverse * (1.0 - r) * narrow, -2.0 * inverse * (1.0 + r) * wide
    by_p1, by_q1 = by_along * p2 + by_across * q2, (by_along * q2 - by_across * p2) * sign
    by_p2, by_q2 = by_along * p1 - by_across * q1, by_along * q1 + by_across * p1
    return log_density, (
        0.5 * seen1 * (by_p1 * (1.0 - kappa1) * sin1 - by_q1 * (1.0 + kappa1) * cos1),
        0.5 * seen2 * (by_p2 * (1.0 - kappa2) * sin2 - by_q2 * (1.0 + kappa2) * cos2),
        seen1 * (by_q1 * sin1 - by_p1 * cos1 - 2.0 * kappa1 / spread1),
        seen2 * (by_q2 * sin2 - by_p2 * cos2 - 2.0 * kappa2 / spread2),
        2.0 * seen1 * seen2 * (inverse * (narrow * along - wide * across) - r / slack),
    )


@helper
def _objective(
    halves: Floats, weights: Floats, component: Floats, sign: float, with_information: bool
) -> tuple[float, Floats, Floats]:
    """Give the weighted sums of the log density, the score and, if asked, its outer product."""
    turn = _half_turns(component)
    value = splat(0.0)
    sums = np.zeros((_SIZE, _SIZE + 1, WIDTH))
    for t in range(0, len(weights), WIDTH):
        weight = load(weights, (t,))
        log_density, score = _log_density_and_score(halves, t, component, sign, turn)
        value += weight * log_density
        for i in range(_SIZE):
            weighted = weight * score[i]
            store(sums, (i, _SIZE, 0), load(sums, (i, _SIZE, 0)) + weighted)
            if with_information:
                for j in range(i + 1):
                    store(sums, (i, j, 0), load(sums, (i, j, 0)) + weighted * score[j])
    gradient, information = np.empty(_SIZE), np.empty((_SIZE, _SIZE))
    for i in range(_SIZE):
        gradient[i] = total(load(sums, (i, _SIZE, 0)))
        for j in range(i + 1):
            information[i, j] = information[j, i] = total(load(sums, (i, j, 0)))
    return total(value), gradient, information


@helper
def _bfgs(halves: Floats, weights: Floats, start: Floats, sign: float) -> tuple[Floats, float]:
    """Run projected BFGS, with the outer product of the scores as the first information."""
    best = start.copy()
    value, gradient, information = _objective(halves, weights, best, sign, any_bool(True))
    # At kappa = r = 0 a mean has no information, and rounding alone would set its step.
    ridge = _RIDGE * weights.sum()
    for i in range(_SIZE):
        information[i, i] += ridge
    length = 1.0
    for _ in range(_MAX_STEPS):
        step = _free_step(best, gradient, information)
        length = min(length, 1.0 / longest(step))
        if not length * dot(step, gradient) > _NEGLIGIBLE_GAIN:
            break
        trial = _moved(best, step, length)
        reached, new_gradient, _unused = _objective(halves, weights, trial, sign, any_bool(False))
        if reached > value:
            _update_information(information, best, trial, gradient, new_gradient)
            best, value, gradient, length = trial, reached, new_gradient, 1.0
        else:
            length /= 4
    return best, value


@helper
def _free_step(component: Floats, gradient: Floats, information: Floats) -> Floats:
    """Give the quasi-Newton step in the entries that no bound holds back."""
    free_gradient, free_information = gradient.copy(), information.copy()
    for i in range(2, _SIZE):
        if component[i] >= TIGHTEST if gradient[i] > 0 else component[i] <= 0.0:
            free_gradient[i] = 0.0
            for j in range(_SIZE):
                free_information[i, j] = free_information[j, i] = 0.0
    return newton_step(free_information, free_gradient)


@helper
def _moved(component: Floats, step: Floats, length: float) -> Floats:
    """Take a step, keeping ``kappa`` and ``r`` in range and at most 90% of the way to one."""
    moved = np.empty(_SIZE)
    for i in range(_SIZE):
        moved[i] = component[i] + length * step[i]
        if i >= 2:
            moved[i] = max(0.0, min(moved[i], 0.9 + 0.1 * component[i], TIGHTEST))
    return moved


@helper
def _update_information(
    information: Floats, old: Floats, new: Floats, old_gradient: Floats, new_gradient: Floats
) -> None:
    """Apply the BFGS update, damped as Powell's so that the matrix stays positive definite."""
    move, drop, expected = np.empty(_SIZE), np.empty(_SIZE), np.empty(_SIZE)
    for i in range(_SIZE):
        move[i], drop[i] = new[i] - old[i], old_gradient[i] - new_gradient[i]
    for i in range(_SIZE):
        expected[i] = dot(information[i], move)
    bend, expected_bend = dot(move, drop), dot(move, expected)
    if not expected_bend > 0.0:
        return
    if bend < 0.2 * expected_bend:
        trust = 0.8 * expected_bend / (expected_bend - bend)
        for i in range(_SIZE):
            drop[i] = trust * drop[i] + (1 - trust) * expected[i]
        bend = 0.2 * expected_bend
    for i in range(_SIZE):
        for j in range(_SIZE):
            information[i, j] += drop[i] * drop[j] / bend
            information[i, j] -= expected[i] * expected[j] / expected_bend
