"""The distribution of one column that a fit implies, over the steps at which it was seen."""

import functools
from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.models.hmm.channel import ZERO_MASS
from seqzoo.models.parameters import Params
from seqzoo.plots.columns import Column

# Under a regression, a state's density is averaged over at most about this many steps.
_MAX_STEPS = 4000


@dataclass(frozen=True, eq=False)
class Marginal:
    """Each state's part of a column's distribution. The parts add up to a distribution.

    State ``k`` has the mean, over the steps ``t``, of ``P(state k at t | data) f_k(y | x_t)``.

    Attributes
    ----------
    column : Column
    params : mapping
    probabilities : (T, K) array
        The smoothed ones, with the series end to end.
    """

    column: Column
    params: Params
    probabilities: Floats

    @functools.cached_property
    def is_seen(self) -> Bools:
        """Mark the steps at which the column enters the likelihood."""
        return self.column.channel.is_used & ~np.isnan(self.column.values)

    @property
    def values(self) -> Floats:
        """Give the column at those steps."""
        return self.column.values[self.is_seen]

    @property
    def weights(self) -> Floats:
        """Give the probabilities of the states there."""
        return self.probabilities[self.is_seen]

    def density(self, points: Floats) -> Floats:
        """Give the density or mass (K, points) that comes from the family, and not zero_mass."""
        channel = self.column.channel
        shares = self.weights.mean(axis=0)[:, None]
        if not channel.emission.has_regression:
            by_state = self._family_density(points, channel.natural(self._own, ()))
        else:
            rows, weights = self._representative_steps
            natural = channel.natural(self._own, channel.inputs_at(rows))
            at_points = [
                np.vecdot(weights, self._family_density(np.full(len(rows), point), natural))
                for point in points
            ]
            by_state = np.transpose(at_points)
        return shares * (1 - self._zero_mass[:, None]) * by_state

    def mass(self, points: Floats) -> Floats:
        """Give the probability (K, points) of exactly each value."""
        extra = np.outer(self.weights.mean(axis=0) * self._zero_mass, points == 0)
        return extra + self.density(points) if self.column.domain.is_discrete else extra

    @functools.cached_property
    def _own(self) -> Params:
        return self.column.channel.own(self.params, self.probabilities.shape[1])

    @property
    def _zero_mass(self) -> Floats:
        return self._own.get(ZERO_MASS, np.zeros(self.probabilities.shape[1]))

    def _family_density(self, points: Floats, natural: Params) -> Floats:
        channel = self.column.channel
        values = np.array(points, float)
        if channel.emission.axis is not None:  # A family sums out the columns that are missing.
            values = np.full((len(points), len(channel.columns)), np.nan)
            values[:, self.column.position] = points
        with np.errstate(all="ignore"):
            return np.exp(channel.emission.log_density(values, natural))

    @functools.cached_property
    def _representative_steps(self) -> tuple[Ints, Floats]:
        """Give steps, and weights (K, steps) that sum to one. Many are sampled systematically."""
        rows = np.flatnonzero(self.is_seen)
        weights = self.weights.T + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        if len(rows) <= _MAX_STEPS:
            return rows, weights
        weights = np.diff(np.round(weights.cumsum(axis=1) * _MAX_STEPS), prepend=0) / _MAX_STEPS
        is_kept = weights.any(axis=0)
        return rows[is_kept], weights[:, is_kept]
