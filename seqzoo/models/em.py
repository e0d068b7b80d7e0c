"""A model's side of EM. The driver that runs these steps is ``seqzoo.inference.em``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.cores import raise_if_cancelled
from seqzoo.models.parameters import Params


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long to search, by short runs of EM (emEM) and then by iterated local search.

    Each of ``n_starts`` gets ``short_iter`` iterations, and the best ``n_finalists`` run to the
    end. Up to ``n_lineages`` of them that differ then go through rounds of moves, ``n_moves`` from
    the best and one from each other. A move gets ``move_iter`` iterations, by default as many as a
    start, and is finished if it is among the best and within ``max_shortfall`` of its parent. The
    search ends once the best run has gained less than ``min_gain`` for ``patience`` rounds.

    A long run goes to the maximum, by accelerated EM. With a ``tol`` it is plain EM, and ends when
    an iteration gains less than that share of the log-likelihood. A run that ``only_competes``
    with others may end sooner, and does once its gain is below the share ``search_tol``.
    """

    n_starts: int
    short_iter: int
    n_finalists: int
    max_iter: int = 1000
    tol: float | None = None
    search_tol: float = 0.0
    only_competes: bool = False
    n_lineages: int = 1
    n_moves: int = 0
    move_iter: int | None = None
    max_shortfall: float = math.inf
    patience: int = 2
    min_gain: float = 0.05


class Iterations(NamedTuple):
    """Where some iterations ended, with the log-likelihood before the first and after each."""

    params: Params
    trace: list[float]
    penalty: float = 0.0


class EMSteps[Statistics](ABC):
    """The starts, the E-step and the M-step of one model on one data set."""

    @abstractmethod
    def schedule(self) -> Schedule:
        """Give the default search."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Params:
        """Draw starting values."""

    @abstractmethod
    def e_step(self, params: Params) -> tuple[float, Statistics]:
        """Give the log-likelihood and the expected sufficient statistics."""

    @abstractmethod
    def m_step(self, params: Params, statistics: Statistics) -> Params:
        """Give the parameters that best explain the statistics."""

    @abstractmethod
    def gradient(self, params: Params, statistics: Statistics) -> Params:
        """Give the gradient of the log-likelihood in each continuous parameter.

        Every entry counts as a variable of its own, so a probability's is its expected count over
        itself. An entry is NaN if the M-step holds it at a bound or a kink.
        """

    def in_data_units(self, name: str, change: Floats, params: Params) -> Floats:
        """Undo the standardisation of a change in a mean or in regression coefficients."""
        return change

    def iterate(self, params: Params, max_iter: int, tol: float) -> Iterations:
        """Alternate the two steps up to ``max_iter`` times.

        A model may do this in one kernel, and then may stop early to let an interrupt through.
        """
        trace: list[float] = []
        while True:
            raise_if_cancelled()
            log_likelihood, statistics = self.e_step(params)
            trace.append(log_likelihood)
            if not math.isfinite(log_likelihood):
                return Iterations(params, trace)
            if len(trace) > max_iter or gain_is_below(trace, tol):
                return Iterations(params, trace, self.penalty(statistics))
            params = self.m_step(params, statistics)
            del statistics  # They may be large, and the next E-step makes its own.

    def for_short_runs(self) -> Self:
        """Give steps whose M-step may gain less than it could, if that is much cheaper."""
        return self

    def neighbour(
        self, params: Params, rng: np.random.Generator, others: Sequence[Params] = ()
    ) -> Params:
        """Draw starting values one move from an optimum. The move may borrow from ``others``."""
        return self.start(rng)

    def extra_starts(self, rng: np.random.Generator) -> list[Params]:
        """Give starts that only look for rival optima, where the paper's own are all alike."""
        return []

    def prepare(self) -> None:  # noqa: B027 (optional)
        """Do, once, any costly work that all starts share."""

    def coreset(self, rng: np.random.Generator) -> Any:
        """Give a small weighted sample on which to search, if the data are too large."""
        return None

    def penalty(self, statistics: Statistics) -> float:
        """Give what is taken from the log-likelihood when runs are compared."""
        return 0.0

    def degenerate(self, params: Params, statistics: Statistics) -> dict[str, Bools]:
        """Mark the entries of any parameters that have too few observations to be estimated."""
        return {}

    def is_spurious(self, params: Params) -> bool:
        """Tell whether the likelihood is high only because a state is degenerate."""
        return False

    def without_collapse(self, params: Params) -> Params | None:
        """Give the same with any degenerate state made as wide as the data, if that can be done."""
        return None

    def is_unbounded(self, params: Params) -> bool:
        """Tell whether separation puts some coefficient's maximum at infinity."""
        return False

    def concerns(self, params: Params) -> list[str]:
        """List what the analyst should be warned of about an estimate."""
        return []


def count_ratio(counts: Floats, probabilities: Floats) -> Floats:
    """Give the gradient in probabilities from their expected counts; zero where they are zero."""
    return np.divide(counts, probabilities, out=np.zeros(counts.shape), where=probabilities > 0)


def gain_is_below(trace: Sequence[float], tol: float) -> bool:
    """Tell whether the last iteration changed the log-likelihood by less than this share."""
    return len(trace) > 1 and abs(trace[-1] - trace[-2]) < tol * max(abs(trace[-1]), 1.0)
