"""Optima that fit about as well as the best one, and differ by more than its uncertainty.

Two fits are compared through their log-likelihoods, case by case. The root of the summed squared
differences is their distance in standard errors: near an optimum, no function of the parameters
moves by more of its own. That needs no matching of labels, and sees a cluster of any size.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.arguments import generator
from seqzoo.arrays import Floats
from seqzoo.inference.em import Run, run_to_the_end
from seqzoo.inference.failures import Failure, attempt
from seqzoo.inference.multistart import ranked, search_schedule
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Optimum
from seqzoo.inference.vuong import vuong_margin
from seqzoo.models.em import Schedule
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import SeriesPredictor

# A rival lies this many standard errors away, which is outside a 95% interval.
_DISTANCE = 2.0
# Two fits can give the data the same likelihood in different ways. Such a rival assigns this share
# of the data differently.
_DISAGREEMENT = 0.1
# Its gap in log-likelihood is under this;
_GAP = 5.0
# or under this, and within two standard errors of zero.
_WIDEST_GAP = 25.0
# Short runs are looked at up to this gap.
_SHORT_RUN_GAP = 60.0
# The search finishes only its best few runs, which often share an optimum. Of the rest, about
# this many of each kind are compared with it. They are finished until this many gave no rival.
_MAX_CANDIDATES = 12
_MAX_IN_VAIN = 3
# With fewer cases than this, a spread is measured on the steps, as for a sandwich error.
_FEWEST_CASES = 30


@dataclass(frozen=True)
class _Known:
    """An optimum, with which others are compared."""

    reference: Reference

    def is_far_from(self, params: Params, *, on_its_way: bool = False) -> bool:
        """Tell whether other parameters differ. They may be those of a run that is still rising."""
        aligned = self.reference.align(params)
        if aligned.disagreement > _DISAGREEMENT:
            return True
        # On a quadratic slope, the squared distance is twice the gap. This allows twice that.
        gap = self.reference.evaluation.log_likelihood - aligned.unaligned.log_likelihood
        return self.distance(params) ** 2 > _DISTANCE**2 + on_its_way * 4 * max(gap, 0.0)

    def distance(self, params: Params) -> float:
        """Give the distance in standard errors, or zero if the data are not in memory."""
        if not self.reference.data.in_memory:
            return 0.0
        terms, weights = self._own_terms
        with np.errstate(invalid="ignore"):
            return vuong_margin(terms - self._terms(params)[0], weights) / 2

    def rival(self, params: Params, extra_penalty: float = 0.0) -> Optimum | None:
        """Apply Vuong's test: another sample of the same size might well reverse a smaller gap."""
        best = self.reference
        aligned = best.align(params)
        reached = aligned.unaligned.log_likelihood
        gap = best.evaluation.log_likelihood - reached + max(extra_penalty, 0)
        if gap > _WIDEST_GAP or (gap > _GAP and not gap <= 2 * self.distance(params)):
            return None
        return Optimum(best.layout.frozen_dataset(aligned.params), reached, aligned.disagreement)

    @functools.cached_property
    def _own_terms(self) -> tuple[Floats, Floats]:
        return self._terms(self.reference.params)

    @functools.cached_property
    def _predictor(self) -> Any:
        at = self.reference
        return at.model.predictor(at.params, at.data, at.data)

    def _terms(self, params: Params) -> tuple[Floats, Floats]:
        predictor = self._predictor
        terms, weights = predictor.likelihood_terms(params)
        if len(terms) >= _FEWEST_CASES or not isinstance(predictor, SeriesPredictor):
            return terms, weights
        counted = predictor.step_weights > 0
        return predictor.one_step_log_prob(params)[counted], predictor.step_weights[counted]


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
    judge = _Known(best)
    known = [_Known(Reference.at(model, winner.params, searched))]

    def is_new(run: Run) -> bool:
        return all(one.is_far_from(run.params, on_its_way=not run.converged) for one in known)

    rivals = []
    n_in_vain = 0
    for start in _thin_candidates(close):
        if (n_in_vain == _MAX_IN_VAIN and not start.converged) or not is_new(start):
            continue
        run, rival = start if start.converged else finish(start), None
        if isinstance(run, Run) and run.converged and not run.spurious and is_new(run):
            known.append(_Known(Reference.at(model, run.params, searched)))
            rival = judge.rival(run.params, run.penalty - winner.penalty)
        if rival:
            rivals.append(rival)
        elif not start.converged:
            n_in_vain += 1
    return _likeliest_first(rivals)


def rivals_among(optima: Sequence[Params], best: Reference) -> tuple[Optimum, ...]:
    """Give those of another search's optima that are rivals of an estimate, or better than it."""
    known = [_Known(best)]
    for params in optima:
        if all(one.is_far_from(params) for one in known):
            known.append(_Known(Reference.at(best.model, params, best.data)))
    judge, *others = known
    return _likeliest_first([judge.rival(other.reference.params) for other in others])


def _likeliest_first(rivals: Sequence[Optimum | None]) -> tuple[Optimum, ...]:
    return tuple(sorted(filter(None, rivals), key=lambda rival: -rival.log_likelihood))


def _thin_candidates(runs: list[Run]) -> list[Run]:
    """Thin ranked runs. Many end at the best optimum, so those at other levels come first."""
    by_level: dict[float, Run] = {}
    for run in runs:
        by_level.setdefault(round(run.penalised_log_likelihood, 1), run)
    converged = [run for run in runs if run.converged]
    return [*_evenly_spaced(list(by_level.values())), *_evenly_spaced(converged)]


def _evenly_spaced(runs: list[Run]) -> list[Run]:
    return runs[:: 1 + len(runs) // _MAX_CANDIDATES]
