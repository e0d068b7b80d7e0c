"""The sets of values that observations may take."""

import enum

import numpy as np
from scipy import special

from seqzoo.arrays import Bools, Floats

# A full turn passes after rounding, as in 6.2832 or 6.3.
_FULL_TURN = 1.005 * 2 * np.pi


class Domain(enum.Enum):
    """What a family's observations are. The value says so in a message."""

    REAL = "real numbers"
    POSITIVE = "positive numbers"
    UNIT = "numbers between 0 and 1"
    COUNT = "whole numbers from 0 up"
    BINARY = "0 or 1"
    CATEGORY = "categories"
    CIRCLE = "angles in radians"

    @property
    def is_discrete(self) -> bool:
        """Tell whether values have probabilities, and not densities."""
        return self in (Domain.COUNT, Domain.BINARY, Domain.CATEGORY)

    @property
    def neutral(self) -> float:
        """Give the value that, as a lag, adds nothing to a linear predictor."""
        return {Domain.POSITIVE: 1.0, Domain.UNIT: 0.5}.get(self, 0.0)

    def contains(self, values: Floats) -> Bools:
        """Mark the values that belong."""
        match self:
            case Domain.POSITIVE:
                return values > 0
            case Domain.UNIT:
                return (values > 0) & (values < 1)
            case Domain.COUNT | Domain.CATEGORY:
                return (values >= 0) & (values == np.floor(values))
            case Domain.BINARY:
                return (values == 0) | (values == 1)
            case Domain.CIRCLE:
                return np.abs(values) <= _FULL_TURN
        return np.isfinite(values)

    def on_line(self, values: Floats) -> Floats:
        """Put values on the scale of a linear predictor. A zero outside the domain gives zero."""
        match self:
            case Domain.POSITIVE:
                return np.log(np.where(values == 0, 1.0, values))
            case Domain.UNIT:
                return special.logit(np.where(values == 0, 0.5, values))
            case Domain.COUNT:
                return np.log1p(values)
        return values

    def points(self, values: Floats, n_categories: int) -> Floats:
        """Give one column's values as points (T, coordinates) between which distances mean much."""
        if self is Domain.CIRCLE:
            return np.column_stack([np.cos(values), np.sin(values)])
        if self is Domain.CATEGORY:
            return (values[:, None] == np.arange(n_categories)) + 0 * values[:, None]
        return self.on_line(values)[:, None]
