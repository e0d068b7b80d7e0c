"""A numerical M-step, for parameters of any support that may be held or shared between states.

One Newton step that gains is enough for EM to keep its rate of convergence (Lange, 1995). Given
the weights, the states are separate problems. So one difference of the gradient gives a column of
every state's Hessian at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.models.parameters import Layout, Parameter, Params
from seqzoo.models.supports import Support

_DIFFERENCE = 1e-5
# No step goes further than this along an eigenvector, on the scale of ``Support.moved``.
_LONGEST_STEP = 2.0
_MAX_SHORTENINGS = 8
# A smaller gain is lost in the rounding of the objective, so a short step is taken unchecked.
_UNMEASURABLE_GAIN = 1e-7
_SHORT_STEP = 1e-2
_RIDGE = 1e-12


class Unknown(NamedTuple):
    """A parameter with an entry for each state, of which some can move and some move together."""

    support: Support
    free: Bools
    tied: Bools


def unknown(layout: Layout, name: str, n_states: int) -> Unknown:
    """Describe a parameter. One that has no axis of states gets one, along which it is tied."""
    support, free = layout.supports[name], layout.is_free(name)
    if layout.dims[name][:1] != ("state",):
        free = np.broadcast_to(free, (n_states, *free.shape))
        return Unknown(support, free, np.ones(free.shape, bool))
    return Unknown(support, free, support.ties(free.shape))


def unconstrained(parameters: Mapping[str, Parameter], params: Params) -> dict[str, Unknown]:
    """Describe parameters that have an axis of states, as if none were held or shared."""
    return {
        name: Unknown(
            support, support.is_free(params[name].shape), np.zeros(params[name].shape, bool)
        )
        for name, (_, support) in parameters.items()
    }


@dataclass(frozen=True)
class Problem:
    """An expected log-likelihood, with the weight of each state in it.

    An entry of ``gradient`` is NaN where a parameter should stay as it is.
    """

    unknowns: Mapping[str, Unknown]
    value: Callable[[Params], float]
    gradient: Callable[[Params], Params]
    weights: Floats

    def improve(self, params: Params) -> Params:
        """Give parameters with a higher value, or the same ones if none are found."""
        movable = {name: part for name, part in self.unknowns.items() if part.free.any()}
        if names := [name for name, part in movable.items() if part.support.is_elementwise]:
            params = self._newton_step(params, names)
        for name in movable:
            if name not in names:
                params = self._ascent_step(params, name)
        return params

    def _newton_step(self, params: Params, names: list[str]) -> Params:
        parts = [self.unknowns[name] for name in names]
        ends = np.cumsum([part.free[0].size for part in parts])

        def moved(change: Floats) -> Params:
            pieces = np.split(change, ends[:-1], axis=1)
            return params | {
                name: part.support.moved(params[name], piece.reshape(part.free.shape))
                for name, part, piece in zip(names, parts, pieces, strict=True)
            }

        def slopes(at: Params) -> Floats:
            gradient = self.gradient(at)
            pulled = [self.unknowns[n].support.pull_back(at[n], gradient[n]) for n in names]
            return _side_by_side(pulled)

        slope = slopes(params)
        free = _side_by_side([part.free for part in parts]) & np.isfinite(slope)
        if not free.any():
            return params
        slope = np.where(free, slope, 0.0)
        n_states, size = slope.shape
        curvature = np.zeros((n_states, size, n_states, size))
        states = np.arange(n_states)
        for j in np.flatnonzero(free.any(axis=0)):
            # Uphill, since a likelihood may have a kink just behind the estimate.
            differences = np.where(slope[:, j] < 0, -_DIFFERENCE, _DIFFERENCE)
            change = np.zeros(slope.shape)
            change[:, j] = free[:, j] * differences
            fall = np.where(free, slope - slopes(moved(change)), 0.0)
            curvature[states, :, states, j] = fall / differences[:, None]

        moves = _moves(free, _side_by_side([part.tied for part in parts]))
        information = moves.T @ np.nan_to_num(curvature).reshape(slope.size, -1) @ moves
        step = (moves @ _bounded_step(information, slope.ravel() @ moves)).reshape(slope.shape)
        if np.sum(step * slope) < _UNMEASURABLE_GAIN and np.abs(step).max() < _SHORT_STEP:
            return moved(step)
        return self._backtrack(params, lambda share: moved(share * step))

    def _ascent_step(self, params: Params, name: str) -> Params:
        support, free, tied = self.unknowns[name]
        values, gradient, weights = params[name], self.gradient(params)[name], self.weights
        if tied.any():
            gradient = np.broadcast_to(gradient.sum(axis=0), values.shape)
            weights = np.full(len(weights), weights.sum())
        proposal = support.ascent(values, gradient, weights)
        proposal = support.hold(proposal, np.where(free & np.isfinite(proposal), np.nan, values))
        change = proposal - values
        if abs(np.nansum(change * gradient)) < _UNMEASURABLE_GAIN:
            return params | {name: proposal}
        return self._backtrack(params, lambda share: params | {name: values + share * change})

    def _backtrack(self, params: Params, along: Callable[[float], Params]) -> Params:
        before = self.value(params)
        for share in 3.0 ** -np.arange(_MAX_SHORTENINGS):
            trial = along(share)
            if self.value(trial) > before:
                return trial
        return params


def _side_by_side(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def _moves(free: Bools, tied: Bools) -> Floats:
    """Give a column for each free value, with ones at the entries that hold it."""
    numbers = np.arange(free.size).reshape(free.shape)
    numbers = np.where(tied, numbers[:1], numbers)
    return ((numbers.reshape(-1, 1) == np.unique(numbers[free])) & free.reshape(-1, 1)) * 1.0


def _bounded_step(information: Floats, slope: Floats) -> Floats:
    """Give Newton's step, but uphill and of limited length whatever the curvature."""
    eigenvalues, vectors = np.linalg.eigh((information + information.T) / 2)
    along = slope @ vectors
    sizes = np.abs(eigenvalues) + _RIDGE * (1 + np.abs(eigenvalues).max())
    return vectors @ (along / np.maximum(sizes, np.abs(along) / _LONGEST_STEP))
