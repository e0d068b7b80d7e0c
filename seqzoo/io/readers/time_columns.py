"""Find the columns of a table that say when each row was observed, and read them as one."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd

from seqzoo.io.readers.header import ROW_NAMES
from seqzoo.io.readers.table import Table
from seqzoo.io.readers.times import from_parts, parse_times, unwrap_midnight

_TIMES = ("timestamp", "datetime", "date_time", "date time", "time", "date", "t", "step", "epoch")
_GERMAN_TIMES = ("mess_datum", "datum")
_TIMESTAMP = re.compile(r"(\d{4}-\d\d-\d\d|\d{1,2}[./]\d{1,2}[./]\d{4})([ T]\d.*)?")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def find_time(table: Table, time: Any, taken: Collection[Hashable]) -> list[Hashable]:
    """Give the columns that ``time`` names, or else those named or written like a time."""
    if time is False:
        return []
    if time is not None:
        return table.find("time", time)
    free = {str(name).casefold(): name for name in table.columns if name not in taken}
    if {"date", "time"} <= free.keys() and ":" in str(table.sample[free["time"]].iloc[0])[:3]:
        return [free["date"], free["time"]]
    dated = [name for name in free.values() if _holds_timestamps(table, name)]
    if not dated and {"year", "month", "day"} <= free.keys():
        return [free[name] for name in _CALENDAR if name in free]
    named = [free[name] for name in (*_TIMES, *_GERMAN_TIMES) if name in free]
    return (named or dated)[:1]


def _holds_timestamps(table: Table, name: Hashable) -> bool:
    cells = table.values(name)[:20]
    return bool(cells) and all(_TIMESTAMP.fullmatch(str(cell)) for cell in cells)


def read_times(table: Table, columns: pd.DataFrame, series_ids: Any) -> pd.Series:
    """Read one column, a date and a time of day, or the parts of a date."""
    names = [str(name).casefold() for name in columns]
    if names in (["year", "month"], ["year", "quarter"]):
        year, part = (pd.to_numeric(column, errors="coerce") for _, column in columns.items())
        month = part if names[1] == "month" else 3 * part - 2
        return from_parts(pd.DataFrame({"year": year, "month": month, "day": 1}))
    if columns.shape[1] > 2:
        return from_parts(columns.set_axis(_CALENDAR[: columns.shape[1]], axis="columns"))
    column = columns.iloc[:, 0]
    if columns.shape[1] == 2:
        time_of_day = columns.iloc[:, 1]
        column = (column.astype("str") + " " + time_of_day.astype("str")).rename("time")
    times = unwrap_midnight(parse_times(column, table), series_ids)
    return times.rename("time") if times.name == ROW_NAMES else times
