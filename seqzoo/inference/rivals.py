"""Optima that assign the data differently from the best one, and fit about as well."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from seqzoo.arguments import generator
from seqzoo.data.partitions import PartitionedPoints
from seqzoo.inference.em import Run, Schedule, ranked, run_em, steps_for
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Optimum
from seqzoo.inference.tasks import Failure, attempt
from seqzoo.models.parameters import Params

# A rival assigns this share of the data differently.
_DISAGREEMENT = 0.1
# Its gap in log-likelihood is under the first of these; or under the second, and within two
# standard errors of zero. Short runs are looked at up to the third.
_GAP, _WIDEST_GAP, _REACH = 5.0, 25.0, 60.0
# The search finishes only its best few runs, which often share an optimum. Of the rest, this many
# are looked at twice over, and this many are finished.
_MOST_SEEN, _MOST_FINISHED = 12, 3


def find_rivals(
    runs: Sequence[Run | Failure], searched: Any, schedule: Schedule, best: Reference
) -> tuple[Optimum, ...]:
    """Look among runs on the ``searched`` data, which may be a sample of the reference's."""
    model, (winner, *others) = best.model, [run for _, run in ranked(runs)]
    steps, limits = (
        steps_for(model, searched),
        (schedule.max_iter, max(schedule.tol, schedule.rough_tol)),
    )
    if others:
        probed = (
            attempt(functools.partial(run_em, steps, Run(own), *limits))
            for own in steps.extra_starts(generator(0))
        )
        others = [run for _, run in ranked([*others, *probed])]
    close = [
        run
        for run in others
        if not run.spurious
        and run.penalised_log_likelihood > winner.penalised_log_likelihood - _REACH
    ]
    if not close:
        return ()
    known, rivals, n_finished = [Reference.at(model, winner.params, searched)], [], 0

    def is_new(run: Run) -> bool:
        return all(own.align(run.params).disagreement > _DISAGREEMENT for own in known)

    # Many runs end at the best optimum, so take those at other heights first.
    first = {round(run.penalised_log_likelihood, 1): run for run in reversed(close)}
    levels = sorted(first.values(), key=lambda run: -run.penalised_log_likelihood)
    seen = [*_spaced(levels), *_spaced([run for run in close if run.converged])]
    for start in filter(is_new, seen):
        run: Run | Failure = start
        if not start.converged:
            if (n_finished := n_finished + 1) > _MOST_FINISHED:
                continue
            run = attempt(functools.partial(run_em, steps, start, *limits))
        if isinstance(run, Run) and run.converged and not run.spurious and is_new(run):
            known.append(Reference.at(model, run.params, searched))
            rivals += _if_comparable(run.params, best, run.penalty - winner.penalty)
    return tuple(sorted(rivals, key=lambda rival: -rival.log_likelihood))


def _spaced(runs: list[Run]) -> list[Run]:
    return runs[:: 1 + len(runs) // _MOST_SEEN]


def _if_comparable(params: Params, best: Reference, penalty: float) -> list[Optimum]:
    """Apply Vuong's test: another sample of the same size might well reverse a smaller gap."""
    aligned = best.align(params)
    reached = float(aligned.evaluation.terms.sum())
    gap = best.evaluation.terms.sum() - reached + max(penalty, 0)
    if gap > (_GAP if isinstance(best.data, PartitionedPoints) else _WIDEST_GAP):
        return []
    if gap > _GAP:
        predictor = best.model.predictor(best.params, best.data, best.data)
        terms, weights = predictor.likelihood_terms(best.params)
        differences = terms - predictor.likelihood_terms(params)[0]
        centred = differences - np.average(differences, weights=weights)
        if gap > 2 * np.sqrt(weights @ centred**2):
            return []
    return [Optimum(best.layout.frozen_dataset(aligned.params), reached, aligned.disagreement)]
