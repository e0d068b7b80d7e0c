"""The sets of values that parameters may take.

A support gives a parameter's validation, its limits, its number of free values, and a point a
little inside its boundary. Its methods take all the parameters, since one support may depend on
another parameter.
"""

import math
from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.data.angles import wrap

type Params = dict[str, Floats]
type Shape = tuple[int, ...]

# Probabilities copied from a table with three decimals may miss one by this much.
_ROUNDING = 5e-3


class Support:
    """The base of all supports. By itself, it allows any finite numbers."""

    @property
    def limits(self) -> tuple[float, float]:
        """Give the least and the greatest value of an entry."""
        return -np.inf, np.inf

    def validate(self, name: str, params: Params) -> Floats:
        """Give a user's value with any rounding mended, or raise ``ValueError``."""
        return params[name]

    def interior(self, name: str, params: Params) -> Floats:
        """Move a value a little off the boundary, where neither EM nor NUTS can start."""
        return params[name]

    def count_free(self, shape: Shape) -> int:
        """Count the values that can vary independently."""
        return math.prod(shape)

    def unwrap(self, values: Floats, reference: Floats) -> Floats:
        """Among the equivalent ways to write a value, give the one nearest to ``reference``."""
        return values


@dataclass(frozen=True, eq=False)
class Real(Support):
    """Any numbers. Entries outside the mask ``used`` play no part in the model."""

    used: Bools | None = None

    def count_free(self, shape: Shape) -> int:
        if self.used is None:
            return math.prod(shape)
        return int(np.broadcast_to(self.used, shape).sum())


class Circle(Support):
    """Angles in radians."""

    def unwrap(self, values: Floats, reference: Floats) -> Floats:
        return reference + wrap(values - reference)


@dataclass(frozen=True)
class Interval(Support):
    """Numbers above ``lower`` and below ``upper``, whose interior is the range ``inner``."""

    lower: float
    upper: float
    inner: tuple[float, float]
    includes_lower: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    def validate(self, name: str, params: Params) -> Floats:
        values = params[name]
        if self.includes_lower:
            above, wording = values >= self.lower, f"at least {self.lower:g}"
        else:
            above, wording = values > self.lower, f"above {self.lower:g}"
        require(name, values, above & (values < self.upper), f"{wording} and below {self.upper:g}")
        return values

    def interior(self, name: str, params: Params) -> Floats:
        return params[name].clip(*self.inner)


@dataclass(frozen=True, eq=False)
class Simplex(Support):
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

    margin: float
    allowed: Bools | None = None
    zeros: str = "where it is not allowed"
    observed: Bools | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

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


@dataclass(frozen=True)
class GroupedSimplex(Support):
    """Probabilities that sum to one within each cluster of the parameter named ``groups``."""

    margin: float
    groups: str
    n_groups: int

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, 1.0

    def validate(self, name: str, params: Params) -> Floats:
        values = params[name]
        groups = params[self.groups].astype(np.int64)
        sums = np.bincount(groups, values)[groups]
        valid = (values >= 0) & (np.abs(sums - 1) < _ROUNDING)
        require(name, values, valid, "probabilities that sum to 1 in each cluster")
        return values / sums

    def interior(self, name: str, params: Params) -> Floats:
        groups = params[self.groups].astype(np.int64)
        return (1 - self.margin) * params[name] + self.margin / np.bincount(groups)[groups]

    def count_free(self, shape: Shape) -> int:
        return math.prod(shape) - self.n_groups


@dataclass(frozen=True)
class LogOdds(Support):
    """Coefficients (terms, classes) against the first class, whose own are zero.

    ``interior`` shrinks them by the share ``margin``, towards even odds.
    """

    margin: float

    def validate(self, name: str, params: Params) -> Floats:
        first = params[name][:, :1]
        require(name, first, first == 0, "zero in its first column")
        return params[name]

    def interior(self, name: str, params: Params) -> Floats:
        return (1 - self.margin) * params[name]

    def count_free(self, shape: Shape) -> int:
        n_terms, n_classes = shape
        return n_terms * (n_classes - 1)


@dataclass(frozen=True)
class Covariance(Support):
    """A stack of positive definite matrices."""

    diagonal: bool = False

    def validate(self, name: str, params: Params) -> Floats:
        matrices = params[name]
        variances = matrices.diagonal(axis1=1, axis2=2)
        require(name, variances, variances > 0, "positive on its diagonal")
        scale = np.sqrt(variances[:, :, None] * variances[:, None, :])
        require(name, matrices, np.abs(matrices - matrices.mT) < 1e-8 * scale, "symmetric")
        if self.diagonal:
            on_diagonal = np.eye(variances.shape[1], dtype=bool)
            require(name, matrices, (matrices == 0) | on_diagonal, "diagonal")
            return matrices
        for k, matrix in enumerate(matrices):
            try:
                np.linalg.cholesky(matrix)
            except np.linalg.LinAlgError:
                raise ValueError(f"{name}[{k}] is not positive definite.") from None
        return matrices

    def count_free(self, shape: Shape) -> int:
        n_matrices, size, _ = shape
        return n_matrices * (size if self.diagonal else size * (size + 1) // 2)


@dataclass(frozen=True)
class Labels(Support):
    """A cluster for each item, with none left empty. Labels have no mean and no interval."""

    n_clusters: int

    def validate(self, name: str, params: Params) -> Floats:
        values = params[name]
        known = np.isin(values, range(self.n_clusters))
        require(name, values, known, f"from 0 to {self.n_clusters - 1}")
        labels: np.ndarray = values.astype(np.int64)
        sizes = np.bincount(labels, minlength=self.n_clusters)
        if not sizes.all():
            raise ValueError(f"Parameter {name!r} leaves cluster {sizes.argmin()} empty.")
        return labels

    def count_free(self, shape: Shape) -> int:
        """Count nothing: the BIC takes a partition as given."""
        return 0


def require(name: str, values: Floats, valid: np.ndarray, what: str) -> None:
    """Name the first entry of a parameter that is not ``valid``."""
    if not valid.all():
        entry = np.argwhere(~valid)[0].tolist()
        raise ValueError(
            f"Parameter {name!r} must be {what}, but {name}{entry} is {values[tuple(entry)]}."
        )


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
