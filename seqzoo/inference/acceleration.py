"""EM to the maximum itself, by quasi-Newton acceleration.

Plain EM slows down where the hidden states hold most of the information, so a small gain does not
mean that little remains. Here BFGS corrects each EM step by the curvature that the exact gradient
has shown so far, as in method QN2 of Jamshidian and Jennrich (1997). The same quadratic model says
how much log-likelihood remains. A point ``d`` standard errors from the maximum lacks ``d^2 / 2``,
whatever the size of the data.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.cores import raise_if_cancelled
from seqzoo.inference.coordinates import Coordinates
from seqzoo.kernels import lbfgs
from seqzoo.models.em import EMSteps
from seqzoo.models.parameters import Layout, Params

# A twentieth of a standard error from the maximum, this much log-likelihood remains.
_REMAINING = 0.05**2 / 2

# BFGS remembers this many steps, or as many as fit in this many numbers.
_MOST_STEPS = 40
_MOST_NUMBERS = 10_000_000
# A sum of log-likelihoods is rounded by about this share of its size.
_ROUNDING = 1e-14
# The factor by which steps grow while the likelihood is convex along them.
_GROWTH = 3.0
# The expected counts to which a probability near zero is raised, to see whether it should grow.
_TRIAL_COUNTS = 1.0, 0.03, 0.001
# It is tried if EM would raise it by at least this factor.
_RISING = 1.001


class Ascent(NamedTuple):
    """Where a run ended, with the log-likelihood at its start and after each iteration."""

    params: Params
    trace: list[float]
    converged: bool
    penalty: float


@dataclass(frozen=True)
class _Point:
    """Parameters, with what an E-step and an M-step say of them."""

    params: Params
    log_likelihood: float
    penalty: float
    em_params: Params
    by_parameter: Params
    vector: Floats
    gradient: Floats
    em_step: Floats
    #: The coordinates that a constraint of the M-step holds. Their gradient is taken as zero.
    held: Bools


def tolerance(n_observations: float) -> float:
    """Give the apparent remaining gain at which a run may end.

    Along a direction that BFGS has not yet tried, the gain appears too small by the share of the
    complete data's information that is observed. If the data say anything at all of a parameter,
    that share is at least about one over their number.
    """
    return _REMAINING / max(n_observations, 1000.0)


def accelerated_em(
    steps: EMSteps[Any], layout: Layout, start: Params, max_iter: int, remaining_gain: float
) -> Ascent:
    """Iterate until less than ``remaining_gain`` is left, or ``max_iter`` times."""
    search = _Search(steps, Coordinates(layout))
    point = search.evaluate(start)
    trace = [point.log_likelihood]
    while True:
        raise_if_cancelled()
        direction = search.direction(point)
        if point.gradient @ direction / 2 > remaining_gain:
            if len(trace) > max_iter:
                return Ascent(point.params, trace, converged=False, penalty=point.penalty)
            point = search.advance(point, direction)
        else:
            better = search.beyond_the_quadratic(point, remaining_gain)
            if better is None or len(trace) > max_iter:
                return Ascent(point.params, trace, converged=better is None, penalty=point.penalty)
            point = better
        trace.append(point.log_likelihood)


class _Search:
    """The history of one run."""

    def __init__(self, steps: EMSteps[Any], coordinates: Coordinates) -> None:
        self.steps = steps
        self.coordinates = coordinates
        n_steps = min(_MOST_STEPS, 3 + _MOST_NUMBERS // (3 * coordinates.size))
        self.history = np.empty((n_steps, 3, coordinates.size))
        self.n_recorded = 0
        self.stretch = 1.0

    def evaluate(self, params: Params) -> _Point:
        log_likelihood, statistics = self.steps.e_step(params)
        if not math.isfinite(log_likelihood):
            raise FloatingPointError(f"the log-likelihood became {log_likelihood}")
        return self._complete(params, log_likelihood, statistics)

    def direction(self, point: _Point) -> Floats:
        """Give the quasi-Newton step, or EM's own if that one leads downhill."""
        if self.n_recorded:
            direction = lbfgs.direction(
                self.history, self.n_recorded, point.gradient, point.em_step
            )
            direction[point.held] = point.em_step[point.held]
            if point.gradient @ direction >= point.gradient @ point.em_step / 2:
                return direction
            self.n_recorded = 0
        return point.em_step

    def advance(self, point: _Point, direction: Floats) -> _Point:
        """Take the step if it gains; or else a shorter one; or else a plain step of EM."""
        reached = None
        if self.n_recorded or self.stretch > 1:
            reached = self._line_search(point, direction)
        if reached is None:
            self.n_recorded = 0
            self.stretch = 1.0
            reached = self.evaluate(point.em_params)
        self._record(point, reached)
        return reached

    def beyond_the_quadratic(self, point: _Point, least_gain: float) -> _Point | None:
        """Look for a gain that the gradient does not show, at a constraint or near a zero."""
        lowest = point.log_likelihood + max(least_gain, _ROUNDING * abs(point.log_likelihood))
        if point.held.any():
            reached = self.evaluate(point.em_params)
            if reached.log_likelihood > lowest:
                return reached
        roots = point.vector[: self.coordinates.n_probabilities]
        counts, totals = self.coordinates.expected_counts(point.vector, point.by_parameter)
        rising = counts > _RISING * totals * roots**2
        for count in _TRIAL_COUNTS:
            raised = np.flatnonzero(rising & (counts < count) & (totals > count))
            if len(raised):
                vector = point.vector.copy()
                vector[raised] = np.sqrt(count / totals[raised])
                params = self.coordinates.params(vector)
                log_likelihood, statistics = self.steps.e_step(params)
                if log_likelihood > lowest:
                    self.n_recorded = 0
                    return self._complete(params, log_likelihood, statistics)
        return None

    def _line_search(self, point: _Point, direction: Floats) -> _Point | None:
        slope = float(point.gradient @ direction)
        length = self.stretch
        for _ in range(3):
            step = np.where(point.held, direction, length * direction)
            params = self.coordinates.params(point.vector + step)
            log_likelihood, statistics = self.steps.e_step(params)
            gain = log_likelihood - point.log_likelihood
            if gain > 1e-4 * length * slope - _ROUNDING * abs(log_likelihood):
                reached = self._complete(params, log_likelihood, statistics)
                # The step may have crossed a constraint, and have gained only by that.
                if not (reached.held & ~point.held).any():
                    return reached
            del statistics
            # The top of the parabola through both ends, within the usual safeguards.
            share = length * slope / (2 * (length * slope - gain)) if gain < 0 else 0.25
            length *= min(max(share, 0.1), 0.5)
            self.stretch = 1.0
        return None

    def _record(self, earlier: _Point, later: _Point) -> None:
        move = self.coordinates.difference(later.vector, earlier.vector)
        slope_before = move @ earlier.gradient
        slope_after = move @ later.gradient
        if slope_after < slope_before:
            step = self.history[self.n_recorded % len(self.history)]
            step[lbfgs.MOVE] = move
            step[lbfgs.GRADIENT_FALL] = earlier.gradient - later.gradient
            step[lbfgs.EM_STEP_FALL] = earlier.em_step - later.em_step
            self.n_recorded += 1
            self.stretch = 1.0
        else:
            self.stretch *= _GROWTH

    def _complete(self, params: Params, log_likelihood: float, statistics: Any) -> _Point:
        em_params = self.steps.m_step(params, statistics)
        by_parameter = self.steps.gradient(params, statistics)
        vector = self.coordinates.vector(params)
        gradient = self.coordinates.gradient(vector, by_parameter)
        held = np.isnan(gradient)
        gradient[held] = 0.0
        return _Point(
            params=params,
            log_likelihood=log_likelihood,
            penalty=self.steps.penalty(statistics),
            em_params=em_params,
            by_parameter=by_parameter,
            vector=vector,
            gradient=gradient,
            em_step=self.coordinates.difference(self.coordinates.vector(em_params), vector),
            held=held,
        )
