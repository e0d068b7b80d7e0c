"""The forms in which users hold sequences, each read into cells that lie end to end."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, one_of, shown
from seqzoo.arrays import Ints
from seqzoo.data import tables
from seqzoo.exceptions import warn
from seqzoo.memory import require_memory

# A column counts as an identifier only in a table with at least this many rows.
_FEWEST_IDS = 20


@dataclass(frozen=True)
class Cells:
    """Sequences before their symbols are numbered.

    Attributes
    ----------
    values : (cells,) array or Categorical
    lengths : (sequences,) array
    ids : Index
        A label for each sequence.
    times, time_codes
        Each cell's time is ``times[time_codes]``.
    form : {"flat", "wide", "ragged"}
    categories : Index or None
        The alphabet, if a categorical dtype gave one.
    """

    values: Any
    lengths: Ints
    ids: pd.Index
    times: pd.Index
    time_codes: Ints
    form: str
    categories: pd.Index | None = None


def read_rows(rows: Any) -> Cells:
    """Read a wide table, a 2-D array, ragged lists, or one flat sequence."""
    if isinstance(rows, str):
        rows = list(rows)
    if isinstance(rows, pd.DataFrame) or getattr(rows, "ndim", None) == 2:
        return _wide(pd.DataFrame(rows))
    if isinstance(rows, Mapping):
        rows = pd.Series(list(rows.values()), pd.Index(list(rows)), dtype=object)
    if not pd.api.types.is_list_like(rows, allow_sets=False) or getattr(rows, "ndim", 1) != 1:
        raise ValueError(
            "rows must be a table with a row per sequence, a list of sequences, or one sequence "
            f"of symbols, not {type(rows).__name__}."
        )
    series = pd.Series(rows if hasattr(rows, "ndim") else list(rows))
    if series.dtype == object and len(series) and pd.api.types.is_list_like(series.iloc[0]):
        return _ragged(series)
    steps = np.arange(len(series))
    values, categories = series.to_numpy(), _categories([series.dtype])
    return Cells(
        values, np.array([len(steps)]), pd.RangeIndex(1), series.index, steps, "flat", categories
    )


def positions_within(lengths: Ints) -> Ints:
    """Count 0, 1, ... afresh in each sequence."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _categories(dtypes: Sequence[Any]) -> pd.Index | None:
    shared = all(isinstance(d, pd.CategoricalDtype) and d == dtypes[0] for d in dtypes)
    return dtypes[0].categories if shared and len(dtypes) else None


def _wide(frame: pd.DataFrame) -> Cells:
    """Missing cells at the end of a row are padding, as in TraMineR."""
    if frame.shape[1] == 1 and len(frame) > 1:
        raise ValueError(
            f"rows has {len(frame)} rows and one column, which would be that many sequences of one "
            "step. For one sequence, pass the column itself; for sequences of one step, pass lists."
        )
    _refuse_identifiers(frame)
    seen, steps = frame.notna().to_numpy(bool), np.arange(frame.shape[1])
    lengths = np.max(seen * steps, axis=1, initial=0) + min(1, len(steps))
    uniform = frame.dtypes.nunique() == 1
    values = frame.to_numpy(None if uniform else object)[steps < lengths[:, None]]
    categories = _categories(list(frame.dtypes))
    return Cells(
        values, lengths, frame.index, frame.columns, positions_within(lengths), "wide", categories
    )


def _refuse_identifiers(frame: pd.DataFrame) -> None:
    if len(frame) < _FEWEST_IDS or frame.shape[1] < 3:
        return
    head = frame.iloc[:1000]
    for j in (0, -1):
        column, neighbour = head.iloc[:, j], head.iloc[:, 1 if j == 0 else -2]
        if column.astype(str).is_unique and neighbour.astype(str).nunique() < len(head) / 2:
            raise ValueError(
                f"rows: column {shown(column.name)} has a different value in every row, so it "
                "looks like an identifier or a measurement. Keep only the columns of symbols."
            )


def _ragged(rows: pd.Series) -> Cells:
    for position, row in enumerate(rows):
        if not pd.api.types.is_list_like(row, allow_sets=False) or not len(row):
            raise ValueError(
                f"rows: {tables.row_name(rows.index, position)} is {row!r}, where a sequence of at "
                "least one step is expected. Drop it, or write an unobserved step as [None]."
            )
    lengths = np.array([len(row) for row in rows])
    values = np.fromiter((value for row in rows for value in row), object, lengths.sum())
    times = pd.RangeIndex(lengths.max())
    return Cells(values, lengths, rows.index, times, positions_within(lengths), "ragged")


def read_long(
    frame: pd.DataFrame, id_: Hashable, time: Hashable | None, state: Hashable, gaps: str | None
) -> Cells:
    """Read a table with a row per step. Sequences keep their order of first appearance."""
    if gaps is not None:
        one_of("gaps", gaps, ("missing", "ignore"))
    require_columns(frame, [id_, state] if time is None else [id_, time, state])
    named = frame[[id_] if time is None else [id_, time]]
    if (blank := named.isna().to_numpy()).any():
        raise ValueError(f"frame: {tables.first_cell(named, blank)}. Every row needs one.")
    owner, ids = frame[id_].factorize()
    times = frame.groupby(owner).cumcount() if time is None else as_times(frame[time])
    (ranks, labels), states = _ranked(times), frame[state]
    keys = owner * len(labels) + ranks
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        keys, owner, ranks = keys[order], owner[order], ranks[order]
        times, states = times.iloc[order], states.iloc[order]
    times, continues = pd.Index(times), np.append(False, owner[1:] == owner[:-1])
    if (repeated := np.append(False, keys[1:] == keys[:-1])).any():
        at = repeated.argmax()
        raise ValueError(
            f"frame: sequence {shown(ids[owner[at]])} has two rows at {time} {shown(times[at])}. "
            "Drop one, or pass time=None to take the rows in their order."
        )
    values = (
        states.array if isinstance(states.dtype, pd.CategoricalDtype) else states.to_numpy(object)
    )
    if gaps != "ignore" and continues.any():
        values, owner, times = _fill_gaps(values, owner, times, continues, quiet=gaps is not None)
    time_codes, labels = (ranks, labels) if len(times) == len(ranks) else times.factorize(sort=True)
    ids, labels = pd.Index(ids, name=id_), labels.rename(time)
    categories = _categories([states.dtype])
    return Cells(values, np.bincount(owner), ids, labels, time_codes, "ragged", categories)


