"""The search for the best optimum: short runs from many starts, and then moves from the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqzoo.inference.em import Run, run_em, run_to_the_end
from seqzoo.inference.failures import Failure
from seqzoo.inference.tasks import Workers
from seqzoo.models.base import Model
from seqzoo.models.em import EMSteps, Schedule
from seqzoo.models.parameters import Params

_MAX_ROUNDS = 60
# A short run of plain EM ends early if an iteration gains less than this share.
_SHORT_RUN_TOL = 1e-8
# Runs whose log-likelihoods differ by less are taken to be at one optimum.
_SAME_LEVEL = 0.3
# A move that passes its parent on the way up is seldom caught this near to it.
_BACK_AT_PARENT = 0.005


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
    runner = _Runner(model, data, search_schedule(schedule))
    runs, finalists = _try_starts(runner, rng, workers)
    if schedule.n_moves and finalists and schedule.max_iter > schedule.short_iter:
        runs += _try_moves(runner, _distinct(finalists)[: schedule.n_lineages], rng, workers)
    return runs


def ranked(runs: Sequence[Run | Failure]) -> dict[int, Run]:
    """Give the runs that did not fail by their positions: best first, spurious ones last."""
    finished = {i: run for i, run in enumerate(runs) if isinstance(run, Run)}
    return {i: finished[i] for i in sorted(finished, key=lambda i: _rank(finished[i]))}


def _rank(run: Run) -> tuple[bool, float]:
    return run.spurious, -run.penalised_log_likelihood


@dataclass(frozen=True)
class _Runner:
    """The tasks that workers are sent."""

    model: Model[Any]
    data: Any
    schedule: Schedule

    def from_start(self, rng: np.random.Generator) -> Run:
        steps = self.model.em_steps(self.data)
        return self._short_run(steps, steps.start(rng), self.schedule.short_iter)

    def from_move(self, job: tuple[Params, np.random.Generator, list[Params]]) -> Run:
        steps = self.model.em_steps(self.data)
        n_iter = self.schedule.move_iter or self.schedule.short_iter
        return self._short_run(steps, steps.neighbour(*job), n_iter)

    def finish(self, run: Run) -> Run:
        return run if run.converged else run_to_the_end(self.model, self.data, run, self.schedule)

    def _short_run(self, steps: EMSteps[Any], start: Params, n_iter: int) -> Run:
        schedule = self.schedule
        max_iter = min(n_iter, schedule.max_iter)
        if schedule.tol is not None:
            return run_em(steps, Run(start), max_iter, schedule.tol)
        tol = max(_SHORT_RUN_TOL, schedule.search_tol)
        run = run_em(steps.for_short_runs(), Run(start), max_iter, tol)
        # A small gain does not show that a run is at the maximum, but none at all does.
        return replace(run, converged=run.converged and run.trace[-1] == run.trace[-2])


def _try_starts(
    runner: _Runner, rng: np.random.Generator, workers: Workers
) -> tuple[list[Run | Failure], list[Run]]:
    """Give all the runs, and those of them that were finished."""
    runs = workers.map(runner.from_start, rng.spawn(runner.schedule.n_starts), "EM starts")
    waiting = list(ranked(runs))
    finalists: list[Run] = []
    # Later rounds are needed only if every finalist fails or is degenerate.
    while waiting and all(run.spurious for run in finalists):
        n_finalists = runner.schedule.n_finalists
        chosen, waiting = waiting[:n_finalists], waiting[n_finalists:]
        finalists += _finish(runner, runs, chosen, workers).values()
    return runs, finalists


def _try_moves(
    runner: _Runner, lineages: list[Run], rng: np.random.Generator, workers: Workers
) -> list[Run | Failure]:
    """Improve several optima side by side.

    A move replaces only its own parent, and never by another lineage's optimum, so that the best
    one does not crowd out the rest.
    """
    schedule = runner.schedule
    parents = [0] * schedule.n_moves + list(range(1, len(lineages)))
    all_runs: list[Run | Failure] = []
    idle_rounds = 0
    for _ in range(_MAX_ROUNDS):
        lineages.sort(key=_rank)
        best = lineages[0]
        optima = [run.params for run in lineages]
        jobs = [
            (optima[i], stream, optima[:i] + optima[i + 1 :])
            for i, stream in zip(parents, rng.spawn(len(parents)), strict=True)
        ]
        runs = workers.map(runner.from_move, jobs, "EM moves")
        promising = [
            j
            for j, run in ranked(runs).items()
            if _is_promising(run, lineages[parents[j]], schedule)
        ]
        for j, run in _finish(runner, runs, promising[: schedule.n_finalists], workers).items():
            i = parents[j]
            others = lineages[:i] + lineages[i + 1 :]
            if _rank(run) < _rank(lineages[i]) and _is_new(run, others):
                lineages[i] = run
        all_runs += runs
        improved = _gain(min(lineages, key=_rank), best) > schedule.min_gain
        idle_rounds = 0 if improved else idle_rounds + 1
        if idle_rounds == schedule.patience:
            break
    return all_runs


def _finish(
    runner: _Runner, runs: list[Run | Failure], chosen: list[int], workers: Workers
) -> dict[int, Run]:
    """Run some on to the end, in place, and give those that did not fail."""
    short = ranked(runs)
    outcomes = workers.map(runner.finish, [short[i] for i in chosen], "EM")
    for i, outcome in zip(chosen, outcomes, strict=True):
        runs[i] = outcome
    return {i: run for i, run in ranked(runs).items() if i in chosen}


def _is_promising(run: Run, parent: Run, schedule: Schedule) -> bool:
    """Tell whether a move is neither far behind its parent nor already back there."""
    gain = _gain(run, parent)
    return gain > -schedule.max_shortfall and abs(gain) > _BACK_AT_PARENT


def _distinct(runs: list[Run]) -> list[Run]:
    kept: list[Run] = []
    for run in sorted(runs, key=_rank):
        if _is_new(run, kept):
            kept.append(run)
    return kept


def _is_new(run: Run, others: list[Run]) -> bool:
    return all(abs(_gain(run, other)) > _SAME_LEVEL for other in others)


def _gain(run: Run, other: Run) -> float:
    return run.penalised_log_likelihood - other.penalised_log_likelihood
