"""Rows of probabilities: their supports, and how they are checked and normalised."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.models.intervals import add_on_logit_scale
from seqzoo.models.supports import STEP, Direction, Params, Shape, Support, require

# Probabilities copied from a table with three decimals may miss one by this much.
_ROUNDING = 5e-3
# A probability with a lower expected count than this is on its boundary.
_NO_COUNT = 1e-3
# If a row's expected count is n, any other row costs at most -log(1 - n) of log-likelihood. Below
# this count that is under a half, so every row is within one standard error of the estimate.
_NO_VISIT = 1 - math.exp(-0.5)


class Probabilities(Support, ABC):
    """Probabilities that fall into rows, each of which sums to one."""

    is_elementwise: ClassVar[bool] = False

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    @abstractmethod
    def rows(self, name: str, params: Params) -> Ints:
        """Give the row of each entry, in C order."""

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        """Trade each entry that is off its boundary against the largest of its row."""
        values = params[name].ravel()
        rows = self.rows(name, params)
        inside = (params[name] * gradient > _NO_COUNT) & ~self.unvisited(name, params, gradient)
        for row in np.unique(rows[inside.ravel()]):
            entries = np.flatnonzero(inside.ravel() & (rows == row))
            largest = entries[values[entries].argmax()]
            for entry in entries[entries != largest]:
                direction = np.zeros(gradient.shape)
                direction.flat[[entry, largest]] = 1.0, -1.0
                yield direction, STEP * values[entry]

    def slides_to_limit(
        self, values: Floats, direction: Floats, slope: float, curvature: float
    ) -> bool:
        """EM nears zero only geometrically, so a probability may be there in all but name."""
        return bool(-slope > values.flat[direction.argmax()] * max(curvature, 1.0))

    def unvisited(self, name: str, params: Params, gradient: Floats) -> Bools:
        rows = self.rows(name, params)
        visits = np.bincount(rows, (params[name] * gradient).ravel())[rows]
        free = self.is_free(gradient.shape).ravel()
        has_choice = np.bincount(rows, free)[rows] > 1
        return ((visits < _NO_VISIT) & free & has_choice).reshape(gradient.shape)

    def draw(self, name: str, params: Params, rng: np.random.Generator) -> Floats:
        """Draw the free entries of every row from a flat Dirichlet distribution."""
        shape = params[name].shape
        rows = self.rows(name, params)
        gammas = np.where(self.is_free(shape), rng.exponential(size=shape), params[name]).ravel()
        return (gammas / np.bincount(rows, gammas)[rows]).reshape(shape)

    def wald_limit(self, values: Floats, margins: Floats) -> Floats:
        return add_on_logit_scale(values, margins, *self.limits)


@dataclass(frozen=True, eq=False)
class Simplex(Probabilities):
    """Probabilities that sum to one along the last axis.

    Attributes
    ----------
    margin : float
        The share of each row that ``interior`` spreads evenly.
    allowed : mask, optional
        The entries that may be positive. The others are structural zeros.
    zeros : str
        How a message says where those are.
    observed : mask, optional
        The outcomes that occur in the data. The others are estimated as zero, and are not counted.
    """

    margin: float = 0.01
    allowed: Bools | None = None
    zeros: str = "where it is not allowed"
    observed: Bools | None = None

    def rows(self, name: str, params: Params) -> Ints:
        return np.arange(params[name].size) // params[name].shape[-1]

    def validate(self, name: str, params: Params) -> Floats:
        values = params[name]
        if self.allowed is not None:
            require(name, values, self.allowed | (values == 0), f"zero {self.zeros}")
        return probability_rows(name, values)

    def interior(self, name: str, params: Params) -> Floats:
        values = params[name]
        if self.allowed is None:
            return (1 - self.margin) * values + self.margin / values.shape[-1]
        return (1 - self.margin) * values + self.margin * uniform_rows(self.allowed)

    def count_free(self, shape: Shape) -> int:
        free = np.ones(shape, bool)
        for mask in (self.allowed, self.observed):
            if mask is not None:
                free &= mask
        return int(np.maximum(free.sum(axis=-1) - 1, 0).sum())

    def is_free(self, shape: Shape) -> Bools:
        allowed = np.broadcast_to(True if self.allowed is None else self.allowed, shape)
        return allowed & (allowed.sum(axis=-1, keepdims=True) > 1)

    def neutral(self, shape: Shape) -> Floats:
        return uniform_rows(np.broadcast_to(True if self.allowed is None else self.allowed, shape))

    def hold(self, values: Floats, fixed: Floats) -> Floats:
        """Also scale the other entries, to share what is left of their row."""
        free = np.isnan(fixed)
        rest = (1 - np.nansum(fixed, axis=-1, keepdims=True)).clip(min=0)
        evenly = normalised(free * self.neutral(values.shape), np.zeros(values.shape))
        return np.where(free, rest * normalised(free * values, evenly), fixed)

    def read_fixed(self, name: str, fixed: Floats) -> Floats:
        filled = self.validate(name, {name: self.hold(self.neutral(fixed.shape), fixed)})
        return np.where(np.isnan(fixed) & (filled > 1e-12), np.nan, filled * (filled > 1e-12))

    def count_held(self, held: Bools) -> int:
        remaining = replace(self, allowed=self.is_free(held.shape) & ~held)
        return self.count_free(held.shape) - remaining.count_free(held.shape)

    def ascent(self, values: Floats, gradient: Floats, weights: Floats) -> Floats:
        """Take EM's step, since a probability times its gradient is an expected count."""
        shifted = gradient - gradient.min(axis=-1, keepdims=True).clip(max=0)
        return np.where(values > 0, normalised(values * shifted, values).clip(min=1e-60), 0.0)


