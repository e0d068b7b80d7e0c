"""Tables with a row per spell, from its first step to its last, as in TraMineR's SPELL format."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from seqzoo.arguments import shown
from seqzoo.arrays import Bools, Ints
from seqzoo.data.shapes import positions_within
from seqzoo.exceptions import warn
from seqzoo.io.readers.numbers import find_sentinel
from seqzoo.io.readers.table import Table
from seqzoo.io.readers.times import parse_times
from seqzoo.memory import require_memory

_BEGIN = re.compile(r"(?<![a-z])(beg|start|onset|from(?![a-z]))")
_END = re.compile(r"(?<![a-z])(end|stop|finish|until|offset|to(?![a-z]))")
_DURATION = re.compile(r"(?<![a-z])(dur(ation)?|length)(?![a-z])")
# Databases give a spell that still lasts a date such as 2999-12-31 or 9999-12-31.
_LAST_REAL_YEAR = 2900
_BYTES_PER_STEP = 200


def expand(
    frame: pd.DataFrame,
    *,
    id_: Hashable,
    begin: Hashable,
    end: Hashable,
    end_inclusive: bool | None,
) -> pd.DataFrame:
    """Repeat each row for the steps of its spell, with the step's time in the column ``begin``."""
    first, last, unit = _as_steps(frame[begin], frame[end])
    if (last < first).any():
        raise ValueError(
            f"the spell in row {(last < first).argmax() + 1} of the data ends before it begins."
        )
    id_codes, _ = frame[id_].factorize()
    rows = np.lexsort((last, first, id_codes))
    first, last = first[rows], last[rows]
    continues = np.diff(id_codes[rows]) == 0
    overlaps = continues & (first[1:] < last[:-1])
    if overlaps.any():
        earlier, later = rows[overlaps.argmax() :][:2] + 1
        raise ValueError(
            f"the spells in rows {earlier} and {later} of the data overlap, but a step has one "
            "state. Shorten one, or pass id= if they belong to different sequences."
        )

    touches = continues & (first[1:] == last[:-1])
    if end_inclusive is None:
        end_inclusive = _are_ends_inclusive(first, last, continues, touches)
    n_steps = last - first
    if end_inclusive:
        # As in TraMineR, a step that two spells share goes to the later one.
        n_steps[~np.append(touches, False)] += 1
    if not n_steps.any():
        raise ValueError("every spell ends when it begins. Pass end_inclusive=True.")
    if not n_steps.all():
        warn(f"{(n_steps == 0).sum()} spells are shorter than a step, and were left out.")
    total = n_steps.sum(dtype=float)
    require_memory(_BYTES_PER_STEP * total, f"Spells of {total:,.0f} steps", "Use a coarser time.")

    steps = frame.iloc[rows.repeat(n_steps)].reset_index(drop=True)
    times = first.repeat(n_steps) + positions_within(n_steps)
    steps[begin] = times if unit is None else times.astype(f"M8[{unit}]").astype("M8[s]")
    return steps


def _as_steps(begins: pd.Series, ends: pd.Series) -> tuple[Ints, Ints, str | None]:
    """Give the first and last steps as integers. For dates, also give NumPy's unit of a step."""
    names = f"{shown(begins.name)} and {shown(ends.name)}"
    if begins.dtype.kind in "iu" and ends.dtype.kind in "iu":
        code = find_sentinel(np.concatenate([begins, ends]).astype(float))
        if code is not None and code not in (99, 990) and (ends == code).any():
            raise _open_end(ends, f"{code:g}")
        return begins.to_numpy(np.int64), ends.to_numpy(np.int64), None

    are_dates = begins.dtype.kind == ends.dtype.kind == "M"
    if not are_dates or any((times != times.dt.normalize()).any() for times in (begins, ends)):
        raise ValueError(
            f"the spells' times, {names}, must both be whole numbers or both be dates without a "
            "time of day, or the length of a step is unknown. Convert them to numbers of steps."
        )
    if ends.max().year > _LAST_REAL_YEAR:
        raise _open_end(ends, str(ends.max().date()))
    first, last = (times.dt.tz_localize(None).to_numpy("M8[D]") for times in (begins, ends))
    for unit in ("Y", "M", "D"):
        if _start_periods(first, unit) and (
            _start_periods(last, unit) or _start_periods(last + np.timedelta64(1, "D"), unit)
        ):
            break
    dtype = f"M8[{unit}]"
    return first.astype(dtype).astype(np.int64), last.astype(dtype).astype(np.int64), unit


