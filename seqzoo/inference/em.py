"""The EM driver that every model shares: one run, and the search over starts."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqzoo.cores import raise_if_cancelled
from seqzoo.inference.acceleration import accelerated_em, tolerance
from seqzoo.inference.failures import Failure
from seqzoo.inference.tasks import Workers
from seqzoo.models.base import Model
from seqzoo.models.em import EMSteps, Schedule, gain_is_below
from seqzoo.models.parameters import Params

_MAX_ROUNDS = 30
# A run that only competes ends when this much log-likelihood seems to remain.
_ENOUGH_TO_RANK = 1e-4
# A short run of plain EM ends early if an iteration gains less than this share.
_SHORT_RUN_TOL = 1e-8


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


def search_schedule(schedule: Schedule) -> Schedule:
    """Give the schedule of the runs that only compete."""
    if schedule.tol is None:
        return replace(schedule, only_competes=True)
    if schedule.tol == 0:
        return schedule
    return replace(schedule, tol=max(schedule.tol, schedule.search_tol))


def multistart(
    model: Model[Any], data: Any, schedule: Schedule, rng: np.random.Generator, workers: Workers
) -> list[Run | Failure]:
    """Give the outcome of each start and each move: a short run, a finished one, or a failure."""
    schedule = search_schedule(schedule)
    runs = _short_then_long(model, data, schedule, None, rng.spawn(schedule.n_starts), workers)
    if not schedule.n_moves or not ranked(runs) or schedule.max_iter <= schedule.short_iter:
        return runs
    idle_rounds = 0
    for _ in range(_MAX_ROUNDS):
        best = best_run(runs)
        streams = rng.spawn(schedule.n_moves)
        runs += _short_then_long(model, data, schedule, best.params, streams, workers)
        gain = best_run(runs).penalised_log_likelihood - best.penalised_log_likelihood
        idle_rounds = 0 if gain > schedule.min_gain else idle_rounds + 1
        if idle_rounds == schedule.patience:
            break
    return runs


def ranked(runs: Sequence[Run | Failure]) -> dict[int, Run]:
    """Give the runs that did not fail by their positions: best first, spurious ones last."""
    finished = {i: run for i, run in enumerate(runs) if isinstance(run, Run)}

    def rank(i: int) -> tuple[bool, float]:
        return finished[i].spurious, -finished[i].penalised_log_likelihood

    return {i: finished[i] for i in sorted(finished, key=rank)}


def best_run(runs: Sequence[Run | Failure]) -> Run:
    """Give the best run, which is spurious only if all are."""
    return next(iter(ranked(runs).values()))


def _short_then_long(
    model: Model[Any],
    data: Any,
    schedule: Schedule,
    centre: Params | None,
    streams: Sequence[np.random.Generator],
    workers: Workers,
) -> list[Run | Failure]:
    """Make short runs, from afresh or from next to ``centre``, and finish the best."""
    short_run = functools.partial(_short_run, model, data, schedule, centre)
    runs = workers.map(short_run, streams, "EM starts" if centre is None else "EM moves")
    finish = functools.partial(_finish, model, data, schedule)
    waiting = ranked(runs)
    # Later rounds are needed only if every finalist fails or is degenerate.
    while waiting:
        finalists = list(waiting)[: schedule.n_finalists]
        finished = workers.map(finish, [waiting.pop(i) for i in finalists], "EM")
        for i, run in zip(finalists, finished, strict=True):
            runs[i] = run
        any_regular = any(isinstance(run, Run) and not run.spurious for run in finished)
        if any_regular or centre is not None:
            break
    return runs


def _short_run(
    model: Model[Any],
    data: Any,
    schedule: Schedule,
    centre: Params | None,
    rng: np.random.Generator,
) -> Run:
    steps = model.em_steps(data)
    start = steps.start(rng) if centre is None else steps.neighbour(centre, rng)
    max_iter = min(schedule.short_iter, schedule.max_iter)
    if schedule.tol is not None:
        return run_em(steps, Run(start), max_iter, schedule.tol)
    tol = max(_SHORT_RUN_TOL, schedule.search_tol)
    run = run_em(steps.for_short_runs(), Run(start), max_iter, tol)
    # A small gain does not show that a run is at the maximum, but none at all does.
    return replace(run, converged=run.converged and run.trace[-1] == run.trace[-2])


def _finish(model: Model[Any], data: Any, schedule: Schedule, run: Run) -> Run:
    return run if run.converged else run_to_the_end(model, data, run, schedule)
