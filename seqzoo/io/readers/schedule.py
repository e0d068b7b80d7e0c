"""Put timed rows in order, and find the steps that were skipped."""

import numpy as np
import pandas as pd

from seqzoo.arguments import shown
from seqzoo.arrays import Ints
from seqzoo.data.shapes import check_skipped, positions_within
from seqzoo.exceptions import warn

# Clocks drift, and buoys change the minute at which they report.
_SLACK, _ON_TIME = 0.25, 0.9


def on_schedule(
    times: pd.Series, owners: np.ndarray | None, gaps: str | None
) -> tuple[Ints, pd.Index, np.ndarray | None]:
    """Give each step's row, or -1 if it was skipped; its time; and its series."""
    index = pd.Index(times)
    groups = np.zeros(len(index), np.int64) if owners is None else pd.factorize(owners)[0]
    ticks = _ticks(index)
    if (
        owners is None
        and len(index) > 1
        and (np.diff(ticks) == ticks[1] - ticks[0]).all()
        and ticks[1] > ticks[0]
    ):
        return np.arange(len(index)), index, None
    rows = (
        np.lexsort((ticks, groups))
        if owners is not None or not index.is_monotonic_increasing
        else np.arange(len(index))
    )
    strides, continues = np.diff(ticks[rows]), np.diff(groups[rows]) == 0
    if (again := continues & (strides == 0)).any():
        raise ValueError(
            f"{again.sum()} rows repeat a time in column {shown(times.name)}, the first "
            f"{shown(index[rows[again.argmax()]])}. Drop them; or pass series= for several "
            "series, or time=False to take the rows in their order."
        )
    if (np.diff(rows) < 0)[continues].any():
        warn(f"The rows were not in the order of {shown(times.name)}, and were sorted.")
    spans = np.ones(len(rows), np.int64)
    if gaps != "ignore" and continues.any():
        spans[:-1][continues] = _spans(strides[continues], quiet=gaps is not None)
    if spans.max() == 1:
        return rows, index[rows], None if owners is None else owners[rows]

    where = shown(index[rows[spans.argmax()]])
    check_skipped(spans, where, confirmed=gaps is not None)
    if gaps is None:
        warn(
            f"{spans.sum() - len(rows)} time steps are skipped, the longest run after {where}, and "
            'were added as missing. Pass gaps="missing" to confirm this, or gaps="ignore" to make '
            "the rows consecutive."
        )
    later, earlier = positions_within(spans), rows.repeat(spans)
    following = np.append(rows[1:], rows[-1]).repeat(spans)
    stamps = index[earlier] + (index[following] - index[earlier]) / spans.repeat(spans) * later
    stamps = (
        stamps.astype(index.dtype) if index.dtype.kind != "i" or (stamps % 1 == 0).all() else stamps
    )
    return (
        np.where(later, -1, earlier),
        stamps.rename(index.name),
        None if owners is None else owners[earlier],
    )


def _ticks(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.CategoricalIndex):
        return index.codes
    return index.asi8 if index.dtype.kind in "mM" else index.to_numpy()


def _spans(strides: np.ndarray, *, quiet: bool) -> Ints:
    """Count the steps from each row to the next, if most lie on the grid of the usual stride."""
    ratios = strides / np.quantile(strides, 0.25, method="lower")
    spans = np.maximum(np.round(ratios), 1)
    if (np.abs(ratios - spans) < _SLACK).mean() >= _ON_TIME and (spans == 1).mean() >= 0.5:
        return spans.astype(np.int64)
    if quiet:
        raise ValueError('gaps="missing" needs times on a regular grid. Round them to one.')
    warn('The times are uneven, but each row is one step. Pass gaps="ignore" to confirm this.')
    return np.ones(len(strides), np.int64)
