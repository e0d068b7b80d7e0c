"""Which states of a user's PyMC model can trade places, and which axes must follow them."""

import itertools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Ordered

from seqzoo.arguments import listed
from seqzoo.arrays import Bools, Floats
from seqzoo.inference.own.chains import ObservedChain, PointFunction, Posterior
from seqzoo.models.parameters import Params
from seqzoo.models.pymc.chart import LogPrior, stacked

# Every subset of this many further axes is tried.
_MOST_CANDIDATES = 8


@dataclass(frozen=True)
class Symmetry:
    """The ``dims`` that follow the states, and the pairs of states that ``may_swap``.

    ``unequal_priors`` names the variables and potentials that tell those states apart.
    """

    dims: list[Hashable]
    may_swap: Bools
    unequal_priors: list[str]

    @property
    def merit(self) -> tuple[int, int]:
        """Rank it by its swaps, and then by the priors that they leave alone."""
        return int(self.may_swap.sum()), -len(self.unequal_priors)


def find_symmetry(
    model: pm.Model, chains: list[ObservedChain], draws: Posterior, named: list[str], point: Params
) -> Symmetry:
    """Give the fewest axes under which the most states can trade places, as judged at one draw."""
    judge = _Judge(model, chains, draws, point)
    n_states = draws.group.sizes[named[0]]
    direct = [name for chain in chains for name in chain.parents]
    further = [
        dim
        for name in (*direct, *judge.axes)
        for dim in judge.axes[name]
        if dim not in named and draws.group.sizes[dim] == n_states
    ]
    candidates = list(dict.fromkeys(further))[:_MOST_CANDIDATES]
    best = judge.symmetry(list(named), n_states)
    subsets = (itertools.combinations(candidates, n + 1) for n in range(len(candidates)))
    for subset in itertools.chain(*subsets):
        if best.merit == (n_states**2, 0):
            break
        best = max(best, judge.symmetry([*named, *subset], n_states), key=lambda s: s.merit)
    if best.may_swap.sum() == n_states > 1:
        raise ValueError(
            f"Reordering {listed(named)} changes the likelihood, so the states cannot trade "
            "places. Either the model tells them apart already, as a fixed initial state does, or "
            "something that differs by state is not one variable with an entry for each. Write "
            "transitions as a full matrix, use no state as a reference, and give no state a "
            "variable of its own."
        )
    ordered = [
        rv.name
        for rv in model.free_RVs
        if _is_ordered(model.rvs_to_transforms[rv])
        and set(judge.axes.get(rv.name, [])[-1:]) & {*best.dims}
    ]
    return Symmetry(best.dims, best.may_swap, [*best.unequal_priors, *ordered])


def _is_ordered(transform: object) -> bool:
    parts = getattr(transform, "transform_list", None) or getattr(transform, "transforms", [])
    return isinstance(transform, Ordered) or any(map(_is_ordered, parts))


class _Judge:
    """Compares the model's densities at a draw with those after two states have swapped."""

    def __init__(
        self, model: pm.Model, chains: list[ObservedChain], draws: Posterior, point: Params
    ) -> None:
        self.axes = draws.dims
        self._chains, self._point = chains, point
        self._smoothed = self._smooth(point)
        names = [chain.name for chain in chains]
        self._others = [
            _log_density(model, rv) for rv in model.observed_RVs if rv.name not in names
        ]
        self._potentials = {p.name: PointFunction(model, [p.sum()]) for p in model.potentials}
        self._log_prior = LogPrior(model) if len(point) == len(model.free_RVs) else None

    def symmetry(self, dims: list[Hashable], n_states: int) -> Symmetry:
        may_swap, points = np.eye(n_states, dtype=bool), [self._point]
        for k, h in itertools.combinations(range(n_states), 2):
            swapped = self._swapped(dims, k, h)
            if self._has_same_likelihood(swapped, k, h):
                may_swap[k, h] = may_swap[h, k] = True
                points.append(swapped)
        terms = self._log_prior(stacked(points)) if self._log_prior and len(points) > 1 else {}
        terms |= {name: np.ravel(list(map(f, points))) for name, f in self._potentials.items()}
        unequal = [name for name, values in terms.items() if not np.allclose(values, values[0])]
        return Symmetry(dims, may_swap, unequal)

    def _swapped(self, dims: list[Hashable], k: int, h: int) -> Params:
        swapped = dict(self._point)
        for name, axes in self.axes.items():
            for axis in (axis for axis, dim in enumerate(axes) if dim in dims):
                order = np.arange(swapped[name].shape[axis])
                order[[k, h]] = h, k
                swapped[name] = swapped[name].take(order, axis)
        return swapped

    def _has_same_likelihood(self, swapped: Params, k: int, h: int) -> bool:
        try:
            for (value, table), (other_value, other) in zip(
                self._smoothed, self._smooth(swapped), strict=True
            ):
                if not (_close(value, other_value) and _close(table[..., h], other[..., k])):
                    return False
            return all(_close(f(self._point)[0], f(swapped)[0]) for f in self._others)
        except ValueError:  # The parameters have left their support.
            return False

    def _smooth(self, point: Params) -> list[tuple[Floats, Floats]]:
        return [chain.smooth(chain.kernel_inputs(point)) for chain in self._chains]


def _log_density(model: pm.Model, observed: Any) -> PointFunction:
    value = model.rvs_to_values[observed]
    # A copy of the variable, since the function puts the data in the place of the original.
    copy = observed.owner.clone().outputs[observed.index]
    return PointFunction(model, [pm.logp(copy, value, warn_rvs=False).sum()])


def _close(first: Floats, second: Floats) -> bool:
    return bool(np.allclose(first, second, rtol=1e-7, atol=1e-5))
