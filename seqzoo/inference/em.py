"""The EM loop, and the search over starts that every model shares."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqzoo.cores import raise_if_cancelled
from seqzoo.inference.tasks import Failure, Workers
from seqzoo.models.base import Model
from seqzoo.models.parameters import Params

_MAX_ROUNDS = 30


@dataclass(frozen=True)
class Schedule:
    """How long to search: every start gets a short run, and the best few then run to the end.

    After that come rounds of ``n_moves`` starts next to the best run, until ``patience`` rounds
    in a row gain less than ``real_gain``. A run ends when an iteration gains less than ``tol``
    times the size of the log-likelihood. All but the winner may end at ``rough_tol`` instead.
    """

    n_starts: int
    short_iter: int
    n_finalists: int
    max_iter: int = 1000
    tol: float = 1e-8
    rough_tol: float = 0.0
    n_moves: int = 0
    patience: int = 2
    real_gain: float = 0.05


class EMSteps[Statistics](ABC):
    """A model's side of EM, on one data set. One object serves one run at a time."""

    @abstractmethod
    def schedule(self) -> Schedule:
        """Give the default search."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Params:
        """Draw starting values."""

    @abstractmethod
    def e_step(self, params: Params) -> tuple[float, Statistics]:
        """Give the log-likelihood and the expected statistics."""

    @abstractmethod
    def m_step(self, params: Params, statistics: Statistics) -> Params:
        """Give the parameters that best explain the statistics."""

    def iterate(self, params: Params, max_iter: int, tol: float) -> tuple[Params, list[float]]:
        """Make up to ``max_iter`` iterations, and give the log-likelihood before and after each.

        A model may do this in one kernel, and then may stop early to let an interrupt through.
        """
        trace: list[float] = []
        while True:
            raise_if_cancelled()
            log_likelihood, statistics = self.e_step(params)
            trace.append(log_likelihood)
            if (
                len(trace) > max_iter
                or not math.isfinite(log_likelihood)
                or _has_settled(trace, tol)
            ):
                return params, trace
            params = self.m_step(params, statistics)

    def neighbour(self, params: Params, rng: np.random.Generator) -> Params:
        """Draw starting values that differ from an optimum by one move, such as a split."""
        return self.start(rng)

    def extra_starts(self, rng: np.random.Generator) -> list[Params]:
        """Give starts that only look for rival optima, where the paper's own are all alike."""
        return []

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Do, once, any costly work that all starts share."""

    def coreset(self, rng: np.random.Generator) -> Any:
        """Give smaller data on which to search, if the whole is too large."""
        return None

    def penalty(self, params: Params) -> float:
        """Give the part of the likelihood, at the last E-step, that is put down to chance."""
        return 0.0

    def is_spurious(self, params: Params) -> bool:
        """Tell whether the likelihood is high only because a state collapsed onto a few values."""
        return False

    def is_unbounded(self, params: Params) -> bool:
        """Tell whether some coefficient's maximum is at infinity."""
        return False

    def concerns(self, params: Params) -> list[str]:
        """List what the analyst should be warned of about an estimate."""
        return []


@functools.singledispatch
def steps_for(model: Model[Any], data: Any) -> EMSteps[Any]:
    """Give a model's EM steps. Each model registers its own."""
    raise NotImplementedError(f"No EM steps are registered for {type(model).__name__}.")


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
    params, trace = run.params, list(run.trace[:-1])
    while True:
        raise_if_cancelled()
        params, heights = steps.iterate(params, max_iter - len(trace), tol)
        trace += heights
        if not math.isfinite(trace[-1]):
            raise FloatingPointError(f"the log-likelihood became {trace[-1]}")
        capped = len(trace) > max_iter
        if capped or _has_settled(trace, tol):
            flags = steps.is_spurious(params), steps.is_unbounded(params), steps.penalty(params)
            return Run(params, tuple(trace), not capped, *flags)
        trace.pop()


def _has_settled(trace: Sequence[float], tol: float) -> bool:
    return len(trace) > 1 and abs(trace[-1] - trace[-2]) < tol * max(abs(trace[-1]), 1.0)


def search(
    model: Model[Any], data: Any, schedule: Schedule, rng: np.random.Generator, workers: Workers
) -> list[Run | Failure]:
    """Give the outcome of each start and each move: a short run, a finished one, or a failure."""
    schedule = replace(schedule, tol=schedule.tol and max(schedule.tol, schedule.rough_tol))
    runs = _race(model, data, schedule, None, rng.spawn(schedule.n_starts), workers)
    idle_rounds = 0
    for _ in range(_MAX_ROUNDS if schedule.n_moves and ranked(runs) else 0):
        best = ranked(runs)[0][1]
        if schedule.max_iter <= schedule.short_iter or idle_rounds == schedule.patience:
            break
        runs += _race(model, data, schedule, best.params, rng.spawn(schedule.n_moves), workers)
        gain = ranked(runs)[0][1].penalised_log_likelihood - best.penalised_log_likelihood
        idle_rounds = 0 if gain > schedule.real_gain else idle_rounds + 1
    return runs


def _race(
    model: Model[Any],
    data: Any,
    schedule: Schedule,
    centre: Params | None,
    streams: Sequence[np.random.Generator],
    workers: Workers,
) -> list[Run | Failure]:
    """Make short runs, from afresh or from next to ``centre``, and finish the best."""
    begin = functools.partial(_begin, model, data, schedule, centre)
    runs = workers.map(begin, streams, "EM starts" if centre is None else "EM moves")
    finish = functools.partial(_finish, model, data, schedule)
    waiting = dict(ranked(runs))
    # Later rounds are needed only if every finalist fails or collapses.
    while waiting:
        finalists = list(waiting)[: schedule.n_finalists]
        finished = workers.map(finish, [waiting.pop(i) for i in finalists], "EM")
        for i, run in zip(finalists, finished, strict=True):
            runs[i] = run
        if centre is not None or any(isinstance(r, Run) and not r.spurious for r in finished):
            break
    return runs


def ranked(runs: Sequence[Run | Failure]) -> list[tuple[int, Run]]:
    """Give the runs that did not fail with their positions: best first, spurious ones last."""
    numbered = [(i, run) for i, run in enumerate(runs) if isinstance(run, Run)]
    return sorted(numbered, key=lambda item: (item[1].spurious, -item[1].penalised_log_likelihood))


def _begin(
    model: Model[Any],
    data: Any,
    schedule: Schedule,
    centre: Params | None,
    rng: np.random.Generator,
) -> Run:
    steps = steps_for(model, data)
    start = steps.start(rng) if centre is None else steps.neighbour(centre, rng)
    return run_em(steps, Run(start), min(schedule.short_iter, schedule.max_iter), schedule.tol)


def _finish(model: Model[Any], data: Any, schedule: Schedule, run: Run) -> Run:
    if run.converged:
        return run
    return run_em(steps_for(model, data), run, schedule.max_iter, schedule.tol)
