"""What all data with a row of numbers per time step have in common."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data import shapes, tables
from seqzoo.data.container import Container, replace_fields


def wrap(radians: Floats) -> Floats:
    """Bring angles into (-pi, pi], leaving those already there exactly as they are."""
    turns = np.array(radians, float)
    turns -= np.pi
    turns /= 2 * np.pi
    np.ceil(turns, out=turns)
    turns *= -2 * np.pi
    turns += radians
    return turns


class Steps(Container, ABC):
    """Rows that belong to independent series, which may be interleaved."""

    values: Floats
    columns: tuple[Hashable, ...]
    index: pd.Index
    covariates: Any
    series: pd.Index
    series_codes: Ints

    def __len__(self) -> int:
        return len(self.values)

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Give the values as a table."""

    def in_unit(self, radians: Floats) -> Floats:
        """Express directions in this data's unit and its usual range."""
        return wrap(radians)

    def levels(self, column: int) -> pd.Index | None:
        """Give the categories for which a column's values are codes, if they are."""
        return None

    def known_states(self) -> Ints | None:
        """Give each row's state, or -1 where it is hidden; ``None`` if all are."""
        return None

    def stacking(self) -> tuple[Ints, Bools]:
        """Give the row order that puts series one after another, and where each then starts."""
        order = np.argsort(self.series_codes, kind="stable")
        return order, np.diff(self.series_codes[order], prepend=-1) != 0

    def times(self) -> Ints:
        """Give each row's position in its series."""
        times = np.empty(len(self), np.int64)
        times[self.stacking()[0]] = shapes.positions_within(np.bincount(self.series_codes))
        return times

    def count_earlier(self) -> Ints:
        """Count the steps that came before each row, and so can serve as its lags."""
        return self.times()

    def lagged(self, lag: int) -> Floats:
        """Give the values of ``lag`` steps before each row; NaN where there were none."""
        order, _ = self.stacking()
        earlier = np.full(self.values.shape, np.nan)
        earlier[order[lag:]] = self.values[order[: max(len(self) - lag, 0)]]
        earlier[self.times() < lag] = np.nan
        return earlier

    def with_values(self, values: Floats, states: Ints | None = None) -> Self:
        """Give other values with the same labels, covariates, series and missing cells.

        ``states`` are the states behind them, which are kept at the rows where one was known.
        """
        masked = np.where(np.isnan(self.values), np.nan, values)
        return replace_fields(self, values=tables.frozen(masked))

    def take_steps(self, rows: Ints, lengths: Ints) -> Self:
        """Give some rows, which may repeat, as new series of these lengths."""
        return replace_fields(
            self,
            values=tables.frozen(self.values[rows]),
            index=pd.RangeIndex(len(rows)),
            covariates=self.covariates.take(rows),
            series=pd.RangeIndex(len(lengths)),
            series_codes=tables.frozen(np.arange(len(lengths)).repeat(lengths)),
        )

    def continued(self, n_kept: int, n_steps: int, covariates: pd.DataFrame | None) -> Self:
        """Give the last ``n_kept`` rows of each series, followed by ``n_steps`` missing ones.

        ``covariates`` has those steps' rows, series after series. By default the last row repeats.
        """
        order, _ = self.stacking()
        lengths = np.bincount(self.series_codes)[:, None]
        offsets = np.arange(-n_kept, n_steps)
        ends = lengths.cumsum()[:, None]
        rows = order[ends + offsets.clip(-lengths, -1)].ravel()
        is_future = np.tile(offsets >= 0, len(lengths))
        longer = self.take_steps(rows, np.full(len(lengths), len(offsets)))
        values = np.where(is_future[:, None], np.nan, longer.values)
        table = longer.covariates
        if covariates is not None:
            sources = np.where(is_future, len(rows) + is_future.cumsum() - 1, np.arange(len(rows)))
            table = table.followed_by(covariates).take(sources)
        return replace_fields(longer.with_values(values), covariates=table)

    def count_cases(self) -> int:
        """Count the independent series."""
        return len(self.series)

    def resampled(self, rng: np.random.Generator) -> Self:
        """Draw as many series as there are, with replacement."""
        if len(self.series) < 2:
            raise ValueError(
                'Resampling needs several series; for one, use method="blocks" or "parametric".'
            )
        order, first = self.stacking()
        rows_by_series = np.split(order, np.flatnonzero(first)[1:])
        drawn = [rows_by_series[i] for i in rng.integers(len(self.series), size=len(self.series))]
        return self.take_steps(np.concatenate(drawn), np.array([len(rows) for rows in drawn]))


def require_row_labels(argument: str, labels: Any, index: pd.Index, example: str) -> None:
    """Refuse anything but one label for each row."""
    if not pd.api.types.is_list_like(labels) or getattr(labels, "ndim", 1) != 1:
        raise ValueError(
            f"{argument} must give one label for each row, such as a column frame[{example!r}], "
            f"not {type(labels).__name__}."
        )
    tables.check_rows(argument, labels, index)


def read_series_labels(series: Any, index: pd.Index) -> tuple[Ints, pd.Index]:
    """Give each row's series as a code, and the labels in order of first appearance."""
    if series is None:
        return np.zeros(len(index), np.int64), pd.Index([0])
    require_row_labels("series", series, index, "id")
    codes, labels = pd.Series(series).factorize()
    if (codes < 0).any():
        row = tables.row_name(index, int(np.argmin(codes)))
        raise ValueError(f"series has no label in {row}. Give every row the label of its series.")
    return codes.astype(np.int64), pd.Index(labels)
