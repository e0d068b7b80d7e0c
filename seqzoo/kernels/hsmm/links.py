"""Links from a linear predictor to the chance of leaving a state, with their derivatives.

=======  ===========================
cloglog  ``q = 1 - exp(-exp(eta))``
logit    ``q = 1 / (1 + exp(-eta))``
probit   ``q = Phi(eta)``
=======  ===========================
"""

import math
from typing import NamedTuple

from seqzoo.kernels.compiling import inline
from seqzoo.kernels.simd.elementary import (
    LARGEST_EXPONENT,
    SMALL_EXPONENT,
    erfcx,
    exp,
    exp_and_expm1,
    log,
    small_expm1,
)
from seqzoo.kernels.simd.lanes import Lanes, any_lane, at_least, at_most, where

LINKS = ("cloglog", "logit", "probit")
CLOGLOG, LOGIT, PROBIT = range(3)

# ``hazard`` keeps its probabilities above exp(-_DEEPEST), so that products stay normal numbers.
_DEEPEST = 345.0
# Below this predictor, log q equals the predictor to full precision.
_LINEAR_TAIL = -40.0
_PROBIT_LIMIT = 1e100


class Outcome(NamedTuple):
    """The log-probability of leaving or of staying, and its derivatives in the predictor."""

    log: Lanes
    slope: Lanes
    curvature: Lanes


@inline
def factor(link: int, term: Lanes) -> Lanes:
    """Prepare one of the predictor's two terms for ``hazard``.

    Two links need only ``exp(eta)``, which is a product of a factor per step and one per age.
    """
    return term if link == PROBIT else exp(term)


@inline
def hazard(link: int, time_factor: float, age_factor: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Give ``q``, ``1 - q``, ``dq/deta`` and ``dlog(1 - q)/deta``, to within 1e-149."""
    if link == PROBIT:
        eta = time_factor + age_factor
        size = at_most(abs(eta), math.sqrt(2 * _DEEPEST))
        density = exp_and_expm1(-0.5 * size * size)[0] * (1 / math.sqrt(2 * math.pi))
        tail = density * _mills_ratio(size)
        stay = where(eta < 0.0, 1.0 - tail, tail)
        return where(eta < 0.0, tail, 1.0 - tail), stay, density, -density / stay
    if link == LOGIT:
        odds = at_most(time_factor * age_factor, math.exp(_DEEPEST))
        stay = 1.0 / (1.0 + odds)
        leave = odds * stay
        return leave, stay, leave * stay, -leave
    rate = at_most(time_factor * age_factor, _DEEPEST)
    leave, stay = _cloglog(rate)
    return leave, stay, rate * stay, -rate


@inline
def log_hazard(link: int, eta: Lanes) -> tuple[Outcome, Outcome]:
    """Give the outcomes of leaving and of staying, however far out the predictor lies."""
    if link == CLOGLOG:
        rate = exp(at_least(eta, _LINEAR_TAIL))
        bounded = at_most(rate, LARGEST_EXPONENT)
        leave, stay = _cloglog(bounded)
        slope = bounded * stay / leave
        far = eta < _LINEAR_TAIL
        log_stay = where(far, 0.0, -rate)
        return (
            Outcome(where(far, eta, log(leave)), slope, slope * (1.0 - bounded - slope)),
            Outcome(log_stay, log_stay, log_stay),
        )
    # The other two links are symmetric: staying at eta is leaving at -eta.
    likely, unlikely = _probit_outcomes(abs(eta)) if link == PROBIT else _logit_outcomes(abs(eta))
    leaving = _choose(eta < 0.0, unlikely, likely)
    mirrored = _choose(eta < 0.0, likely, unlikely)
    return leaving, Outcome(mirrored.log, -mirrored.slope, mirrored.curvature)


@inline
def _cloglog(rate: Lanes) -> tuple[Lanes, Lanes]:
    """Give ``1 - exp(-rate)`` and ``exp(-rate)``. Most rates are small, and need only a series."""
    if any_lane(rate > SMALL_EXPONENT):
        stay, change = exp_and_expm1(-rate)
        return -change, stay
    change = small_expm1(-rate)
    return -change, 1.0 + change


@inline
def _mills_ratio(size: Lanes) -> Lanes:
    """Give ``Phi(-size) / phi(size)``."""
    return math.sqrt(math.pi / 2) * erfcx(size * math.sqrt(0.5))


@inline
def _logit_outcomes(size: Lanes) -> tuple[Outcome, Outcome]:
    """Give the outcomes of leaving at ``eta = size`` and at ``eta = -size``."""
    odds = exp(-size)
    likely = 1.0 / (1.0 + odds)
    unlikely = odds * likely
    log_likely, curvature = log(likely), -likely * unlikely
    return Outcome(log_likely, unlikely, curvature), Outcome(log_likely - size, likely, curvature)


@inline
def _probit_outcomes(size: Lanes) -> tuple[Outcome, Outcome]:
    """Give the outcomes of leaving at ``eta = size`` and at ``eta = -size``."""
    bounded = at_most(size, _PROBIT_LIMIT)
    log_density = -0.5 * size * size - 0.5 * math.log(2 * math.pi)
    density, ratio = exp(log_density), _mills_ratio(bounded)
    likely = 1.0 - density * ratio
    gentle, steep = density / likely, 1.0 / ratio
    return (
        Outcome(log(likely), gentle, -gentle * (gentle + bounded)),
        Outcome(log_density + log(ratio), steep, -steep * (steep - bounded)),
    )


@inline
def _choose(mask: Lanes, yes: Outcome, no: Outcome) -> Outcome:
    return Outcome(
        where(mask, yes.log, no.log),
        where(mask, yes.slope, no.slope),
        where(mask, yes.curvature, no.curvature),
    )
