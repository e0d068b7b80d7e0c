"""Optima that assign the data differently from the best one, and fit about as well."""

import functools
from collections.abc import Sequence
from typing import Any

from seqzoo.arguments import generator
from seqzoo.inference.em import Run, run_to_the_end
from seqzoo.inference.failures import Failure, attempt
from seqzoo.inference.multistart import ranked, search_schedule
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Optimum
from seqzoo.inference.vuong import vuong_margin
from seqzoo.models.em import Schedule
from seqzoo.models.parameters import Params

# A rival assigns this share of the data differently.
_DISAGREEMENT = 0.1
# Its gap in log-likelihood is under this;
_GAP = 5.0
# or under this, and within two standard errors of zero.
_WIDEST_GAP = 25.0
# Short runs are looked at up to this gap.
_SHORT_RUN_GAP = 60.0
# The search finishes only its best few runs, which often share an optimum. Of the rest, about
# this many of each kind are compared with it, and this many are finished.
_MAX_CANDIDATES = 12
_MAX_FINISHED = 3


def find_rivals(
    runs: Sequence[Run | Failure], searched: Any, schedule: Schedule, best: Reference
) -> tuple[Optimum, ...]:
    """Look among runs on the ``searched`` data, which may be a sample of the reference's."""
    model = best.model
    winner, *others = ranked(runs).values()
    if not others:
        return ()
    steps = model.em_steps(searched)
    schedule = search_schedule(schedule)

    def finish(run: Run) -> Run | Failure:
        return attempt(functools.partial(run_to_the_end, model, searched, run, schedule))

    extra = [finish(Run(start)) for start in steps.extra_starts(generator(0))]
    lowest = winner.penalised_log_likelihood - _SHORT_RUN_GAP
    close = [
        run
        for run in ranked([*others, *extra]).values()
        if not run.spurious and run.penalised_log_likelihood > lowest
    ]
    if not close:
        return ()
    known = [Reference.at(model, winner.params, searched)]

    def is_new(run: Run) -> bool:
        return all(optimum.align(run.params).disagreement > _DISAGREEMENT for optimum in known)

    rivals = []
    n_finished = 0
    for start in filter(is_new, _thin_candidates(close)):
        run: Run | Failure = start
        if not start.converged:
            if n_finished == _MAX_FINISHED:
                continue
            n_finished += 1
            run = finish(start)
        if isinstance(run, Run) and run.converged and not run.spurious and is_new(run):
            known.append(Reference.at(model, run.params, searched))
            if rival := _if_comparable(run.params, best, run.penalty - winner.penalty):
                rivals.append(rival)
    return tuple(sorted(rivals, key=lambda rival: -rival.log_likelihood))


def _thin_candidates(runs: list[Run]) -> list[Run]:
    """Thin ranked runs. Many end at the best optimum, so those at other levels come first."""
    by_level: dict[float, Run] = {}
    for run in runs:
        by_level.setdefault(round(run.penalised_log_likelihood, 1), run)
    converged = [run for run in runs if run.converged]
    return [*_evenly_spaced(list(by_level.values())), *_evenly_spaced(converged)]


def _evenly_spaced(runs: list[Run]) -> list[Run]:
    return runs[:: 1 + len(runs) // _MAX_CANDIDATES]


def _if_comparable(params: Params, best: Reference, extra_penalty: float) -> Optimum | None:
    """Apply Vuong's test: another sample of the same size might well reverse a smaller gap."""
    aligned = best.align(params)
    reached = aligned.unaligned.log_likelihood
    gap = best.evaluation.log_likelihood - reached + max(extra_penalty, 0)
    if gap > _GAP:
        if gap > _WIDEST_GAP or not best.data.in_memory:
            return None
        predictor = best.model.predictor(best.params, best.data, best.data)
        best_terms, weights = predictor.likelihood_terms(best.params)
        rival_terms, _ = predictor.likelihood_terms(params)
        if gap > vuong_margin(best_terms - rival_terms, weights):
            return None
    return Optimum(best.layout.frozen_dataset(aligned.params), reached, aligned.disagreement)