@dataclass(frozen=True)
class GroupedSimplex(Probabilities):
    """Probabilities that sum to one within each cluster of the parameter named ``groups``."""

    margin: float
    groups: str
    n_groups: int

    def rows(self, name: str, params: Params) -> Ints:
        return params[self.groups].astype(np.int64)

    def validate(self, name: str, params: Params) -> Floats:
        values = params[name]
        groups = self.rows(name, params)
        sums = np.bincount(groups, values)[groups]
        valid = (values >= 0) & (np.abs(sums - 1) < _ROUNDING)
        require(name, values, valid, "probabilities that sum to 1 in each cluster")
        return values / sums

    def interior(self, name: str, params: Params) -> Floats:
        groups = self.rows(name, params)
        return (1 - self.margin) * params[name] + self.margin / np.bincount(groups)[groups]

    def count_free(self, shape: Shape) -> int:
        return math.prod(shape) - self.n_groups


def probability_rows(name: str, values: Floats) -> Floats:
    """Check that the last axis holds probabilities, and mend the rounding of their sum."""
    require(name, values, values >= 0, "non-negative")
    sums = values.sum(axis=-1, keepdims=True)
    wrong = np.abs(sums - 1) > _ROUNDING
    if wrong.any():
        row = np.argwhere(wrong)[0].tolist()
        where = f"{name}{row[:-1]}" if values.ndim > 1 else "it"
        raise ValueError(
            f"Parameter {name!r} must hold probabilities that sum to 1, but {where} sums to "
            f"{sums[tuple(row)]:.6g}."
        )
    return np.where(np.abs(sums - 1) > 1e-12, values / sums, values)


def uniform_rows(allowed: Bools) -> Floats:
    """Give rows in which every allowed entry is equally likely."""
    return allowed / allowed.sum(axis=-1, keepdims=True)


def normalised(counts: Floats, fallback: Floats) -> Floats:
    """Turn rows of expected counts into probabilities. A row with no weight takes ``fallback``."""
    sums = counts.sum(axis=-1, keepdims=True)
    return np.divide(counts, sums, out=fallback.copy(), where=sums > 1e-300)
