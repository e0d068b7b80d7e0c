"""Times as people write them. A spelling that can be read two ways is refused."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import shown
from seqzoo.io.readers.numbers import decimal_mark, is_number, parse_numbers

_NUMERIC = ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y"]
_WORDED = ["%d-%b-%Y", "%d %b %Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y"]
_DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%m/%Y"),
    *(own.replace("%Y", year) for year in ("%Y", "%y") for own in (*_NUMERIC, *_WORDED)),
    *(own.replace("%b", "%B") for own in _WORDED),
]
_CLOCKS = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"]
_CLOCK = re.compile(r"^(?P<date>.*?)(?:(?:^|[ T,]+)(?P<clock>\d{1,2}:\d\d.*))?$")
_MONTH = r"\d{4}\.([1-9]|1[0-2])"
_CODED = "%Y%m%d%H%M%S"


def parse_times(column: pd.Series, date_format: str | None) -> pd.Series:
    """Give numbers, dates or times of day, none of them missing."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        column = column.astype(object)
    if (blank := column.isna()).any():
        raise ValueError(
            f"column {shown(column.name)} has no time in row {blank.argmax() + 1} of the data."
        )
    column = column.infer_objects()
    if column.dtype.kind in "iuf" and date_format is None:
        whole = column.dtype.kind != "f" or (column % 1 == 0).all()
        return _calendar_codes(column.astype("int64")) if whole else column
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return column
    text = column.astype("str")
    if date_format is None and (plain := _plain_iso(text)) is not None:
        return plain
    text = text.str.strip()
    if date_format is not None:
        return _all_read(column, pd.to_datetime(text, format=date_format, errors="coerce"))
    if is_number(text.iloc[0]):
        # No decimal is written both as .9 and as .10, so these are months.
        if text.str.fullmatch(_MONTH).all() and text.str.len().nunique() > 1:
            return pd.to_datetime(text, format="%Y.%m")
        numbers = _all_read(column, parse_numbers(text, decimal_mark(text[:1000], ",") or "."))
        return parse_times(numbers, None)
    if re.match(r"\d{4}-\d\d", text.iloc[0]):
        zoned = bool(re.search(r"\d:\d\d.*(Z|[-+]\d\d(:?\d\d)?|UTC)$", text.iloc[0]))
        text = text.str.removesuffix(" UTC") if zoned else text
        times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned)
        if zoned or times.notna().all():
            return _all_read(column, times)
    parts = text.str.extract(_CLOCK)
    clocks = _clocks(parts["clock"].fillna("00:00"))
    if (parts["date"] == "").all():
        return _all_read(column, clocks)
    return _all_read(column, _dates(parts["date"].rename(column.name)) + clocks)


def from_parts(parts: pd.DataFrame) -> pd.Series:
    """Join columns named year, month, day and so on."""
    numbers = parts.apply(pd.to_numeric, errors="coerce")
    times = pd.to_datetime(numbers, errors="coerce")
    if times.isna().any():
        raise ValueError(
            f"the year, month and day in row {times.isna().argmax() + 1} of the data are no date. "
            "Correct them, or pass time=."
        )
    return times.rename("time")


def past_midnight(times: pd.Series, owners: Any) -> pd.Series:
    """Add a day each time a series' clock comes round, if its rows are otherwise in order."""
    if times.dtype.kind != "m" or times.max() >= pd.Timedelta(days=1):
        return times
    groups = np.zeros(len(times)) if owners is None else np.asarray(owners)
    strides = times.groupby(groups).diff()
    wraps = strides < -pd.Timedelta(hours=12)
    if (wraps != (strides < pd.Timedelta(0))).any():
        return times
    return times + (pd.Timedelta(days=1) * wraps.groupby(groups).cumsum()).rename(times.name)


def _calendar_codes(numbers: pd.Series) -> pd.Series:
    """Read numbers such as 200112 or 2001123123 as dates, if all of them are."""
    first, last = str(numbers.min()), str(numbers.max())
    if len(first) not in (6, 8, 10, 12, 14) or len(last) != len(first):
        return numbers
    if not "1800" <= first[:4] <= last[:4] <= "2100":
        return numbers
    dates = pd.to_datetime(numbers.astype("str"), format=_CODED[: len(first) - 2], errors="coerce")
    return dates if dates.notna().all() else numbers


def _plain_iso(text: pd.Series) -> pd.Series | None:
    """Read ISO times without a zone, several times faster than pandas does."""
    import pyarrow as pa  # noqa: PLC0415 (slow to import)

    try:
        times = pa.array(text).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return pd.Series(times, text.index, name=text.name)


def _dates(text: pd.Series) -> pd.Series:
    distinct = pd.Series(text.unique())
    readings = {
        own: pd.to_datetime(distinct, format=own, errors="coerce")
        for own in _DATES
        if _reads(distinct[0], own)
    }
    if not readings:
        return pd.Series(pd.NaT, text.index, "datetime64[s]")
    most = max(dates.count() for dates in readings.values())
    (spelling, dates), *others = (item for item in readings.items() if item[1].count() == most)
    for rival, own in others:
        if most == len(distinct) and (differs := own != dates).any():
            raise ValueError(
                f"column {shown(text.name)} holds dates such as {distinct[differs.argmax()]!r}, "
                f"which can be read two ways. Pass date_format={spelling!r} or {rival!r}, followed "
                "by any time of day, as in ' %H:%M'."
            )
    if "%y" in spelling and dates.dt.year.max() - dates.dt.year.min() > 90:
        # strptime turns the century between 68 and 69.
        dates = dates.mask(
            dates.dt.year > dates.dt.year.min() + 60, dates - pd.DateOffset(years=100)
        )
    return text.map(dict(zip(distinct, dates, strict=True))).astype(dates.dtype)


def _reads(text: str, spelling: str) -> bool:
    try:
        return datetime.datetime.strptime(text, spelling).year >= 1000
    except ValueError:
        return False


def _clocks(text: pd.Series) -> pd.Series:
    times = pd.Series(pd.NaT, text.index, "datetime64[us]")
    for spelling in _CLOCKS:
        if times.isna().any():
            times = times.fillna(pd.to_datetime(text, format=spelling, errors="coerce"))
    return times - times.dt.normalize()


def _all_read(column: pd.Series, times: pd.Series) -> pd.Series:
    if times.isna().any():
        row = int(times.isna().argmax())
        raise ValueError(
            f"column {shown(column.name)} holds {shown(column.iloc[row])} in row {row + 1} of the "
            "data, which is not a time like the others. Correct it, or pass date_format=."
        )
    return times.rename(column.name)
