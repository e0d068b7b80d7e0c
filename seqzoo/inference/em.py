"""The EM driver that every model shares: one run, and the search over starts."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqzoo.cores import raise_if_cancelled
from seqzoo.inference.failures import Failure
from seqzoo.inference.tasks import Workers
from seqzoo.models.base import Model
from seqzoo.models.em import EMSteps, Schedule, gain_is_below
from seqzoo.models.parameters import Params

_MAX_ROUNDS = 30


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
    """Continue a run until it converges, or has made ``max_iter`` iterations in all."""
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
            return Run(
                params,
                tuple(trace),
                converged=not capped,
                spurious=steps.is_spurious(params),
                unbounded=steps.is_unbounded(params),
                penalty=penalty,
            )


def multistart(
    model: Model[Any], data: Any, schedule: Schedule, rng: np.random.Generator, workers: Workers
) -> list[Run | Failure]:
    """Give the outcome of each start and each move: a short run, a finished one, or a failure."""
    if schedule.tol > 0:
        schedule = replace(schedule, tol=max(schedule.tol, schedule.search_tol))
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
    return run_em(steps, Run(start), min(schedule.short_iter, schedule.max_iter), schedule.tol)


def _finish(model: Model[Any], data: Any, schedule: Schedule, run: Run) -> Run:
    if run.converged:
        return run
    return run_em(model.em_steps(data), run, schedule.max_iter, schedule.tol)
