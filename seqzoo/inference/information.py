"""The observed information: standard errors, and the parameters that the data do not determine.

It is minus the Hessian of the log-likelihood, by central differences of the exact gradient, along
the directions in which each support lets the estimate move. A direction is scaled to its
parameter's whole range. So a variance above one means that the likelihood is flat over all of it.
"""

import functools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.cores import parallel_map, raise_if_cancelled
from seqzoo.models.base import Model
from seqzoo.models.em import EMSteps
from seqzoo.models.parameters import Layout, Params
from seqzoo.models.probabilities import Probabilities

# A variance inflation factor above this is a ridge: the other parameters can undo any change in
# this one. Convergence and rounding leave a true ridge at about 1e6 or more.
_RIDGE = 1e5
# An estimate that is a little off a curved ridge has an eigenvalue of either sign, but a small one.
_CLEARLY_NEGATIVE = 1e-3
# The differences are accurate to about this share, so a smaller eigenvalue is rounding.
_LEAST_EIGENVALUE = 1e-9


class Move(NamedTuple):
    """A direction in which one parameter can move, and a step that is small beside its limits."""

    name: str
    direction: Floats
    step: float


@dataclass(frozen=True, eq=False)
class Information:
    """The curvature of the log-likelihood at ``params``.

    Attributes
    ----------
    moves : sequence of Move
        The coordinates. They leave out what is on a boundary, or in a row that is not visited.
    matrix : (moves, moves) array
    gradient : (moves,) array
    unvisited : mapping
        The entries of each parameter whose row the chain hardly ever draws from.
    degenerate : mapping
        For some parameters, the entries that too few observations bear on.
    """

    layout: Layout
    params: Params
    moves: Sequence[Move]
    matrix: Floats
    gradient: Floats
    unvisited: dict[str, Bools]
    degenerate: dict[str, Bools]

    @classmethod
    def at(
        cls, model: Model[Any], params: Params, data: Any, *, only: Collection[str] | None = None
    ) -> Self:
        """Compute it. The matrix may cover ``only`` some parameters, the others being held."""
        layout = model.layout(data)
        steps = model.em_steps(data)
        _, statistics = steps.e_step(params)
        degenerate = steps.degenerate(params, statistics)
        gradient = _scaled(steps.gradient(params, statistics), data.weight_scale)
        del statistics
        unvisited = {
            name: layout.supports[name].unvisited(name, params, gradient[name])
            for name in layout.continuous
        }
        names = layout.continuous if only is None else only
        moves = list(free_moves(layout, names, steps, params, gradient))
        basis = _basis(layout, moves)

        def slopes(at: Params) -> Floats:
            raise_if_cancelled()
            _, statistics = steps.e_step(at)
            return data.weight_scale * (basis @ _flatten(layout, steps.gradient(at, statistics)))

        def curvatures(move: Move) -> Floats:
            change = move.step * move.direction
            above = slopes(params | {move.name: params[move.name] + change})
            below = slopes(params | {move.name: params[move.name] - change})
            return (below - above) / (2 * move.step)

        matrix = np.reshape(list(parallel_map(curvatures, moves)), (len(moves), len(moves)))
        symmetric = (matrix + matrix.T) / 2
        slope = basis @ _flatten(layout, gradient)
        free = [
            i
            for i, (name, direction, _) in enumerate(moves)
            if not layout.supports[name].slides_to_limit(
                params[name], direction, slope[i], symmetric[i, i]
            )
        ]
        moves = [moves[i] for i in free]
        matrix = symmetric[np.ix_(free, free)]
        return cls(layout, params, moves, matrix, slope[free], unvisited, degenerate)

    @functools.cached_property
    def basis(self) -> Floats:
        """Give each move's effect on each scalar of the layout (moves, scalars)."""
        return _basis(self.layout, self.moves)

    @functools.cached_property
    def covariance(self) -> Floats:
        """Invert the matrix. Along a flat direction the variance is huge, but finite."""
        eigenvalues, vectors = self._spectrum
        return vectors / np.maximum(np.abs(eigenvalues), _LEAST_EIGENVALUE) @ vectors.T

    @property
    def is_saddle(self) -> bool:
        """Tell whether the likelihood curves upwards, by more than a ridge's error, anywhere."""
        eigenvalues, vectors = self._spectrum
        rise_over_range = -eigenvalues / (vectors**2).sum(axis=0)
        return bool(((eigenvalues < -_CLEARLY_NEGATIVE) & (rise_over_range > 1)).any())

    @property
    def distance(self) -> float:
        """Give the distance to the maximum in standard errors, by Newton's decrement."""
        determined = ~self._is_flat(np.eye(len(self.moves)))
        gradient = np.where(determined, self.gradient, 0.0)
        return float(np.sqrt(gradient @ self.covariance @ gradient))

    @functools.cached_property
    def undetermined(self) -> Bools:
        """Mark the scalars over whose whole range the likelihood is flat."""
        known = {
            name: rows | self.degenerate.get(name, False) for name, rows in self.unvisited.items()
        }
        return self._is_flat(self.basis) | _flatten(self.layout, known).astype(bool)

    def standard_errors(self, score_covariance: Floats | None = None) -> Floats:
        """Give each scalar's; the sandwich's, if the covariance of the score is given.

        It is zero for an entry that the model fixes. It is NaN for one that is undetermined or on
        a boundary, where the estimate is not normal.
        """
        covariance = self.covariance
        if score_covariance is not None:
            covariance = covariance @ score_covariance @ covariance
        errors = np.sqrt(_quadratic_forms(covariance, self.basis))
        on_boundary = self.layout.scalar_is_free() & ~self.basis.any(axis=0)
        return np.where(on_boundary | self.undetermined, np.nan, errors)

    def perturbations(self, rng: np.random.Generator) -> Iterator[tuple[Params, float]]:
        """Give parameters that fit as well, each with the share of the range that it has moved."""
        unvisited = {name: mask for name, mask in self.unvisited.items() if mask.any()}
        if unvisited:
            changed = dict(self.params)
            for name, mask in unvisited.items():
                drawn = cast("Probabilities", self.layout.supports[name]).draw(name, changed, rng)
                changed[name] = np.where(mask, drawn, self.params[name])
            yield changed, 1.0

        flat = self._is_flat(np.eye(len(self.moves)))
        if flat.any():
            eigenvalues, vectors = self._spectrum
            sizes = np.linalg.norm(vectors, axis=0)
            is_level = np.abs(eigenvalues) < np.maximum(sizes**2, 1 / _RIDGE)
            level = vectors[:, is_level] / sizes[is_level]
            weights = np.where(flat, level @ rng.normal(size=level.shape[1]), 0.0)
            steps = np.array([move.step for move in self.moves])
            length = 1 / max(np.max(np.abs(weights) / steps), 1.0)
            changed = dict(self.params)
            for move, weight in zip(self.moves, length * weights, strict=True):
                changed[move.name] = changed[move.name] + weight * move.direction
            yield changed, length

    @functools.cached_property
    def _scale(self) -> Floats:
        """Give each move's standard error if all others were known, but at most its range."""
        return 1 / np.sqrt(np.maximum(self.matrix.diagonal(), 1.0))

    @functools.cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """Decompose the matrix on that scale, and give the vectors in the moves' own units."""
        eigenvalues, vectors = np.linalg.eigh(self.matrix * np.outer(self._scale, self._scale))
        return eigenvalues, self._scale[:, None] * vectors

    def _is_flat(self, effects: Floats) -> Bools:
        """Judge linear functions of the moves, given as columns."""
        variances = _quadratic_forms(self.covariance, effects)
        squared_ranges = (effects**2).max(axis=0, initial=0.0)
        if_alone = self._scale**2 @ effects**2
        return (variances > squared_ranges) | (variances > _RIDGE * if_alone)


