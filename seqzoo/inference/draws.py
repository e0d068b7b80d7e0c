"""Parameters from a posterior, a bootstrap or a prior, and work that is repeated over them."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from seqzoo.arguments import listed, whole_number
from seqzoo.arrays import Floats
from seqzoo.cores import raise_if_cancelled
from seqzoo.exceptions import warn
from seqzoo.inference.failures import Failure
from seqzoo.inference.results import Fit
from seqzoo.inference.tasks import Workers
from seqzoo.models.parameters import Layout, Params

type _Task = Callable[[Params, np.random.Generator], tuple[Any, ...]]

_EXCERPT = 64
_MAKERS = {"posterior": "sample", "bootstrap": "bootstrap", "prior": "sample_prior"}
_N_BATCHES = 32


def source_of(result: object) -> str:
    """Name the group that holds a result's draws."""
    for name in _MAKERS:
        if isinstance(result, xr.DataTree) and name in result.children:
            return name
    raise ValueError(
        "draws must be the result of seqzoo.sample, seqzoo.bootstrap or seqzoo.sample_prior, "
        f"not {type(result).__name__}."
    )


def origin_attrs(estimate: Params) -> dict[str, Floats]:
    """Give the attribute by which draws are later matched with their fit."""
    values = np.concatenate([estimate[name] for name in sorted(estimate)], axis=None, dtype=float)
    return {"em_excerpt": values[:: 1 + len(values) // _EXCERPT]}


def draws_group(fit: Fit, result: xr.DataTree, name: str | None = None) -> xr.Dataset:
    """Give a result's group of draws, if it goes with the fit."""
    return matching_group(fit.model.layout(fit.data), fit.arrays(), result, name)


def matching_group(
    layout: Layout, estimate: Params, result: xr.DataTree, name: str | None = None
) -> xr.Dataset:
    """Give the same for an estimate. Another seed's run to the same optimum matches too."""
    argument, name = name or "draws", name or source_of(result)
    maker = f"seqzoo.{_MAKERS[name]}(fit)"
    if not isinstance(result, xr.DataTree) or name not in result.children:
        raise ValueError(f"{name}= takes the result of {maker}, which has a {name!r} group.")
    group = result[name].to_dataset()
    unlike = [parameter for parameter in layout.dims if parameter not in group] or [
        dim
        for dim, labels in layout.coords.items()
        if list(group.indexes.get(dim, [])) != list(labels)
    ]
    if unlike:
        raise ValueError(
            f"{argument}= comes from another model or data set: it differs in {listed(unlike)}. "
            f"Pass the result of {maker} for this fit."
        )
    ((key, own),) = origin_attrs(estimate).items()
    if np.isclose(group.attrs.get(key, own), own, rtol=0.02, atol=0.01).mean() < 0.9:
        warn(
            f"{argument}= comes from another fit, with other data, another optimum or another "
            f"order of states. Run {maker} again."
        )
    return group


@dataclass(frozen=True)
class Draws:
    """Sets of parameters, and their ``source``: a group's name, or ``"estimate"``."""

    source: str
    params: Sequence[Params]

    @classmethod
    def read(cls, fit: Fit, result: xr.DataTree | None, most: int | None = None) -> Self:
        """Take at most ``most`` evenly spaced draws, or with no result the estimate alone."""
        most = most if most is None else whole_number("n", most)
        if result is None:
            return cls("estimate", [fit.arrays()])
        layout = fit.model.layout(fit.data)
        return cls(source_of(result), layout.draws(draws_group(fit, result), most))

    def repeated(self, n: int) -> Self:
        """Go round the draws until there are ``n``."""
        return type(self)(self.source, [self.params[i % len(self.params)] for i in range(n)])

    def map[Result](
        self,
        task: Callable[[Params, np.random.Generator], Result],
        rng: np.random.Generator,
        workers: Workers,
        description: str,
    ) -> list[Result]:
        """Give ``task(params, rng)`` for each draw."""
        return self.sum(functools.partial(_listed, task), rng, workers, description)[0]

    def sum(
        self, task: _Task, rng: np.random.Generator, workers: Workers, description: str
    ) -> tuple[Any, ...]:
        """Add up the task's tuples part by part as they come, so that few are held at once.

        A part that is a list is joined, in the order of the draws.
        """
        size = -(-len(self.params) // _N_BATCHES)
        batches = [self.params[i : i + size] for i in range(0, len(self.params), size)]
        work = functools.partial(_sum, task)
        outcomes = workers.stream(
            work, list(zip(batches, rng.spawn(len(batches)), strict=True)), description
        )
        return functools.reduce(_add, (_unless_failed(outcome) for outcome in outcomes))


def _sum(task: _Task, batch: tuple[Sequence[Params], np.random.Generator]) -> tuple[Any, ...]:
    def each(params: Params) -> tuple[Any, ...]:
        raise_if_cancelled()
        return task(params, batch[1])

    return functools.reduce(_add, map(each, batch[0]))


def _add(earlier: tuple[Any, ...], later: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, earlier, later))


def _listed[Result](
    task: Callable[[Params, np.random.Generator], Result], params: Params, rng: np.random.Generator
) -> tuple[list[Result]]:
    return ([task(params, rng)],)


def _unless_failed[Result](outcome: Result | Failure) -> Result:
    """Leaving out the draws that fail would bias an average, so one failure ends the work."""
    if isinstance(outcome, Failure):
        kind, _, message = outcome.reason.partition(": ")
        if kind == "ValueError":
            raise ValueError(message) from outcome.cause
        raise RuntimeError(outcome.reason) from outcome.cause
    return outcome
