"""Which columns of a table of time series are its channels, and which its ids and times."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Floats
from seqzoo.exceptions import warn
from seqzoo.io.readers.column_roles import holds_numbers, numbered_alike
from seqzoo.io.readers.header import ROW_NAMES
from seqzoo.io.readers.ids import is_id_name
from seqzoo.io.readers.numbers import decimal_mark, is_number, parse_numbers
from seqzoo.io.readers.table import Table
from seqzoo.io.readers.time_columns import find_time

_SERIES = re.compile(
    r"series|sequence|subject|participant|patient|individual|animal|track|burst|session|night"
    r"|station|site|buoy",
    re.IGNORECASE,
)
# These also name measurements: a step's length, a response time, a temperature.
_MAYBE_TIMES = ("step", "time", "t")
_PERIODS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
# Fewer rows than this say nothing of what a column holds.
_MIN_ROWS = 5
# From this many columns such as a15, a16, ..., a table may well have a sequence to a row.
_MIN_WIDE = 10


def find_series(
    table: Table, series: Any, taken: Collection[Hashable], covariates: Collection[Hashable]
) -> Hashable | None:
    """Give the column that ``series`` names, or else one that is named as an id and repeats."""
    if series is False:
        return None
    if series is not None:
        return table.find_one("series", series)
    # A covariate may be the id too, but one such as night or site is just a covariate.
    ids = [name for name in table.columns if is_id_name(name)]
    others = [name for name in table.columns if name not in (*ids, *covariates)]
    for name in [*ids, *others]:
        cells = table.values(name)
        if name not in taken and _is_id(table, name) and len(set(cells)) < len(cells):
            warn(f"Column {shown(name)} was taken to name the series. Pass series= to confirm it.")
            return name
    return None


def find_series_time(
    table: Table, time: Any, taken: Collection[Hashable], covariates: Collection[Hashable]
) -> list[Hashable]:
    """Give the columns of the time. A covariate, such as a trend's year, may be the time too."""
    excluded = [*taken, *(name for name in covariates if not table.is_unique(name))]
    excluded += [name for name in table.columns if _only_named_as_time(table, name)]
    found = find_time(table, time, excluded)
    if time is not None:
        return found
    free = {str(name).casefold(): name for name in table.columns if name not in taken}
    if not found and "year" in free:
        parts = [free[name] for name in ("month", "quarter") if name in free][:1]
        if parts or free["year"] not in excluded:
            return [free["year"], *parts]
    return found


def find_channels(table: Table, taken: Collection[Hashable]) -> list[Hashable]:
    """Give the columns, not ``taken``, that hold observations, and warn of the others."""
    free = [
        name
        for name in table.columns
        if name not in (ROW_NAMES, *taken)
        and (table.values(name) or not str(name).startswith("(column "))
    ]
    left_out = [name for name in free if _labels_rows(table, name)]
    channels = [name for name in free if name not in left_out]
    if not channels:
        raise ValueError(
            f"none of the columns {listed(table.columns)} seems to hold observations. Name them "
            "with columns=."
        )
    if left_out:
        warn(
            f"Column {listed(left_out)} seems to hold ids, times or notes, and is not among the "
            "channels. Pass columns= to choose them yourself."
        )
    if len(alike := numbered_alike(channels)) >= _MIN_WIDE:
        warn(
            f"The columns {listed(alike)} were read as channels, and each row as a time step. If "
            "each row is a whole sequence, use read_sequences; else pass columns= to confirm it."
        )
    return channels


def _numbers(table: Table, name: Hashable) -> Floats:
    """Give the numbers in the sample of a column."""
    cells = [str(cell) for cell in table.values(name) if is_number(cell)]
    mark = decimal_mark(cells, table.likely_mark) or "."
    return parse_numbers(pd.Series(cells, dtype="str"), mark).dropna().to_numpy()


def _is_id(table: Table, name: Hashable) -> bool:
    """Go by the name, unless the values are fractions, as those of a price index are."""
    is_named = is_id_name(name) or bool(_SERIES.fullmatch(str(name)))
    return is_named and not (_numbers(table, name) % 1).any()


def _only_named_as_time(table: Table, name: Hashable) -> bool:
    """Tell whether a column such as ``step`` goes up and down, as a measurement does."""
    if str(name).casefold() not in _MAYBE_TIMES or not holds_numbers(table, name):
        return False
    numbers = _numbers(table, name)
    if str(name).casefold() == "time" and len(numbers) and not (numbers % 1).any():
        return False
    # A time falls only where a series starts, and a measurement in about half of the rows.
    changes = np.diff(numbers)
    n_rises, n_falls = (changes > 0).sum(), (changes < 0).sum()
    return bool(min(n_rises, n_falls) >= (n_rises + n_falls) / 4)


def _labels_rows(table: Table, name: Hashable) -> bool:
    """Recognise an id, a part of a date, a count of the rows, or text that seldom recurs."""
    if _is_id(table, name) or str(name).casefold() in _PERIODS:
        return True
    cells = table.values(name)
    if len(cells) < _MIN_ROWS:
        return False
    if holds_numbers(table, name):
        changes = np.diff(_numbers(table, name))
        return bool((changes == 1).sum() > 0.9 * len(changes))
    return len(set(cells)) > max(_MIN_ROWS, len(cells) / 2)