def score_covariance(information: Information, model: Model[Any], data: Any) -> Floats:
    """Sum the outer products of the cases' weighted scores, for the sandwich of survey weights."""
    params = information.params

    def scores(move: Move) -> Floats:
        change = move.step * move.direction
        above, below = (
            model.score_samples(params | {move.name: params[move.name] + sign * change}, data)
            for sign in (1, -1)
        )
        counted = data.weights > 0
        return (above.to_numpy()[counted] - below.to_numpy()[counted]) / (2 * move.step)

    weights = data.weight_scale * data.weights[data.weights > 0]
    weighted = (
        np.reshape([scores(move) for move in information.moves], (-1, len(weights))) * weights
    )
    return weighted @ weighted.T


def _scaled(arrays: Params, factor: float) -> Params:
    return {name: factor * values for name, values in arrays.items()}


def free_moves(
    layout: Layout, names: Collection[str], steps: EMSteps[Any], params: Params, gradient: Params
) -> Iterator[Move]:
    """Give the directions that the supports allow, less those that the M-step holds."""
    for name in names:
        held = np.isnan(gradient[name])
        for direction, step in layout.supports[name].directions(name, params, gradient[name]):
            if not direction[held].any():
                yield Move(name, steps.in_data_units(name, direction, params), step)


def _basis(layout: Layout, moves: Sequence[Move]) -> Floats:
    places = layout.scalar_slices()
    basis = np.zeros((len(moves), max(place.stop for place in places.values())))
    for row, move in zip(basis, moves, strict=True):
        row[places[move.name]] = move.direction.ravel()
    return basis


def _flatten(layout: Layout, arrays: dict[str, Any]) -> Floats:
    """Lay arrays end to end. An entry that a constraint holds counts as zero."""
    flat = np.concatenate([arrays[name] for name in layout.continuous], axis=None)
    return np.where(np.isnan(flat), 0.0, flat)


def _quadratic_forms(matrix: Floats, columns: Floats) -> Floats:
    return np.maximum((columns * (matrix @ columns)).sum(axis=0), 0.0)