def _start_periods(days: np.ndarray, unit: str) -> bool:
    return bool((days.astype(f"M8[{unit}]") == days).all())


def _open_end(ends: pd.Series, code: str) -> ValueError:
    return ValueError(
        f"column {shown(ends.name)} holds {code}, which looks like a code for a spell that still "
        "lasts. Replace it with the last time at which the spell was observed."
    )


def _are_ends_inclusive(first: Ints, last: Ints, continues: Bools, touches: Bools) -> bool:
    """Go by whether the next spell begins one step after an end, or at it."""
    if not touches.any():
        return True
    follows = continues & (first[1:] == last[:-1] + 1)
    if follows.any() or (first == last).any():
        raise ValueError(
            "some spells begin at the end of the one before, but others seem to include their end. "
            "Pass end_inclusive=True to give each shared step to the later spell, or "
            "end_inclusive=False if no spell includes its end."
        )
    warn(
        "Spells begin at the end of the one before, so an end was taken to be no step of its "
        "spell. Pass end_inclusive=False to confirm this, or end_inclusive=True to keep the end of "
        "each last spell."
    )
    return False


def find_extent(
    table: Table, *, id_: Hashable | None, time: Hashable | None, taken: Collection[Hashable]
) -> tuple[Hashable, Hashable] | None:
    """Give the columns of beginnings, and of ends or durations, if the first rows are spells."""
    free = [name for name in table.columns if name not in (id_, time, *taken)]
    extents = [name for name in free if _is_named(name, _END) or is_duration(name)]
    if time is None:
        time = next((name for name in free if _is_named(name, _BEGIN)), None)
    elif _is_named(time, _BEGIN):
        # Whatever it is called, an end usually stands right after its beginning.
        following = table.columns[table.columns.index(time) + 1 :][:1]
        extents += [name for name in following if name in free]
    if time is None or not extents:
        return None

    begins = _sample_times(table, time)
    if begins is None:
        return None
    ids = np.zeros(len(begins)) if id_ is None else table.sample[id_].astype("str").to_numpy()
    begins = begins.sort_values(kind="stable")
    intervals = (begins.groupby(ids[begins.index]).shift(-1) - begins).sort_index()
    for name in extents:
        lengths = _sample_times(table, name)
        if lengths is None:
            continue
        if is_duration(name):
            fitting = np.isclose(lengths, intervals)
        else:
            lengths = lengths - begins
            fitting = (lengths <= intervals).to_numpy()
        # Rows that all last equally long are simply steps.
        vary = lengths.min() >= 0 and lengths.max() > 1.2 * lengths.min()
        fit = fitting.sum() >= intervals.count() / 2
        is_regular = intervals.count() > 2 and intervals.nunique() == 1
        if vary and fit and not is_regular:
            return time, name
    return None


def is_duration(name: Hashable) -> bool:
    """Tell whether a column is named as the lengths of spells."""
    return _is_named(name, _DURATION)


def _is_named(name: Hashable, pattern: re.Pattern[str]) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return pattern.search(words.casefold()) is not None


def _sample_times(table: Table, name: Hashable) -> pd.Series | None:
    """Give the first rows' times as numbers, or ``None`` if the column holds no times."""
    cells = table.sample[name]
    cells = cells[cells.isin(table.values(name))]
    if cells.empty:
        return None
    try:
        times = parse_times(cells, table)
    except ValueError:
        return None
    if times.dtype.kind in "mM":
        times = pd.Series(pd.Index(times).as_unit("s").asi8, times.index)
    if times.dtype.kind not in "iuf":
        return None
    return times.astype(float).reindex(table.sample.index)
