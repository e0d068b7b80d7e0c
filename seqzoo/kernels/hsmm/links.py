"""Link functions between a linear predictor and the hazard ``q``, with their derivatives.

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

# ``hazard`` keeps its probabilities above exp(-_MAX_EXPONENT), so that products stay normal.
_MAX_EXPONENT = 345.0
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
        abs_eta = at_most(abs(eta), math.sqrt(2 * _MAX_EXPONENT))
        density = exp_and_expm1(-0.5 * abs_eta * abs_eta)[0] * (1 / math.sqrt(2 * math.pi))
        tail = density * _mills_ratio(abs_eta)
        stay = where(eta < 0.0, 1.0 - tail, tail)
        leave = where(eta < 0.0, tail, 1.0 - tail)
        return leave, stay, density, -density / stay
    if link == LOGIT:
        odds = at_most(time_factor * age_factor, math.exp(_MAX_EXPONENT))
        stay = 1.0 / (1.0 + odds)
        leave = odds * stay
        return leave, stay, leave * stay, -leave
    rate = at_most(time_factor * age_factor, _MAX_EXPONENT)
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
        in_tail = eta < _LINEAR_TAIL
        log_stay = where(in_tail, 0.0, -rate)
        log_leave = where(in_tail, eta, log(leave))
        return (
            Outcome(log=log_leave, slope=slope, curvature=slope * (1.0 - bounded - slope)),
            Outcome(log=log_stay, slope=log_stay, curvature=log_stay),
        )
    # The other two links are symmetric: staying at eta is leaving at -eta.
    if link == PROBIT:
        likely, unlikely = _probit_outcomes(abs(eta))
    else:
        likely, unlikely = _logit_outcomes(abs(eta))
    leaving = _choose(eta < 0.0, unlikely, likely)
    mirrored = _choose(eta < 0.0, likely, unlikely)
    return leaving, Outcome(mirrored.log, -mirrored.slope, mirrored.curvature)


@inline
def _cloglog(rate: Lanes) -> tuple[Lanes, Lanes]:
    """Give ``1 - exp(-rate)`` and ``exp(-rate)``. Most rates are small, and need only a series."""
    if any_lane(rate > SMALL_EXPONENT):
        stay, expm1 = exp_and_expm1(-rate)
        return -expm1, stay
    expm1 = small_expm1(-rate)
    return -expm1, 1.0 + expm1


@inline
def _mills_ratio(abs_eta: Lanes) -> Lanes:
    """Give ``Phi(-abs_eta) / phi(abs_eta)``."""
    return math.sqrt(math.pi / 2) * erfcx(abs_eta * math.sqrt(0.5))


@inline
def _logit_outcomes(abs_eta: Lanes) -> tuple[Outcome, Outcome]:
    """Give the outcomes of leaving at ``eta = abs_eta`` and at ``eta = -abs_eta``."""
    odds = exp(-abs_eta)
    likely = 1.0 / (1.0 + odds)
    unlikely = odds * likely
    log_likely = log(likely)
    curvature = -likely * unlikely
    return (
        Outcome(log=log_likely, slope=unlikely, curvature=curvature),
        Outcome(log=log_likely - abs_eta, slope=likely, curvature=curvature),
    )


@inline
def _probit_outcomes(abs_eta: Lanes) -> tuple[Outcome, Outcome]:
    """Give the outcomes of leaving at ``eta = abs_eta`` and at ``eta = -abs_eta``."""
    bounded = at_most(abs_eta, _PROBIT_LIMIT)
    log_density = -0.5 * abs_eta * abs_eta - 0.5 * math.log(2 * math.pi)
    density = exp(log_density)
    ratio = _mills_ratio(bounded)
    likely = 1.0 - density * ratio
    likely_slope = density / likely
    unlikely_slope = 1.0 / ratio
    return (
        Outcome(
            log=log(likely), slope=likely_slope, curvature=-likely_slope * (likely_slope + bounded)
        ),
        Outcome(
            log=log_density + log(ratio),
            slope=unlikely_slope,
            curvature=-unlikely_slope * (unlikely_slope - bounded),
        ),
    )


@inline
def _choose(mask: Lanes, yes: Outcome, no: Outcome) -> Outcome:
    return Outcome(
        where(mask, yes.log, no.log),
        where(mask, yes.slope, no.slope),
        where(mask, yes.curvature, no.curvature),
    )
