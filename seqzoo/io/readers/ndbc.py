"""Buoy records of the US National Data Buoy Center, in its layouts old and new."""

import io
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.io.readers.binary import FrameTable
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect

_HEADER = re.compile(r"^[^\S\n]*#?[^\S\n]*(YY|YYYY)\s+MM\s+DD\s+hh\s", re.MULTILINE)
_TIME = {
    **{"YY": "year", "YYYY": "year", "MM": "month", "DD": "day"},
    **{"hh": "hour", "mm": "minute", "ss": "second"},
}
_OLD_NAMES = {
    **{"WD": "WDIR", "DIR": "WDIR", "SPD": "WSPD", "GSP": "GST"},
    **{"BAR": "PRES", "BARO": "PRES", "H0": "WVHT", "AVP": "APD"},
}
_DIRECTION = re.compile(r"WDIR|MWD|GDR|SwD|WWD|DIR\d+")
# A missing value is nines that fill the column, so 99 is a real direction but no real speed.
_NEVER_99 = (
    *("WSPD", "GST", "WSPD10", "WSPD20", "GMN", "VIS", "TIDE", "PTDY"),
    *("WVHT", "DPD", "APD", "SwH", "SwP", "WWH", "WWP"),
    *("ATMP", "WTMP", "DEWP", "OTMP", "CHILL", "HEAT", "COND", "SAL", "O2PPM", "PH"),
)
_MAY_BE_999 = re.compile(r"PRES|[GPW]TIME|HEIGHT|SRAD1|[SL]WRAD|EH")


def is_ndbc(source: Source) -> bool:
    """Recognise the header."""
    return bool(_HEADER.search(source.text(2000)))


def is_direction(name: Hashable) -> bool:
    """Tell whether a buoy's column holds directions, in degrees or as compass points."""
    return _DIRECTION.fullmatch(str(name)) is not None


def _sentinels(name: Hashable) -> tuple[int, ...]:
    if is_direction(name):
        return -99, 999
    if name in _NEVER_99:
        return 99, 999, 9999
    if _MAY_BE_999.fullmatch(str(name)):
        return (9999,)
    return 999, 9999


class BuoyTable(FrameTable):
    """The columns under today's names, with NaN where missing and one column ``time``, in UTC."""

    def __init__(self, source: Source, dialect: Dialect) -> None:
        lines = [" ".join(line.split()) for line in source.text().splitlines()]
        top = next(i for i, line in enumerate(lines) if _HEADER.match(f"{line} "))
        names = _read_names(lines[top])
        rows = []
        for line in lines[top + 1 :]:
            if _HEADER.match(f"{line} "):
                later = _read_names(line)
                if later != names[: len(later)]:
                    raise ValueError(
                        f"its columns change part-way, to {line[:40]!r}. Read each part by itself."
                    )
            elif line and not line.startswith(("#", "yr ", "```")):
                rows.append(line)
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
        if any(dtype.kind != "i" for dtype in parts.dtypes):
            raise ValueError(
                "some of its dates are not whole numbers. Correct or drop those lines."
            )
        parts["year"] += np.where(parts["year"] < 100, 1900, 0)
        values = {
            name: column.mask(column.isin(_sentinels(name)))
            for name, column in frame.items()
            if name not in _TIME
        }
        table = pd.DataFrame({"time": pd.to_datetime(parts), **values})
        # The real-time files put the newest record first.
        if table["time"].is_monotonic_decreasing:
            table = table[::-1]
        super().__init__(source, dialect, table, named=True, typed=True)

    def knows_codes(self, name: Hashable) -> bool:
        # A current of 99 cm/s or a depth of 99 m may be real, so such nines are questioned.
        return is_direction(name) or name in (*_NEVER_99, "PRES") or str(name).startswith("DEP")

    def _position(self, argument: str, name: Any) -> int:
        return super()._position(argument, _OLD_NAMES.get(name, name))


def _read_names(header: str) -> list[str]:
    names = [_OLD_NAMES.get(name, name) for name in header.lstrip("# ").split()]
    return ["YY", *names[1:]]
