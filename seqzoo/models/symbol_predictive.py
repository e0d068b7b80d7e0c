"""What the predictors of all models of symbol sequences share."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences, shapes
from seqzoo.data.symbols import MISSING
from seqzoo.models.base import Model
from seqzoo.models.check_statistics import LabelSeries, lags_for
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import Cases, Quantity, SeriesPredictor

#: Beyond this many symbols or clusters, the checks pool the rarest.
MOST_GROUPS = 12


class SymbolPredictor[Spec: Model[Any]](SeriesPredictor[Spec, Sequences]):
    """Units, replicates and statistics of ``Sequences``."""

    @property
    def units(self) -> tuple[str, ...]:
        return ("step", "sequence") if len(self.data) == 1 else ("sequence", "step")

    @functools.cached_property
    def step_positions(self) -> tuple[Ints, Ints]:
        lengths = self.data.lengths
        return np.arange(len(lengths)).repeat(lengths), shapes.positions_within(lengths)

    @abstractmethod
    def scored_cells(self) -> Ints:
        """Give the cells that have a density of their own."""

    @abstractmethod
    def grouping(self) -> tuple[Ints, str, Sequence[Any]]:
        """Give each symbol's group in the checks, what a group is called, and their names."""

    def cases(self, unit: str) -> Cases:
        data, cells = self.data, self.scored_cells()
        weights = np.zeros(len(data.codes))
        weights[cells] = data.weights[self.step_positions[0][cells]]
        if unit == "step":
            return Cases(data.cell_index, weights)
        return Cases(data.index, np.maximum.reduceat(weights, data.bounds[:-1]))

    def truncated(self, position: int) -> Sequences:
        return self.data.with_codes(
            np.where(self.step_positions[1] < position, self.data.codes, MISSING)
        )

    def observed(self) -> xr.DataArray:
        seen = np.flatnonzero(self.data.codes != MISSING)
        return xr.DataArray(self.data.codes[seen], {"cell": seen})

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        codes = self.model.replicate(params, self.data.with_weights(None), rng).codes
        return codes[codes != MISSING].astype(np.int32)

    def statistics(self, data: Sequences) -> dict[str, Quantity]:
        track, longest = self._track(data), int(self.data.lengths.max())
        return {
            "frequencies": track.frequencies(longest),
            "transitions": track.transitions(),
            "run_lengths": track.dwell_times(self._run_grid),
            "autocorrelation": track.autocorrelation(lags_for(longest)),
        }

    def randomised(self, below: Floats, own: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """Spread each cell evenly over its symbol's share of the unit interval."""
        values, cells = np.full(len(below), np.nan), self.scored_cells()
        values[cells] = (below + rng.random(len(own)) * own)[cells]
        return pd.DataFrame({"symbol": values}, self.data.cell_index)

    @functools.cached_property
    def _groups(self) -> tuple[Ints, str, Sequence[Any]]:
        groups, noun, names = self.grouping()
        if len(names) <= MOST_GROUPS:
            return groups, noun, names
        sizes = np.bincount(groups[self.data.codes[self.data.codes >= 0]], minlength=len(names))
        order = np.argsort(-sizes, kind="stable")
        pooled = np.minimum(np.argsort(order), MOST_GROUPS - 1)[groups]
        return pooled, noun, [*(names[k] for k in order[: MOST_GROUPS - 1]), "(the rest)"]

    @functools.cached_property
    def _run_grid(self) -> Ints:
        return self._track(self.data).spell_grid()

    def _track(self, data: Sequences) -> LabelSeries:
        groups, noun, names = self._groups
        return LabelSeries.of(data, groups[data.codes], noun, names)
