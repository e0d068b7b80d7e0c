"""What the predictors of all models of symbol sequences share."""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences, shapes
from seqzoo.data.symbols import MISSING
from seqzoo.data.weights import FEWEST_CASES, independent_cases
from seqzoo.models.base import Model
from seqzoo.models.check_statistics import LabelSeries, lags_for
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import (
    Cases,
    Innovations,
    Quantity,
    SeriesPredictor,
    StepPositions,
    alphabet_attrs,
)

#: Beyond this many symbols or clusters, the checks pool the rarest.
MOST_GROUPS = 12
# On this many cells, a residual autocorrelation has a standard error of about 0.005.
_ENOUGH_CELLS = 50_000
_LONGEST_EXCERPT = 1000


class Grouping(NamedTuple):
    """Each symbol's group, what a group is called, and the names of the groups."""

    groups: Ints
    noun: str
    names: Sequence[Any]


class SymbolPredictor[Spec: Model[Any]](SeriesPredictor[Spec, Sequences]):
    """Units, replicates and statistics of ``Sequences``."""

    @property
    def loo_units(self) -> tuple[str, ...]:
        return ("step", "sequence") if len(self.data) == 1 else ("sequence", "step")

    @functools.cached_property
    def step_positions(self) -> StepPositions:
        lengths = self.data.lengths
        sequences = np.arange(len(lengths)).repeat(lengths)
        return StepPositions(sequences, shapes.positions_within(lengths))

    @abstractmethod
    def scored_cells(self) -> Ints:
        """Give the cells that have a density of their own."""

    @abstractmethod
    def grouping(self) -> Grouping:
        """Say how the checks group the symbols."""

    @abstractmethod
    def one_step_probabilities(self, params: Params, membership: Floats) -> Floats:
        """Give each scored cell's forecast of the groups in a matrix (symbols, groups)."""

    def cases(self, unit: str) -> Cases:
        data = self.data
        cells = self.scored_cells()
        weights = np.zeros(len(data.codes))
        weights[cells] = data.weights[self.step_positions.series[cells]]
        if unit == "step":
            return Cases(data.cell_index, weights)
        return Cases(data.index, np.maximum.reduceat(weights, data.bounds[:-1]))

    def truncated(self, position: int) -> Sequences:
        past = self.step_positions.time < position
        return self.data.with_codes(np.where(past, self.data.codes, MISSING))

    def case_values(self) -> pd.DataFrame:
        return pd.DataFrame({"symbol": self.data.codes.astype(np.int64)}, self.data.cell_index)

    def column_attrs(self, column: int) -> dict[str, Any]:
        return alphabet_attrs(self.data.alphabet)

    def observed(self) -> tuple[xr.DataArray, pd.Index]:
        seen = np.flatnonzero(self.data.codes != MISSING)
        attrs = alphabet_attrs(self.data.alphabet)
        codes = xr.DataArray(self.data.codes[seen], {"cell": seen}, attrs=attrs)
        return codes, self.data.cell_index[seen]

    def simulate_observed(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        codes = self.model.replicate(params, self.data.with_weights(None), rng).codes
        return codes[codes != MISSING].astype(np.int32)

    def statistics(self, data: Sequences) -> dict[str, Quantity]:
        series = self._grouped(data)
        longest = int(self.data.lengths.max())
        return {
            "frequencies": series.frequencies(longest),
            "transitions": series.transitions(),
            "run_lengths": series.dwell_times(self._run_grid),
            "autocorrelation": series.autocorrelation(lags_for(longest)),
        }

    def innovations(self, params: Params) -> Innovations:
        """Take each step's forecast of the groups of symbols from the indicator of its own."""
        sample = self.on(excerpt(self.data))
        groups, noun, names = sample._pooled_grouping
        membership = np.eye(len(names))[groups]
        cells = sample.scored_cells()
        residuals = np.zeros((len(sample.data.codes), len(names)))
        forecasts = sample.one_step_probabilities(params, membership)
        residuals[cells] = membership[sample.data.codes[cells]] - forecasts
        weights = sample.data.weights.repeat(sample.data.lengths)
        return Innovations({f"the {noun}s": residuals}, sample.step_positions.time, weights)

    @property
    def autocorrelation_remedy(self) -> str:
        method = "resample" if self.data.count_cases() >= FEWEST_CASES else "blocks"
        return f'For intervals, use bootstrap(fit, method="{method}").'

    def with_independent_series(self) -> Self:
        rows, weights = independent_cases(self.data.weights)
        return self.on(self.data.take(rows, weights=weights))

    def randomised_pit(self, below: Floats, mass: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """Draw each cell evenly from its symbol's ``mass``, which starts at ``below``."""
        cells = self.scored_cells()
        values = np.full(len(below), np.nan)
        values[cells] = (below + rng.random(len(mass)) * mass)[cells]
        return pd.DataFrame({"symbol": values}, self.data.cell_index)

    @functools.cached_property
    def _pooled_grouping(self) -> Grouping:
        return pool_rarest(self.grouping(), self.data.codes)

    @functools.cached_property
    def _run_grid(self) -> Ints:
        return self._grouped(self.data).spell_grid()

    def _grouped(self, data: Sequences) -> LabelSeries:
        groups, noun, names = self._pooled_grouping
        return LabelSeries.of(data, groups[data.codes], noun, names)


def pool_rarest(grouping: Grouping, codes: Ints) -> Grouping:
    """Keep to ``MOST_GROUPS``, by joining those that are rarest in ``codes``."""
    groups, noun, names = grouping
    if len(names) <= MOST_GROUPS:
        return grouping
    sizes = np.bincount(groups[codes[codes >= 0]], minlength=len(names))
    order = np.argsort(-sizes, kind="stable")
    pooled = np.minimum(np.argsort(order), MOST_GROUPS - 1)[groups]
    commonest = [names[k] for k in order[: MOST_GROUPS - 1]]
    return Grouping(pooled, noun, [*commonest, "(the rest)"])


def excerpt(data: Sequences) -> Sequences:
    """Keep about ``_ENOUGH_CELLS``, as evenly spaced sequences or the starts of long ones."""
    if len(data.codes) <= _ENOUGH_CELLS and data.weights.all():
        return data
    counted = np.flatnonzero(data.weights)
    stride = math.ceil(data.lengths[counted].clip(max=_LONGEST_EXCERPT).sum() / _ENOUGH_CELLS)
    chosen = counted[::stride]
    lengths = data.lengths[chosen].clip(max=max(_LONGEST_EXCERPT, _ENOUGH_CELLS // len(chosen)))
    cells = data.bounds[chosen].repeat(lengths) + shapes.positions_within(lengths)
    return data.take_steps(cells, lengths)
