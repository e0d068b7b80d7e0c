"""One run of EM, for any model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.cores import raise_if_cancelled
from seqzoo.inference.acceleration import accelerated_em, tolerance
from seqzoo.models.base import Model
from seqzoo.models.em import EMSteps, Schedule, gain_is_below
from seqzoo.models.parameters import Params

# A run that only competes ends when this much log-likelihood seems to remain.
_ENOUGH_TO_RANK = 1e-4


@dataclass(frozen=True)
class Run:
    """Where one run of EM stands. ``trace`` ends with the log-likelihood of ``params``."""

    params: Params
    trace: tuple[float, ...] = ()
    converged: bool = False
    spurious: bool = False
    unbounded: bool = False
    penalty: float = 0.0

    @property
    def log_likelihood(self) -> float:
        """Give the log-likelihood of ``params``."""
        return self.trace[-1]

    @property
    def penalised_log_likelihood(self) -> float:
        """Give the figure by which runs are compared."""
        return self.log_likelihood - self.penalty

    @property
    def n_iter(self) -> int:
        """Count the iterations so far."""
        return len(self.trace) - 1


def run_em(steps: EMSteps[Any], run: Run, max_iter: int, tol: float) -> Run:
    """Continue by plain EM until a gain is below ``tol``, or for ``max_iter`` iterations in all."""
    params = run.params
    trace = list(run.trace)
    while True:
        raise_if_cancelled()
        del trace[-1:]  # The next iterations begin by evaluating the same parameters.
        params, new_trace, penalty = steps.iterate(params, max_iter - len(trace), tol)
        trace += new_trace
        if not math.isfinite(trace[-1]):
            raise FloatingPointError(f"the log-likelihood became {trace[-1]}")
        capped = len(trace) > max_iter
        if capped or gain_is_below(trace, tol):
            return _ended(steps, params, trace, penalty, converged=not capped)


def run_to_the_end(model: Model[Any], data: Any, run: Run, schedule: Schedule) -> Run:
    """Continue a run to the maximum; or by plain EM to the schedule's ``tol``, if it has one."""
    steps = model.em_steps(data)
    if schedule.tol is not None or schedule.max_iter == 0:
        return run_em(steps, run, schedule.max_iter, schedule.tol or 0.0)
    layout = model.layout(data)
    if layout.discrete:  # A partition improves in jumps, and is at its maximum once they stop.
        return run_em(steps, run, schedule.max_iter, tol=np.finfo(float).tiny)
    earlier = run.trace[:-1]
    scale = data.weight_scale
    remaining_gain = tolerance(scale * model.count_observations(data)) / scale
    if schedule.only_competes:
        size = abs(run.log_likelihood) if run.trace else 0.0
        remaining_gain = max(_ENOUGH_TO_RANK / scale, schedule.search_tol * size / 2)
    ascent = accelerated_em(
        steps,
        layout,
        run.params,
        max_iter=schedule.max_iter - len(earlier),
        remaining_gain=remaining_gain,
    )
    return _ended(
        steps, ascent.params, [*earlier, *ascent.trace], ascent.penalty, converged=ascent.converged
    )


def _ended(
    steps: EMSteps[Any], params: Params, trace: list[float], penalty: float, *, converged: bool
) -> Run:
    return Run(
        params,
        tuple(trace),
        converged=converged,
        spurious=steps.is_spurious(params),
        unbounded=steps.is_unbounded(params),
        penalty=penalty,
    )
