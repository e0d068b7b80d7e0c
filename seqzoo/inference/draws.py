"""Parameters from a posterior, a bootstrap or a prior, and work that is repeated over them."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from seqzoo.arguments import listed, whole_number
from seqzoo.arrays import Floats
from seqzoo.cores import raise_if_cancelled
from seqzoo.exceptions import warn
from seqzoo.inference.failures import Failure
from seqzoo.inference.results import Fit
from seqzoo.inference.tasks import Workers
from seqzoo.memory import count_in_memory
from seqzoo.models.parameters import Layout, Params

type _Task = Callable[[Params, np.random.Generator], tuple[Any, ...]]

# Draws carry this many values of the estimate that they started from, under this attribute.
_EXCERPT_SIZE = 64
_EXCERPT_ATTR = "em_excerpt"
_FUNCTION_OF_GROUP = {"posterior": "sample", "bootstrap": "bootstrap", "prior": "sample_prior"}
_N_BATCHES = 32


def source_of(result: object) -> str:
    """Name the group that holds a result's draws."""
    for name in _FUNCTION_OF_GROUP:
        if isinstance(result, xr.DataTree) and name in result.children:
            return name
    raise ValueError(
        "draws must be the result of seqzoo.sample, seqzoo.bootstrap or seqzoo.sample_prior, "
        f"not {type(result).__name__}."
    )


def origin_attrs(estimate: Params) -> dict[str, Floats]:
    """Give the attribute by which draws are later matched with their fit."""
    return {_EXCERPT_ATTR: _excerpt(estimate)}


def _excerpt(estimate: Params) -> Floats:
    values = np.concatenate([estimate[name] for name in sorted(estimate)], axis=None, dtype=float)
    stride = 1 + len(values) // _EXCERPT_SIZE
    return values[::stride]


def draws_group(fit: Fit, result: xr.DataTree, name: str | None = None) -> xr.Dataset:
    """Give a result's group of draws, if it goes with the fit."""
    return matching_group(fit.model.layout(fit.data), fit.arrays(), result, name)


def matching_group(
    layout: Layout, estimate: Params, result: xr.DataTree, name: str | None = None
) -> xr.Dataset:
    """Give a result's group of draws, if it goes with an estimate or another of that optimum."""
    argument = name or "draws"
    name = name or source_of(result)
    call = f"seqzoo.{_FUNCTION_OF_GROUP[name]}(fit)"
    if not isinstance(result, xr.DataTree) or name not in result.children:
        raise ValueError(f"{name}= takes the result of {call}, which has a {name!r} group.")
    group = result[name].to_dataset()
    if mismatches := _mismatches(layout, group):
        raise ValueError(
            f"{argument}= comes from another model or data set: it differs in "
            f"{listed(mismatches)}. Pass the result of {call} for this fit."
        )
    excerpt = _excerpt(estimate)
    recorded = group.attrs.get(_EXCERPT_ATTR, excerpt)
    if np.isclose(recorded, excerpt, rtol=0.02, atol=0.01).mean() < 0.9:
        warn(
            f"{argument}= comes from another fit, with other data, another optimum or another "
            f"order of states. Run {call} again."
        )
    return group


def _mismatches(layout: Layout, group: xr.Dataset) -> list[str]:
    """Name the parameters that a group lacks, or else the dimensions that it labels otherwise."""
    if missing := [parameter for parameter in layout.dims if parameter not in group]:
        return missing
    plain_coords = layout.plain_coords
    return [
        dim
        for dim, labels in layout.coords.items()
        if list(group.indexes.get(dim, [])) not in (list(labels), plain_coords[dim])
    ]


@dataclass(frozen=True)
class Draws:
    """Sets of parameters, and their ``source``: a group's name, or ``"estimate"``."""

    source: str
    params: Sequence[Params]

    @classmethod
    def read(cls, fit: Fit, result: xr.DataTree | None, max_draws: int | None = None) -> Self:
        """Take up to ``max_draws`` evenly spaced draws, or with no result the estimate alone."""
        if max_draws is not None:
            max_draws = whole_number("n", max_draws)
        if result is None:
            return cls("estimate", [fit.arrays()])
        layout = fit.model.layout(fit.data)
        return cls(source_of(result), layout.draws(draws_group(fit, result), max_draws))

    def repeated(self, n: int) -> Self:
        """Cycle through the draws until there are ``n``."""
        positions = range(count_in_memory("n", n))
        return type(self)(self.source, [self.params[i % len(self.params)] for i in positions])

    def map[Result](
        self,
        task: Callable[[Params, np.random.Generator], Result],
        rng: np.random.Generator,
        workers: Workers,
        description: str,
    ) -> list[Result]:
        """Give ``task(params, rng)`` for each draw."""
        (results,) = self.sum(functools.partial(_as_summand, task), rng, workers, description)
        return results

    def sum(
        self, task: _Task, rng: np.random.Generator, workers: Workers, description: str
    ) -> tuple[Any, ...]:
        """Add up the task's tuples part by part as they come, so that few are held at once.

        A part that is a list is joined, in the order of the draws.
        """
        size = math.ceil(len(self.params) / _N_BATCHES)
        starts = range(0, len(self.params), size)
        batches = [
            _Batch(self.params[start : start + size], stream)
            for start, stream in zip(starts, rng.spawn(len(starts)), strict=True)
        ]
        outcomes = workers.stream(functools.partial(_sum_batch, task), batches, description)
        return functools.reduce(_add, (_raise_if_failed(outcome) for outcome in outcomes))


class _Batch(NamedTuple):
    params: Sequence[Params]
    rng: np.random.Generator


def _sum_batch(task: _Task, batch: _Batch) -> tuple[Any, ...]:
    def summand(params: Params) -> tuple[Any, ...]:
        raise_if_cancelled()
        return task(params, batch.rng)

    return functools.reduce(_add, map(summand, batch.params))


def _add(earlier: tuple[Any, ...], later: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, earlier, later))


def _as_summand[Result](
    task: Callable[[Params, np.random.Generator], Result], params: Params, rng: np.random.Generator
) -> tuple[list[Result]]:
    return ([task(params, rng)],)


def _raise_if_failed[Result](outcome: Result | Failure) -> Result:
    """Leaving out the draws that fail would bias an average, so one failure ends the work."""
    if isinstance(outcome, Failure):
        if outcome.complaint is not None:
            raise ValueError(outcome.complaint) from outcome.cause
        raise RuntimeError(outcome.reason) from outcome.cause
    return outcome
