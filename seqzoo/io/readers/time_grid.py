"""Put timed rows in order, and find the steps that were skipped."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seqzoo.arguments import shown
from seqzoo.arrays import Ints
from seqzoo.data.long_format import check_gap_size
from seqzoo.data.shapes import positions_within
from seqzoo.exceptions import warn

# Clocks drift, and buoys change the minute at which they report. So times are regular if this
# share of the intervals is within this fraction of a whole number of steps.
_MIN_REGULAR_SHARE = 0.9
_TOLERANCE = 0.25


class TimeGrid(NamedTuple):
    """Each step's row of the table, or -1 if it was skipped; its time; and its series."""

    rows: Ints
    index: pd.Index
    series: np.ndarray | None

    def align(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give a table's row for each step, with NaN for a skipped one."""
        if not np.array_equal(self.rows, np.arange(len(frame))):
            frame = frame.reset_index(drop=True).reindex(self.rows)
        return frame.set_axis(self.index)


def time_grid(times: pd.Series, series: np.ndarray | None, gaps: str | None) -> TimeGrid:
    """Sort the rows by series and time, and add the skipped steps as ``gaps`` says."""
    index = pd.Index(times)
    ticks = _ticks(index)
    if series is None and _rises_evenly(ticks):
        return TimeGrid(rows=np.arange(len(index)), index=index, series=None)
    if series is None:
        series_codes = np.zeros(len(index), np.int64)
    else:
        series_codes, _ = pd.factorize(series)
    if series is None and index.is_monotonic_increasing:
        rows = np.arange(len(index))
    else:
        rows = np.lexsort((ticks, series_codes))

    intervals = np.diff(ticks[rows])
    continues = np.diff(series_codes[rows]) == 0
    repeated = continues & (intervals == 0)
    if repeated.any():
        raise ValueError(
            f"{repeated.sum()} rows repeat a time in column {shown(times.name)}, the first "
            f"{shown(index[rows[repeated.argmax()]])}. Drop them; or pass series= for several "
            "series, or time=False to take the rows in their order."
        )
    if (np.diff(rows) < 0)[continues].any():
        warn(f"The rows were not in the order of {shown(times.name)}, and were sorted.")

    n_steps = np.ones(len(rows), np.int64)
    if gaps != "ignore" and continues.any():
        n_steps[:-1][continues] = _count_steps(intervals[continues], confirmed=gaps is not None)
    grid = TimeGrid(rows=rows, index=index[rows], series=None if series is None else series[rows])
    if n_steps.max() == 1:
        return grid

    after = shown(grid.index[n_steps.argmax()])
    check_gap_size(n_steps, after, confirmed=gaps is not None)
    if gaps is None:
        warn(
            f"{n_steps.sum() - len(rows)} time steps are skipped, the longest run after {after}, "
            'and were added as missing. Pass gaps="missing" to confirm this, or gaps="ignore" to '
            "make the rows consecutive."
        )
    return _with_skipped_steps(grid, n_steps)


def _with_skipped_steps(grid: TimeGrid, n_steps: Ints) -> TimeGrid:
    """Space ``n_steps`` times evenly from each row up to the next."""
    offsets = positions_within(n_steps)
    previous = np.arange(len(n_steps)).repeat(n_steps)
    following = np.minimum(previous + 1, len(n_steps) - 1)
    index = grid.index
    times = index[previous] + (index[following] - index[previous]) / n_steps[previous] * offsets
    if index.dtype.kind != "i" or (times % 1 == 0).all():
        times = times.astype(index.dtype)
    return TimeGrid(
        rows=np.where(offsets == 0, grid.rows[previous], -1),
        index=times.rename(index.name),
        series=None if grid.series is None else grid.series[previous],
    )


def _ticks(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.CategoricalIndex):
        return index.codes
    return index.asi8 if index.dtype.kind in "mM" else index.to_numpy()


def _rises_evenly(ticks: np.ndarray) -> bool:
    return len(ticks) > 1 and (np.diff(ticks) == ticks[1] - ticks[0]).all() and ticks[1] > ticks[0]


def _count_steps(intervals: np.ndarray, *, confirmed: bool) -> Ints:
    """Count the steps from each row to the next, if most are multiples of the usual interval."""
    ratios = intervals / np.quantile(intervals, 0.25, method="lower")
    n_steps = np.maximum(np.round(ratios), 1)
    on_grid = np.abs(ratios - n_steps) < _TOLERANCE
    if on_grid.mean() >= _MIN_REGULAR_SHARE and (n_steps == 1).mean() >= 0.5:
        return n_steps.astype(np.int64)
    if confirmed:
        raise ValueError('gaps="missing" needs times on a regular grid. Round them to one.')
    warn('The times are uneven, but each row is one step. Pass gaps="ignore" to confirm this.')
    return np.ones(len(intervals), np.int64)
