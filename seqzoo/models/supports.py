"""The sets of values that parameters may take. Those of probabilities are in ``probabilities``.

A support gives a parameter's validation, its limits, its number of free values, a point a little
inside its boundary, and the directions in which an estimate can move. Its methods take all the
parameters, since one support may depend on another parameter.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqzoo.arrays import Bools, Floats
from seqzoo.data.angles import wrap

type Params = dict[str, Floats]
type Shape = tuple[int, ...]
#: A change by a parameter's whole range, and a share of it that suits a finite difference.
type Direction = tuple[Floats, float]

#: A finite difference goes this share of the way to a limit, or of a standard deviation.
STEP = 1e-4
# The range of an unbounded parameter, in standard deviations or on the scale of log odds. It
# takes a probability from 5e-5 to 1 - 5e-5.
_WIDE = 20.0


class Support:
    """The base of all supports. By itself, it allows any finite numbers."""

    @property
    def limits(self) -> tuple[float, float]:
        """Give the least and the greatest value of an entry."""
        return -np.inf, np.inf

    @property
    def is_bounded(self) -> bool:
        """Tell whether it has limits."""
        return self.limits != (-np.inf, np.inf)

    def validate(self, name: str, params: Params) -> Floats:
        """Give a user's value with any rounding mended, or raise ``ValueError``."""
        return params[name]

    def interior(self, name: str, params: Params) -> Floats:
        """Move a value a little off the boundary, where neither EM nor NUTS can start."""
        return params[name]

    def count_free(self, shape: Shape) -> int:
        """Count the values that can vary independently."""
        return int(self.is_free(shape).sum())

    def is_free(self, shape: Shape) -> Bools:
        """Mark the entries that the model does not fix."""
        return np.ones(shape, bool)

    def nearest(self, values: Floats) -> Floats:
        """Bring values within the limits."""
        return values

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        """Give a basis of the moves that an estimate can make either way, in standard units."""
        for entry in np.argwhere(self.is_free(gradient.shape)):
            yield _WIDE * _unit(gradient.shape, entry), STEP / _WIDE

    def slides_to_limit(
        self, values: Floats, direction: Floats, slope: float, curvature: float
    ) -> bool:
        """Tell whether Newton's step along one of those directions leaves the support."""
        return False

    def unvisited(self, name: str, params: Params, gradient: Floats) -> Bools:
        """Mark the free probabilities of rows from which the data hardly ever draw."""
        return np.zeros(gradient.shape, bool)

    def wald_limit(self, values: Floats, margins: Floats) -> Floats:
        """Add margins on a scale without limits, so that an interval stays in the support."""
        return values + margins

    def unwrap(self, values: Floats, reference: Floats) -> Floats:
        """Among the equivalent ways to write a value, give the one nearest to ``reference``."""
        return values


@dataclass(frozen=True, eq=False)
class Real(Support):
    """Any numbers. Entries outside the mask ``used`` play no part in the model."""

    used: Bools | None = None

    def is_free(self, shape: Shape) -> Bools:
        return np.broadcast_to(True if self.used is None else self.used, shape)


class Circle(Support):
    """Angles in radians."""

    def unwrap(self, values: Floats, reference: Floats) -> Floats:
        return reference + wrap(values - reference)

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        for entry in np.ndindex(gradient.shape):
            yield np.pi * _unit(gradient.shape, entry), STEP / _WIDE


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

    def nearest(self, values: Floats) -> Floats:
        gap = 1e-8 * (self.upper - self.lower)
        return values.clip(
            self.lower if self.includes_lower else self.lower + gap, self.upper - gap
        )

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        width = self.upper - self.lower
        for entry, value in np.ndenumerate(params[name]):
            # No step crosses zero, where a likelihood may have a kink.
            room = min(value - self.lower, self.upper - value, 100 * abs(value))
            if room > 0:
                yield width * _unit(gradient.shape, entry), STEP * room / width

    def wald_limit(self, values: Floats, margins: Floats) -> Floats:
        return add_on_logit_scale(values, margins, *self.limits)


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

    def is_free(self, shape: Shape) -> Bools:
        return np.broadcast_to(np.arange(shape[-1]) > 0, shape)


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

    def is_free(self, shape: Shape) -> Bools:
        return np.broadcast_to(np.eye(shape[-1], dtype=bool) if self.diagonal else True, shape)

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        """Change one entry of the matrix as it would be if the state's rows were whitened."""
        roots = np.linalg.cholesky(params[name])
        for k, i, j in np.argwhere(np.tril(self.is_free(gradient.shape))):
            product = np.outer(roots[k, :, i], roots[k, :, j])
            direction = np.zeros(gradient.shape)
            direction[k] = _WIDE * (product + product.T) / 2
            yield direction, STEP / _WIDE

    def wald_limit(self, values: Floats, margins: Floats) -> Floats:
        on_diagonal = np.eye(values.shape[-1], dtype=bool)
        variances = np.where(on_diagonal, values, 1.0)
        on_log_scale = variances * np.exp(np.where(on_diagonal, margins, 0.0) / variances)
        return np.where(on_diagonal, on_log_scale, values + margins)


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


def _unit(shape: Shape, entry: Iterable[int]) -> Floats:
    unit = np.zeros(shape)
    unit[tuple(entry)] = 1.0
    return unit


def add_on_logit_scale(values: Floats, margins: Floats, lower: float, upper: float) -> Floats:
    """Add margins as the delta method carries them to the logit of a bounded value."""
    width = upper - lower
    shares = (values - lower) / width
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = special.expit(special.logit(shares) + margins / (width * shares * (1 - shares)))
    return np.where(margins == 0, values, lower + width * moved)


def require(name: str, values: Floats, valid: np.ndarray, what: str) -> None:
    """Name the first entry of a parameter that is not ``valid``."""
    if not valid.all():
        entry = np.argwhere(~valid)[0].tolist()
        raise ValueError(
            f"Parameter {name!r} must be {what}, but {name}{entry} is {values[tuple(entry)]}."
        )
