"""``relabel``: undo label switching in the posterior of a user's PyMC model."""

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import linear_sum_assignment

from seqzoo.arguments import listed
from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.exceptions import warn
from seqzoo.inference.own.chains import ObservedChain, PointFunction, Posterior, observed_chains
from seqzoo.inference.tasks import progress_bar
from seqzoo.models.parameters import Params
from seqzoo.models.pymc.chart import LogPrior, stacked

# The reference is the mean of this many draws, aligned with the likeliest of them.
_N_PIVOTS = 50
# Every subset of this many further axes is tried.
_MOST_CANDIDATES = 8


def relabel[Result: (xr.DataTree, xr.Dataset)](
    posterior: Result,
    *,
    dims: str | Sequence[str] = "state",
    model: pm.Model | None = None,
    progress: bool = True,
) -> Result:
    """Give each state the same label in every chain and draw.

    States are matched by the overlap of their probabilities on the data, as in ``sample``. They
    keep the labels that most draws gave them.

    Parameters
    ----------
    posterior : DataTree or Dataset
        The result of ``pm.sample``, or its ``posterior`` group. It is not changed.
    dims : str or sequence of str
        The dimensions that run over the states. Any other that must follow them for the likelihood
        to stay the same, such as the columns of a transition matrix, is found and follows too.
    model : pm.Model, optional
        By default, the model in context.
    progress : bool

    Returns
    -------
    DataTree or Dataset
        Free variables are reordered, and deterministic ones are computed again from them.

    Raises
    ------
    ValueError
        If no two states can trade places without changing the likelihood.

    Warns
    -----
    SeqzooWarning
        If the priors are not exchangeable, since the labels then mean something already.
    """
    model = pm.modelcontext(model)
    draws = Posterior(posterior, model)
    named = [dims] if isinstance(dims, str) else list(dims)
    n_states = _count_states(draws.group, named)
    pivots = draws.points(_N_PIVOTS)
    states = _States.of(model, n_states, pivots[0])
    axes, may_swap = _find_symmetry(states, draws.group, named, pivots[-1])
    _warn_unless_exchangeable(model, axes, may_swap, pivots[-1])

    def order_of(probabilities: Floats, reference: Floats) -> Ints:
        overlap = np.where(may_swap, reference.T @ probabilities, -np.inf)
        return linear_sum_assignment(overlap, maximize=True)[1]

    smoothed = [states.smooth(point) for point in pivots]
    _, likeliest = max(smoothed, key=lambda each: each[0])
    reference = np.mean([table[:, order_of(table, likeliest)] for _, table in smoothed], axis=0)
    points, orders = draws.points(), []
    with progress_bar("Relabelling", len(points), progress) as advance:
        for point in points:
            orders.append(tuple(order_of(states.smooth(point)[1], reference)))
            advance(1)
    ((commonest, _),) = Counter(orders).most_common(1)
    by_draw = np.array(orders)[:, np.argsort(commonest)].reshape(*draws.shape, n_states)

    group = _recomputed(model, _reordered(draws.group, axes.dims, by_draw), by_draw)
    if isinstance(posterior, xr.Dataset):
        return group
    if "posterior" not in posterior.children:
        return xr.DataTree(group)
    result = posterior.copy()
    result["posterior"] = group
    for name in {"log_prior", "posterior_predictive", "predictions"} & result.children.keys():
        other = result[name].to_dataset()
        if (other.sizes.get("chain"), other.sizes.get("draw")) == draws.shape:
            result[name] = _reordered(other, axes.dims, by_draw)
    return result


@dataclass(frozen=True)
class _States:
    """The observed chains that have the states in question."""

    chains: list[ObservedChain]
    n_states: int

    @classmethod
    def of(cls, model: pm.Model, n_states: int, point: Params) -> "_States":
        chains = [ObservedChain(model, variable) for variable in observed_chains(model)]
        counts = [chain.kernel_inputs(point)[0].shape[-1] for chain in chains]
        if n_states not in counts:
            raise ValueError(
                f"dims has {n_states} labels, but the hidden chains have {listed(counts)} states."
            )
        return cls([c for c, n in zip(chains, counts, strict=True) if n == n_states], n_states)

    def smooth(self, point: Params) -> tuple[float, Floats]:
        """Give the log-likelihood, and the state probabilities of all the chains' steps."""
        values, tables = zip(*(c.smooth(c.kernel_inputs(point)) for c in self.chains), strict=True)
        probabilities = np.concatenate([table.reshape(-1, self.n_states) for table in tables])
        return float(np.concatenate(values).sum()), probabilities


@dataclass(frozen=True)
class _Axes:
    """The dimensions that follow the states, and those of each variable in a draw."""

    dims: list[Hashable]
    of_variable: dict[Hashable, list[Hashable]]

    def swapped(self, point: Params, k: int, h: int) -> Params:
        swapped = {}
        for name, value in point.items():
            swapped[name] = value
            for axis, dim in enumerate(self.of_variable[name]):
                if dim in self.dims:
                    order = np.arange(value.shape[axis])
                    order[[k, h]] = h, k
                    swapped[name] = swapped[name].take(order, axis)
        return swapped