def _ranked(times: pd.Series) -> tuple[Ints, pd.Index]:
    """Give each time's position among the distinct ones, without hashing if they are counts."""
    if isinstance(times.dtype, np.dtype) and times.dtype.kind == "i" and len(times):
        first = times.min()
        if int(times.max()) - int(first) < len(times):
            offsets = times.to_numpy(np.int64) - first
            present = np.bincount(offsets) > 0
            ranks = offsets if present.all() else (present.cumsum() - 1)[offsets]
            return ranks, pd.Index(np.flatnonzero(present) + first)
    return times.factorize(sort=True)


def require_columns(frame: Any, names: Sequence[Hashable]) -> None:
    """Refuse a table that lacks some columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a DataFrame, not {type(frame).__name__}.")
    if several := [name for name in names if isinstance(name, list)]:
        raise ValueError(f"Name one column, not {several[0]}. Combine them into one first.")
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(f"frame has no column {listed(absent)}; it has {listed(frame.columns)}.")


def as_times(column: pd.Series) -> pd.Series:
    """Read text as numbers or ISO dates, since as text "10" would come before "9"."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        column = column.astype(column.dtype.categories.dtype)
    if not pd.api.types.is_string_dtype(column.dtype):
        return column
    for times in (
        pd.to_numeric(column, errors="coerce"),
        pd.to_datetime(column.astype(str), errors="coerce", format="ISO8601"),
    ):
        if times.notna().all():
            return times
    raise ValueError(
        f"frame: column {shown(column.name)} holds text such as {shown(column.iloc[0])}, whose "
        "order is unknown. Convert it with pandas.to_datetime or to an ordered categorical, or "
        "pass time=None to keep the order of the rows."
    )


def check_skipped(spans: np.ndarray, after: str, *, confirmed: bool) -> None:
    """Refuse to add a flood of missing steps, which usually comes from one mistyped time."""
    what, remedy = (
        f"{spans.max() - 1:,.0f} skipped steps after {after}",
        'Correct that time, or pass gaps="ignore".',
    )
    if not confirmed and spans.max() > max(10 * len(spans), 10_000):
        raise ValueError(f'There are {what}. {remedy} If they are real, pass gaps="missing".')
    require_memory(400 * spans.sum(dtype=float), f"Adding {what}", remedy)


def _fill_gaps(
    values: Any, owner: Ints, times: pd.Index, continues: np.ndarray, *, quiet: bool
) -> tuple[np.ndarray, Ints, pd.Index]:
    """Add a missing cell for each skipped step, if the times lie on a regular grid."""
    grid = times
    if isinstance(times, pd.DatetimeIndex):
        naive = times.tz_localize(None)
        if (naive == naive.normalize()).all():  # Calendar days, whatever the clock changes.
            monthly = naive.day.nunique() == 1 or naive.is_month_end.all()
            grid = naive.to_period("M" if monthly else "D")
    if isinstance(grid, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        ticks = grid.asi8
    elif grid.dtype.kind in "iuf":
        ticks = grid.to_numpy()
    else:
        return values, owner, times
    strides = np.diff(ticks, prepend=ticks[0])
    between = strides[continues]
    if (step := between.min()) == between.max():
        return values, owner, times
    spans = np.where(continues, strides / step, 1)
    whole = np.round(spans).astype(np.int64)
    regular = np.allclose(spans, whole, rtol=0, atol=1e-6)
    if quiet and not regular:
        raise ValueError('gaps="missing" needs times on a regular grid. Round them to one.')
    # Times that mostly skip steps are those of events, which simply follow one another.
    if not regular or whole.max() == 1 or (not quiet and (whole[continues] == 1).mean() < 0.5):
        return values, owner, times
    check_skipped(spans, shown(times[max(whole.argmax() - 1, 0)]), confirmed=quiet)
    if not quiet:
        warn(
            f"{whole.sum() - len(whole)} time steps are skipped, the first before "
            f"{shown(times[(whole > 1).argmax()])}, and were added as missing cells. Pass "
            'gaps="missing" to confirm this, or gaps="ignore" to make the rows consecutive.'
        )
    earlier = np.repeat(whole - 1, whole) - positions_within(whole)
    rows = np.where(earlier == 0, np.arange(len(whole)).repeat(whole), -1)
    filled = pd.api.extensions.take(values, rows, allow_fill=True)
    offsets = earlier * step
    if isinstance(grid, pd.DatetimeIndex | pd.TimedeltaIndex):
        offsets = offsets.astype(f"timedelta64[{grid.unit}]")
    return filled, np.repeat(owner, whole), grid.repeat(whole) - offsets
