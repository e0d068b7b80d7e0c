"""Summaries of sequences that predictive checks compare between the data and its replicates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences, shapes
from seqzoo.models.predictive import Quantity

_N_POINTS = 14
_N_PERIODS = 16
_LONGEST_LAG = 200


def log_grid(last: int) -> Ints:
    """Give a few whole numbers from 1 to ``last``, closer together at the start."""
    return np.unique(np.geomspace(1, max(last, 1), _N_POINTS).round()).astype(np.int64)


def lags_for(longest: int) -> Ints:
    """Give the lags worth checking in series of up to some length."""
    return log_grid(min(longest // 2, _LONGEST_LAG))


def shares(counts: Floats, axis: int | None = -1) -> Floats:
    """Divide by the sum, leaving zeros where it is zero."""
    return counts / np.maximum(counts.sum(axis=axis, keepdims=True), 1e-300)


@dataclass(frozen=True)
class LabelSeries:
    """Labels in series that lie end to end, with each step's position and weight; -1 is missing."""

    codes: Ints
    positions: Ints
    weights: Floats
    noun: str
    names: Sequence[Any]

    @classmethod
    def of(cls, data: Sequences, codes: Ints, noun: str, names: Sequence[Any]) -> Self:
        """Take a label for each cell of some sequences, except where they are missing."""
        steps = shapes.positions_within(data.lengths)
        weights = data.weights.repeat(data.lengths)
        return cls(np.where(data.codes < 0, -1, codes), steps, weights, noun, names)

    def spells(self) -> tuple[Ints, Ints, Floats]:
        """Give the label, length and weight of each run of one label."""
        starts = np.flatnonzero((np.diff(self.codes, prepend=-2) != 0) | (self.positions == 0))
        lengths = np.diff(starts, append=len(self.codes))
        seen = self.codes[starts] >= 0
        return self.codes[starts[seen]], lengths[seen], self.weights[starts[seen]]

    def spell_grid(self) -> Ints:
        """Give the lengths at which to compare spells."""
        return log_grid(int(self.spells()[1].max(initial=1)))

    def dwell_times(self, grid: Ints) -> Quantity:
        """Give the share of each label's spells that are longer than each length."""
        labels, lengths, weights = self.spells()
        counts = self._table(labels, np.searchsorted(grid, lengths), weights, len(grid) + 1)
        at_least = np.flip(np.flip(shares(counts), axis=1).cumsum(axis=1), axis=1)
        longer = at_least[:, 1:]
        return Quantity(longer, {self.noun: self.names, "length": grid.tolist()}, curve=True)

    def frequencies(self, longest: int) -> Quantity:
        """Give each label's share in successive periods, which are named by their first step."""
        width = math.ceil(longest / _N_PERIODS)
        seen = self.codes >= 0
        periods = range(0, longest, width)
        period = self.positions[seen] // width
        counts = self._table(self.codes[seen], period, self.weights[seen], len(periods))
        return Quantity(
            shares(counts, axis=0), {self.noun: self.names, "step": periods}, curve=True
        )

    def transitions(self) -> Quantity:
        """Count the pairs of adjacent labels."""
        counts = self._table(*self._pairs(1), len(self.names))
        return Quantity(counts, {"from": self.names, "to": self.names})

    def autocorrelation(self, lags: Ints) -> Quantity:
        """Give Cohen's kappa between labels some steps apart."""
        values = []
        for lag in lags:
            joint = shares(self._table(*self._pairs(lag), len(self.names)), axis=None)
            chance = joint.sum(axis=0) @ joint.sum(axis=1)
            values.append((joint.trace() - chance) / max(1 - chance, 1e-12))
        return Quantity(np.array(values), {"lag": lags.tolist()}, curve=True)

    def _pairs(self, lag: int) -> tuple[Ints, Ints, Floats]:
        earlier, later = self.codes[:-lag], self.codes[lag:]
        both = (earlier >= 0) & (later >= 0) & (self.positions[lag:] >= lag)
        return earlier[both], later[both], self.weights[lag:][both]

    def _table(self, rows: Ints, columns: Ints, weights: Floats, width: int) -> Floats:
        cells = np.bincount(rows * width + columns, weights, len(self.names) * width)
        return cells.reshape(-1, width).astype(float)
