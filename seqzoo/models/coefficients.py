"""The support of regression coefficients, whose steps do not depend on the covariates' units."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.models.regression import SEPARATED, robust_basis, standardising_basis
from seqzoo.models.supports import (
    STEP,
    WIDE,
    Direction,
    Params,
    Shape,
    Support,
    require,
    unit_change,
)

# As standardised log odds, this is about eight of the default priors' deviations.
_STEEPEST_START = 20.0


@dataclass(frozen=True, eq=False)
class Coefficients(Support):
    """Coefficients with the states on their first axis and the terms on their last.

    Attributes
    ----------
    matrix : (rows, terms) array
        The regressors, at the rows that are used.
    has_intercept : bool
        Whether term 0 is an intercept that can take up a shift of any other term.
    unit : array or float
        A typical change in the linear predictor.
    used : mask, optional
        The entries that play a part. The others are zero.
    tied : (terms,) mask, optional
        The terms whose coefficient is the same in all states.
    are_odds : bool
        Whether they are like log odds, so that a covariate can separate the outcomes.
    scales : mapping
        The unit of any term that is not a column of ``matrix``.
    """

    matrix: Floats
    has_intercept: bool = True
    unit: Floats | float = 1.0
    used: Bools | None = None
    tied: Bools | None = None
    are_odds: bool = False
    scales: Mapping[int, float] = field(default_factory=dict)

    @functools.cached_property
    def basis(self) -> Floats:
        """Give ``B``, for which standardised coefficients times ``B`` are the reported ones."""
        return self._adapted(standardising_basis(self.matrix))

    @functools.cached_property
    def inverse(self) -> Floats:
        """Give the inverse of that."""
        return np.linalg.inv(self.basis)

    @functools.cached_property
    def robust_basis(self) -> Floats:
        """Give the same in units that no outlier changes."""
        return self._adapted(robust_basis(self.matrix))

    def _adapted(self, basis: Floats) -> Floats:
        if not self.has_intercept:
            sizes = np.sqrt((self.matrix**2).sum(axis=0) / max(len(self.matrix), 1))
            basis = np.diag(1 / np.where(sizes > 0, sizes, 1.0))
        for term, scale in self.scales.items():
            basis[term, term] = 1 / scale
        return basis

    def ties(self, shape: Shape) -> Bools:
        return np.broadcast_to(False if self.tied is None else self.tied, shape)

    def is_free(self, shape: Shape) -> Bools:
        return np.broadcast_to(True if self.used is None else self.used, shape)

    def count_free(self, shape: Shape) -> int:
        return int(self._is_distinct(shape).sum())

    def count_held(self, held: Bools) -> int:
        return int((self._is_distinct(held.shape) & held).sum())

    def read_fixed(self, name: str, fixed: Floats) -> Floats:
        if (self.ties(fixed.shape) & (np.isnan(fixed) != np.isnan(fixed[:1]))).any():
            raise ValueError(
                f"fixed: a shared term of {name!r} must be held in every state or none."
            )
        unused = ~self.is_free(fixed.shape)
        require(name, fixed, ~unused | (np.nan_to_num(fixed) == 0), "zero where it plays no part")
        return super().read_fixed(name, fixed)

    def validate(self, name: str, params: Params) -> Floats:
        values = params[name]
        same = ~self.ties(values.shape) | np.isclose(values, values[:1], rtol=1e-8, atol=0)
        require(name, values, same, "the same in all states for a shared term")
        return values

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        for entry in np.argwhere(self._is_distinct(gradient.shape)):
            change = unit_change(gradient.shape, entry)
            change = np.where(self.ties(change.shape), change[:1], change)
            yield WIDE * self.unit * (change @ self.robust_basis), STEP / WIDE

    def moved(self, values: Floats, change: Floats) -> Floats:
        return values + self.unit * (change @ self.basis)

    def pull_back(self, values: Floats, gradient: Floats) -> Floats:
        return self.unit * (gradient @ self.basis.T)

    def robust_slopes(self, values: Floats) -> Floats:
        """Give the size of each coefficient in robust units; zero for an intercept."""
        slopes = np.abs(values @ np.linalg.inv(self.robust_basis))
        slopes[..., : int(self.has_intercept)] = 0.0
        return slopes

    def separated(self, values: Floats) -> Bools:
        """Mark the states in which a covariate makes the outcome all but certain."""
        steep = self.are_odds & (self.robust_slopes(values) > SEPARATED)
        return steep.reshape(len(values), -1).any(axis=1)

    def tamed(self, values: Floats) -> Floats:
        """Shrink separated log odds, from which NUTS could not come back in its tuning."""
        if not self.are_odds:
            return values
        largest = np.abs(values @ self.inverse).max(axis=-1, keepdims=True)
        excess = np.maximum(largest / _STEEPEST_START, 1)
        return values / (excess if self.tied is None else excess.max(axis=0))

    def _is_distinct(self, shape: Shape) -> Bools:
        repeated = self.ties(shape).copy()
        repeated[0] = False
        return self.is_free(shape) & ~repeated
