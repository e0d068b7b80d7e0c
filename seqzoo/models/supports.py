"""The sets of values that parameters may take.

A support gives a parameter's validation, its limits, its number of free values, a point a little
inside its boundary, and the directions in which an estimate can move. Its methods take all the
parameters, since one support may depend on another parameter.

There are more in ``intervals``, ``probabilities``, ``covariances`` and ``coefficients``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.data.steps import wrap

type Params = dict[str, Floats]
type Shape = tuple[int, ...]
#: A change by a parameter's whole range, and a share of it that suits a finite difference.
type Direction = tuple[Floats, float]

#: A finite difference goes this share of the way to a limit, or of a standard deviation.
STEP = 1e-4
# The range of an unbounded parameter, in standard deviations or on the scale of log odds. It
# takes a probability from 5e-5 to 1 - 5e-5.
WIDE = 20.0


class Support:
    """The base of all supports. By itself, it allows any finite numbers."""

    #: Whether each entry can move by itself, as ``moved`` moves it. If not, there is ``ascent``.
    is_elementwise: ClassVar[bool] = True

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

    def ties(self, shape: Shape) -> Bools:
        """Mark the entries that all states share."""
        return np.zeros(shape, bool)

    def nearest(self, values: Floats) -> Floats:
        """Bring values within the limits."""
        return values

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        """Give a basis of the moves that an estimate can make either way, in standard units."""
        for entry in np.argwhere(self.is_free(gradient.shape)):
            yield WIDE * unit_change(gradient.shape, entry), STEP / WIDE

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

    def neutral(self, shape: Shape) -> Floats:
        """Give a value from which to start when nothing is known."""
        return np.zeros(shape)

    # Held entries

    def hold(self, values: Floats, fixed: Floats) -> Floats:
        """Put in the entries of ``fixed`` that are not NaN."""
        return np.where(np.isnan(fixed), values, fixed)

    def count_held(self, held: Bools) -> int:
        """Count the free values that are lost when some entries are held."""
        return int((self.is_free(held.shape) & held).sum())

    def read_fixed(self, name: str, fixed: Floats) -> Floats:
        """Check the entries to be held, and add any that they leave no choice."""
        self.validate(name, {name: self.hold(self.neutral(fixed.shape), fixed)})
        return fixed

    # Steps of a numerical M-step

    def moved(self, values: Floats, change: Floats) -> Floats:
        """Add a change on a scale that has no limits, and on which one is a large step."""
        return values + change

    def pull_back(self, values: Floats, gradient: Floats) -> Floats:
        """Turn a gradient in the values into that in such a change."""
        return gradient

    def ascent(self, values: Floats, gradient: Floats, weights: Floats) -> Floats:
        """Give a better value, from the gradient of a likelihood with some weight in each state."""
        raise NotImplementedError

    # The coordinates of accelerated EM, in which a maximum on a boundary is an ordinary one

    def coordinates(self, values: Floats) -> Floats:
        """Give the coordinates of values."""
        return values

    def at_coordinates(self, coordinates: Floats) -> Floats:
        """Give the nearest values in the support."""
        return self.nearest(coordinates)

    def coordinate_slope(self, coordinates: Floats) -> Floats | float:
        """Give the derivative of the values in their coordinates."""
        return 1.0


@dataclass(frozen=True, eq=False)
class Real(Support):
    """Any numbers, which vary by about ``unit``. Entries outside the mask ``used`` play no part."""

    used: Bools | None = None
    unit: Floats | float = 1.0

    def is_free(self, shape: Shape) -> Bools:
        return np.broadcast_to(True if self.used is None else self.used, shape)

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        for direction, step in super().directions(name, params, gradient):
            yield self.unit * direction, step

    def moved(self, values: Floats, change: Floats) -> Floats:
        return values + self.unit * change

    def pull_back(self, values: Floats, gradient: Floats) -> Floats:
        return self.unit * gradient


@dataclass(frozen=True, eq=False)
class Positive(Support):
    """Numbers above zero. Entries outside the mask ``used`` play no part in the model."""

    used: Bools | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def is_free(self, shape: Shape) -> Bools:
        return np.broadcast_to(True if self.used is None else self.used, shape)

    def validate(self, name: str, params: Params) -> Floats:
        require(name, params[name], params[name] > 0, "positive")
        return params[name]

    def nearest(self, values: Floats) -> Floats:
        return values.clip(1e-150, 1e150)

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        for direction, step in super().directions(name, params, gradient):
            yield params[name] * direction, step

    def wald_limit(self, values: Floats, margins: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return values * np.exp(margins / values)

    def neutral(self, shape: Shape) -> Floats:
        return np.ones(shape)

    def moved(self, values: Floats, change: Floats) -> Floats:
        return self.nearest(values * np.exp(change))

    def pull_back(self, values: Floats, gradient: Floats) -> Floats:
        return values * gradient

    def coordinates(self, values: Floats) -> Floats:
        return np.log(values)

    def at_coordinates(self, coordinates: Floats) -> Floats:
        return self.nearest(np.exp(coordinates.clip(max=700)))

    def coordinate_slope(self, coordinates: Floats) -> Floats:
        return np.exp(coordinates)


class Circle(Support):
    """Angles in radians."""

    def unwrap(self, values: Floats, reference: Floats) -> Floats:
        return reference + wrap(values - reference)

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        for entry in np.ndindex(gradient.shape):
            yield np.pi * unit_change(gradient.shape, entry), STEP / WIDE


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


def unit_change(shape: Shape, entry: Iterable[int]) -> Floats:
    """Give zeros, but for a one at ``entry``."""
    unit = np.zeros(shape)
    unit[tuple(entry)] = 1.0
    return unit


def require(name: str, values: Floats, valid: np.ndarray, what: str) -> None:
    """Name the first entry of a parameter that is not ``valid``."""
    if not valid.all():
        entry = np.argwhere(~valid)[0].tolist()
        raise ValueError(
            f"Parameter {name!r} must be {what}, but {name}{entry or ''} is {values[tuple(entry)]}."
        )