def _count_states(group: xr.Dataset, named: list[str]) -> int:
    if not named or not set(named) <= group.sizes.keys() - {"chain", "draw"}:
        present = [dim for dim in group.sizes if dim not in ("chain", "draw")]
        raise ValueError(
            f"dims must name dimensions of the posterior ({listed(present)}), not {listed(named)}. "
            'Give the variables that differ by state a dimension, as in dims="state".'
        )
    if len(sizes := {group.sizes[dim] for dim in named}) > 1:
        raise ValueError(f"dims must all have a label for each state, and have {listed(sizes)}.")
    return sizes.pop()


def _find_symmetry(
    states: _States, group: xr.Dataset, named: list[str], point: Params
) -> tuple[_Axes, Bools]:
    """Give the fewest axes under which the most states can trade places, and which those are."""
    n_states = states.n_states
    of_variable = {
        name: [dim for dim in values.dims if dim not in ("chain", "draw")]
        for name, values in group.items()
    }
    used = [
        dim
        for chain in states.chains
        for name in chain.kernel_inputs.names
        for dim in of_variable[name]
        if dim not in named and group.sizes[dim] == n_states
    ]
    candidates = list(dict.fromkeys(used))[:_MOST_CANDIDATES]
    value, probabilities = states.smooth(point)

    def is_same(other: Params, k: int, h: int) -> bool:
        try:
            other_value, other_probabilities = states.smooth(other)
        except ValueError:  # The parameters have left their support.
            return False
        follows = np.allclose(other_probabilities[:, k], probabilities[:, h], atol=1e-5)
        return follows and bool(np.isclose(other_value, value, rtol=1e-7, atol=1e-5))

    best = _Axes(list(named), of_variable), np.eye(n_states, dtype=bool)
    subsets = (itertools.combinations(candidates, n) for n in range(len(candidates) + 1))
    for further in itertools.chain(*subsets):
        axes, may_swap = _Axes([*named, *further], of_variable), np.eye(n_states, dtype=bool)
        for k, h in itertools.combinations(range(n_states), 2):
            may_swap[k, h] = may_swap[h, k] = is_same(axes.swapped(point, k, h), k, h)
        if may_swap.sum() > best[1].sum():
            best = axes, may_swap
        if may_swap.all():
            break
    if best[1].sum() == n_states > 1:
        raise ValueError(
            f"Reordering {listed(named)} changes the likelihood, so the states cannot trade "
            "places. Either the model tells them apart already, as a fixed initial state does, or "
            "a variable that differs by state has no axis with an entry for each: write "
            "transitions as a full matrix, and use no state as a reference."
        )
    return best


def _warn_unless_exchangeable(model: pm.Model, axes: _Axes, may_swap: Bools, point: Params) -> None:
    pairs = np.argwhere(np.triu(may_swap, 1))
    points = [point, *(axes.swapped(point, k, h) for k, h in pairs)]
    terms: dict[str, Any] = {}
    if all(rv.name in point for rv in model.free_RVs):
        terms |= LogPrior(model)(stacked(points))
    for potential in model.potentials:
        function = PointFunction(model, [potential.sum()])
        terms[potential.name] = np.ravel([function(each) for each in points])
    if differing := [name for name, values in terms.items() if not np.allclose(values, values[0])]:
        warn(
            f"The priors of {listed(differing)} are not exchangeable: they differ between the "
            "states. So chains with different labels have sampled different posteriors, and "
            "relabelling does not mend that. Give the states the same priors, or start all chains "
            "at the labels that the priors expect."
        )


def _reordered(group: xr.Dataset, dims: list[Hashable], orders: Ints) -> xr.Dataset:
    """Apply each draw's order (chain, draw, state) along ``dims``."""
    result = group.copy()
    for name, variable in group.items():
        if {"chain", "draw"} <= set(variable.dims):
            variable_first = variable.transpose("chain", "draw", ...)
            values = variable_first.to_numpy()
            for axis, dim in enumerate(variable_first.dims):
                if dim in dims:
                    others = [i for i in range(2, values.ndim) if i != axis]
                    values = np.take_along_axis(values, np.expand_dims(orders, others), axis)
            result[name] = variable_first.copy(data=values).transpose(*variable.dims)
    return result


def _recomputed(model: pm.Model, group: xr.Dataset, orders: Ints) -> xr.Dataset:
    """Compute deterministic variables again, since one such as a contrast has no state axis."""
    changed = np.flatnonzero((np.diff(orders) != 1).any(axis=-1))
    if not len(changed):
        return group
    points = Posterior(group, model).points()
    for variable in model.deterministics:
        function = PointFunction(model, [variable])
        if variable.name in group and set(function.names) <= points[0].keys():
            first = group[variable.name].transpose("chain", "draw", ...)
            values = first.to_numpy().reshape(len(points), *first.shape[2:]).copy()
            values[changed] = [function(points[i])[0] for i in changed]
            recomputed = first.copy(data=values.reshape(first.shape))
            group[variable.name] = recomputed.transpose(*group[variable.name].dims)
    return group
