"""The supports of numbers that lie between two limits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from seqzoo.arrays import Floats
from seqzoo.models.supports import (
    STEP,
    Direction,
    Params,
    Shape,
    Support,
    require,
    unit_change,
)

# An M-step leaves no probability below this, so that no data are ever impossible.
_LEAST_PROBABILITY = 1e-60
# A probability this near to zero or one has an expected count below 0.01 in 100,000 steps.
_ON_BOUNDARY = 1e-7


@dataclass(frozen=True)
class Interval(Support):
    """Numbers above ``lower`` and below ``upper``.

    Attributes
    ----------
    lower, upper : float
    inner : (float, float), optional
        The range that counts as the interior. By default it leaves out a thousandth at each end.
    includes_lower : bool
    has_kink : bool
        Whether the likelihood has a kink at zero, where a step then stops.
    """

    lower: float
    upper: float
    inner: tuple[float, float] | None = None
    includes_lower: bool = False
    has_kink: bool = False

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
        gap = 1e-3 * (self.upper - self.lower)
        return params[name].clip(*self.inner or (self.lower + gap, self.upper - gap))

    def nearest(self, values: Floats) -> Floats:
        gap = 1e-8 * (self.upper - self.lower)
        return values.clip(
            self.lower if self.includes_lower else self.lower + gap, self.upper - gap
        )

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        width = self.upper - self.lower
        for entry, value in np.ndenumerate(params[name]):
            room = min(value - self.lower, self.upper - value)
            if self.has_kink:
                room = min(room, 100 * abs(value))
            if room > 0:
                yield width * unit_change(gradient.shape, entry), STEP * room / width

    def wald_limit(self, values: Floats, margins: Floats) -> Floats:
        return add_on_logit_scale(values, margins, *self.limits)

    def slides_to_limit(
        self, values: Floats, direction: Floats, slope: float, curvature: float
    ) -> bool:
        share = (values.flat[direction.argmax()] - self.lower) / (self.upper - self.lower)
        room = share if slope < 0 else 1 - share
        return bool(abs(slope) > room * max(curvature, 1.0))

    def neutral(self, shape: Shape) -> Floats:
        return np.full(shape, (self.lower + self.upper) / 2)

    def moved(self, values: Floats, change: Floats) -> Floats:
        width = self.upper - self.lower
        logits = special.logit((values - self.lower) / width)
        moved = self.nearest(self.lower + width * special.expit(logits + change))
        if self.has_kink:
            moved = np.where(moved * values < 0, 0.0, moved)
        return np.where(change == 0, values, moved)

    def pull_back(self, values: Floats, gradient: Floats) -> Floats:
        return gradient * (values - self.lower) * (self.upper - values) / (self.upper - self.lower)


@dataclass(frozen=True)
class Probability(Interval):
    """The chance of one event, which may be zero or one."""

    lower: float = 0.0
    upper: float = 1.0

    def validate(self, name: str, params: Params) -> Floats:
        values = params[name]
        require(name, values, (values >= 0) & (values <= 1), "between 0 and 1")
        return values

    def nearest(self, values: Floats) -> Floats:
        return values.clip(_LEAST_PROBABILITY, 1 - 1e-15)

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        for direction, step in super().directions(name, params, gradient):
            if step > STEP * _ON_BOUNDARY:
                yield direction, step

    def coordinates(self, values: Floats) -> Floats:
        return np.arcsin(np.sqrt(values))

    def at_coordinates(self, coordinates: Floats) -> Floats:
        return self.nearest(np.sin(coordinates) ** 2)

    def coordinate_slope(self, coordinates: Floats) -> Floats:
        return np.sin(2 * coordinates)


def add_on_logit_scale(values: Floats, margins: Floats, lower: float, upper: float) -> Floats:
    """Add margins as the delta method carries them to the logit of a bounded value."""
    width = upper - lower
    shares = (values - lower) / width
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = special.expit(special.logit(shares) + margins / (width * shares * (1 - shares)))
    return np.where(margins == 0, values, lower + width * moved)
