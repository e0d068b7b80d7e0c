"""Buoy records of the US National Data Buoy Center, in its layouts old and new."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.io.readers.binary import FrameTable
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect

_HEADER = re.compile(r"\s*#?\s*(YY|YYYY)\s+MM\s+DD\s+hh\s")
_TIME = {"YY": "year", "YYYY": "year", "MM": "month", "DD": "day", "hh": "hour", "mm": "minute"}
_OLD_NAMES = {"WD": "WDIR", "BAR": "PRES", "BARO": "PRES", "DIR": "WDIR", "SPD": "WSPD"}
#: The columns that hold directions, in degrees.
DIRECTIONS = ("WDIR", "MWD", "GDR", *(f"DIR{depth:02}" for depth in range(1, 21)))
# A missing value is nines that fill the column, so 99 is a real direction but no real speed.
_SENTINELS = dict.fromkeys([*DIRECTIONS, "ATMP", "WTMP", "DEWP"], (999,))
_SENTINELS |= dict.fromkeys(["PRES", "GTIME"], (9999,))
_OTHER_SENTINELS = (99, 999, 9999)


def is_ndbc(source: Source) -> bool:
    """Recognise the header."""
    return bool(_HEADER.match(source.text(200)))


class BuoyTable(FrameTable):
    """The columns under today's names, with NaN where missing and one column ``time``, in UTC."""

    def __init__(self, source: Source, dialect: Dialect) -> None:
        header, *lines = source.text().strip().splitlines()
        names = [_OLD_NAMES.get(name, name) for name in header.lstrip("# ").split()]
        rows = [
            line for line in lines if line.strip() and not line.lstrip().startswith(("#", "YY"))
        ]
        # Only the tide is ever left off: the files of 2000 gain it part-way.
        min_width = len(names) - 1 if names[-1] == "TIDE" else len(names)
        for row in rows:
            if not min_width <= len(row.split()) <= len(names):
                raise ValueError(
                    f"the line {row[:40]!r} does not have the header's {len(names)} values."
                )
        if not rows:
            raise ValueError("it has no rows of data.")
        frame = pd.read_csv(io.StringIO("\n".join(rows)), sep=r"\s+", names=names, na_values=["MM"])
        parts = frame[[name for name in names if name in _TIME]].rename(columns=_TIME)
        parts["year"] += np.where(parts["year"] < 100, 1900, 0)
        values = {
            name: column.mask(column.isin(_SENTINELS.get(str(name), _OTHER_SENTINELS)))
            for name, column in frame.items()
            if name not in _TIME
        }
        table = pd.DataFrame({"time": pd.to_datetime(parts), **values})
        # The real-time files put the newest record first.
        if table["time"].is_monotonic_decreasing:
            table = table[::-1]
        super().__init__(source, dialect, table, named=True, typed=True)

    def _position(self, argument: str, name: Any) -> int:
        return super()._position(argument, _OLD_NAMES.get(name, name))
