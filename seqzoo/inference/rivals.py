"""Optima that assign the data differently from the best one, and fit about as well."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqzoo.inference.em import Run, Schedule, climb, ranked, steps_for
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Optimum
from seqzoo.inference.tasks import Failure, attempt
from seqzoo.models.layout import Params

# A rival assigns this share of the data differently.
_DISAGREEMENT = 0.1
# It is within this of the best log-likelihood, or within this many standard errors of the gap.
_GAP, _STANDARD_ERRORS = 5.0, 2.0
# The search finishes only its best few runs, which often share an optimum. Of the rest, this many
# are looked at, and this many are finished.
_MOST_SEEN, _MOST_FINISHED = 24, 3


def find_rivals(
    runs: Sequence[Run | Failure], searched: Any, schedule: Schedule, best: Reference
) -> tuple[Optimum, ...]:
    """Look among runs on the ``searched`` data, which may be a sample of the reference's."""
    model, (winner, *others) = best.model, [run for _, run in ranked(runs)]
    reach = _GAP + 2 * np.sqrt(model.count_observations(searched))
    close = [run for run in others if not run.spurious and run.merit > winner.merit - reach]
    if not close:
        return ()
    known, rivals, n_finished = [Reference.at(model, winner.params, searched)], [], 0

    def is_new(run: Run) -> bool:
        return all(own.align(run.params).disagreement > _DISAGREEMENT for own in known)

    for start in filter(is_new, close[:: -(-len(close) // _MOST_SEEN)]):
        run: Run | Failure = start
        if not start.converged:
            if (n_finished := n_finished + 1) > _MOST_FINISHED:
                continue
            limits = schedule.max_iter, max(schedule.tol, schedule.rough_tol)
            run = attempt(lambda: climb(steps_for(model, searched), start, *limits))  # noqa: B023
        if isinstance(run, Run) and run.converged and not run.spurious and is_new(run):
            known.append(Reference.at(model, run.params, searched))
            rivals += _if_comparable(run.params, best, run.handicap - winner.handicap)
    return tuple(sorted(rivals, key=lambda rival: -rival.log_likelihood))


def _if_comparable(params: Params, best: Reference, handicap: float) -> list[Optimum]:
    """Apply Vuong's test: another sample of the same size might well reverse a smaller gap."""
    aligned = best.align(params)
    reached = float(aligned.evaluation.terms.sum())
    gap = best.evaluation.terms.sum() - reached + max(handicap, 0)
    if gap > _GAP:
        predictor = best.model.predictor(best.params, best.data, best.data)
        terms, weights = predictor.factors(best.params)
        differences = terms - predictor.factors(params)[0]
        centred = differences - np.average(differences, weights=weights)
        if gap > _STANDARD_ERRORS * np.sqrt(weights @ centred**2):
            return []
    return [Optimum(best.layout.frozen_dataset(aligned.params), reached, aligned.disagreement)]
