"""Sequences in a long table, which has a row per step and may skip time steps."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import one_of, shown
from seqzoo.arrays import Bools, Ints
from seqzoo.data import tables
from seqzoo.data.shapes import Cells, positions_within, shared_categories
from seqzoo.exceptions import warn
from seqzoo.memory import require_memory


def read_long(
    frame: pd.DataFrame, *, id_: Hashable, time: Hashable | None, state: Hashable, gaps: str | None
) -> Cells:
    """Read a table with a row per step. Sequences keep their order of first appearance."""
    if gaps is not None:
        one_of("gaps", gaps, ("missing", "ignore"))
    key_names = [id_] if time is None else [id_, time]
    tables.require_columns(frame, [*key_names, state])
    key_columns = frame[key_names]
    blank = key_columns.isna().to_numpy()
    if blank.any():
        raise ValueError(f"frame: {tables.first_cell(key_columns, blank)}. Every row needs one.")

    id_codes, ids = frame[id_].factorize()
    times = frame.groupby(id_codes).cumcount() if time is None else as_times(frame[time])
    time_codes, time_labels = _factorize_times(times)
    states = frame[state]
    keys = id_codes * len(time_labels) + time_codes
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        keys, id_codes, time_codes = keys[order], id_codes[order], time_codes[order]
        times, states = times.iloc[order], states.iloc[order]
    times = pd.Index(times)
    repeated = np.append(False, keys[1:] == keys[:-1])
    if repeated.any():
        row = repeated.argmax()
        raise ValueError(
            f"frame: sequence {shown(ids[id_codes[row]])} has two rows at {time} "
            f"{shown(times[row])}. Drop one, or pass time=None to take the rows in their order."
        )

    categorical = isinstance(states.dtype, pd.CategoricalDtype)
    values = states.array if categorical else states.to_numpy(object)
    continues = np.append(False, id_codes[1:] == id_codes[:-1])
    if gaps != "ignore" and continues.any():
        values, id_codes, times = _fill_gaps(
            values, id_codes, times, continues, confirmed=gaps is not None
        )
    if len(times) != len(time_codes):
        time_codes, time_labels = times.factorize(sort=True)
    return Cells(
        values=values,
        lengths=np.bincount(id_codes),
        ids=pd.Index(ids, name=id_),
        times=time_labels.rename(time),
        time_codes=time_codes,
        form="ragged",
        categories=shared_categories([states.dtype]),
    )


def as_times(column: pd.Series) -> pd.Series:
    """Read text as numbers or ISO dates, since as text "10" would come before "9"."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        column = column.astype(column.dtype.categories.dtype)
    if not pd.api.types.is_string_dtype(column.dtype):
        return column
    numbers = pd.to_numeric(column, errors="coerce")
    dates = pd.to_datetime(column.astype(str), errors="coerce", format="ISO8601")
    for times in (numbers, dates):
        if times.notna().all():
            return times
    raise ValueError(
        f"frame: column {shown(column.name)} holds text such as {shown(column.iloc[0])}, whose "
        "order is unknown. Convert it with pandas.to_datetime or to an ordered categorical, or "
        "pass time=None to keep the order of the rows."
    )


def check_gap_size(n_steps: np.ndarray, after: str, *, confirmed: bool) -> None:
    """Refuse a vast gap, which usually comes from one mistyped time.

    ``n_steps`` counts the steps between adjacent rows, and ``after`` names where the most begin.
    """
    what = f"{n_steps.max() - 1:,.0f} skipped steps after {after}"
    remedy = 'Correct that time, or pass gaps="ignore".'
    if not confirmed and n_steps.max() > max(10 * len(n_steps), 10_000):
        raise ValueError(f'There are {what}. {remedy} If they are real, pass gaps="missing".')
    require_memory(400 * n_steps.sum(dtype=float), f"Adding {what}", remedy)


def _factorize_times(times: pd.Series) -> tuple[Ints, pd.Index]:
    """Give ``times.factorize(sort=True)``, without hashing if they are integers close together."""
    if isinstance(times.dtype, np.dtype) and times.dtype.kind == "i" and len(times):
        first = times.min()
        if int(times.max()) - int(first) < len(times):
            offsets = times.to_numpy(np.int64) - first
            present = np.bincount(offsets) > 0
            codes = offsets if present.all() else (present.cumsum() - 1)[offsets]
            return codes, pd.Index(np.flatnonzero(present) + first)
    return times.factorize(sort=True)


def _dates_as_periods(times: pd.Index) -> pd.Index:
    """Turn midnights into days or months, which are evenly spaced whatever their length."""
    if not isinstance(times, pd.DatetimeIndex):
        return times
    naive = times.tz_localize(None)
    if not (naive == naive.normalize()).all():
        return times
    monthly = naive.day.nunique() == 1 or naive.is_month_end.all()
    return naive.to_period("M" if monthly else "D")


def _fill_gaps(
    values: Any, id_codes: Ints, times: pd.Index, continues: Bools, *, confirmed: bool
) -> tuple[np.ndarray, Ints, pd.Index]:
    """Add a missing cell for each skipped step, if the times lie on a regular grid.

    ``continues`` marks the rows that belong to the same sequence as the row above.
    """
    unchanged = values, id_codes, times
    grid = _dates_as_periods(times)
    if isinstance(grid, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        ticks = grid.asi8
    elif grid.dtype.kind in "iuf":
        ticks = grid.to_numpy()
    else:
        return unchanged
    intervals = np.diff(ticks, prepend=ticks[0])
    within_sequences = intervals[continues]
    step = within_sequences.min()
    if step == within_sequences.max():
        return unchanged

    ratios = np.where(continues, intervals / step, 1)
    n_steps = np.round(ratios).astype(np.int64)
    regular = np.allclose(ratios, n_steps, rtol=0, atol=1e-6)
    if confirmed and not regular:
        raise ValueError('gaps="missing" needs times on a regular grid. Round them to one.')
    if not regular or n_steps.max() == 1:
        return unchanged
    # Times that mostly skip steps are those of events, which simply follow one another.
    if not confirmed and (n_steps[continues] == 1).mean() < 0.5:
        return unchanged
    check_gap_size(ratios, shown(times[max(n_steps.argmax() - 1, 0)]), confirmed=confirmed)
    if not confirmed:
        warn(
            f"{n_steps.sum() - len(n_steps)} time steps are skipped, the first before "
            f"{shown(times[(n_steps > 1).argmax()])}, and were added as missing cells. Pass "
            'gaps="missing" to confirm this, or gaps="ignore" to make the rows consecutive.'
        )

    steps_to_row = np.repeat(n_steps - 1, n_steps) - positions_within(n_steps)
    rows = np.where(steps_to_row == 0, np.arange(len(n_steps)).repeat(n_steps), -1)
    filled = pd.api.extensions.take(values, rows, allow_fill=True)
    offsets = steps_to_row * step
    if isinstance(grid, pd.DatetimeIndex | pd.TimedeltaIndex):
        offsets = offsets.astype(f"timedelta64[{grid.unit}]")
    return filled, np.repeat(id_codes, n_steps), grid.repeat(n_steps) - offsets
