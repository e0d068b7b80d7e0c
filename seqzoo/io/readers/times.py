"""Times as people write them. Dates that can be read two ways are refused."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import shown
from seqzoo.io.readers.numbers import decimal_mark, is_number, parse_numbers
from seqzoo.io.readers.table import Table

_NUMERIC = ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y"]
_WORDED = ["%d-%b-%Y", "%d %b %Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y"]
_DATE_FORMATS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%m/%Y"),
    *_NUMERIC,
    *_WORDED,
    *(date_format.replace("%Y", "%y") for date_format in (*_NUMERIC, *_WORDED)),
    *(date_format.replace("%b", "%B") for date_format in _WORDED),
]
_TIME_FORMATS = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"]
_DATE_AND_TIME = re.compile(r"^(?P<date>.*?)(?:(?:^|[ T,]+)(?P<clock>\d{1,2}:\d\d.*))?$")
_MONTH = r"\d{4}\.([1-9]|1[0-2])"
_INTEGER_FORMAT = "%Y%m%d%H%M%S"


def parse_times(column: pd.Series, table: Table) -> pd.Series:
    """Give a table's column as numbers, dates or times of day, none of them missing."""
    date_format = table.dialect.date_format
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        column = column.astype(object)
    blank = column.isna()
    if blank.any():
        raise ValueError(
            f"column {shown(column.name)} has no time in row {blank.argmax() + 1} of the data."
        )
    column = column.infer_objects()
    if column.dtype.kind == "f":
        _require_parsed(column, column.where(np.isfinite(column)))
    if column.dtype.kind in "iuf" and date_format is None:
        whole = column.dtype.kind != "f" or (column % 1 == 0).all()
        return _integers_as_dates(column.astype("int64")) if whole else column
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return column
    text = column.astype("str")
    if date_format is None and (plain := _parse_naive_iso(text)) is not None:
        return plain
    text = text.str.strip()
    if date_format is not None:
        return _require_parsed(column, pd.to_datetime(text, format=date_format, errors="coerce"))
    if is_number(text.iloc[0]):
        # No decimal is written both as .9 and as .10, so these are months.
        if text.str.fullmatch(_MONTH).all() and text.str.len().nunique() > 1:
            return pd.to_datetime(text, format="%Y.%m")
        mark = table.dialect.decimal or decimal_mark(text[:1000], table.likely_mark)
        if mark is None:
            raise ValueError(
                f"column {shown(column.name)} holds times in which a comma could mark decimals or "
                "thousands. Pass decimal=',' or decimal='.'."
            )
        return parse_times(_require_parsed(column, parse_numbers(text, mark)), table)
    if re.match(r"\d{4}-\d\d", text.iloc[0]):
        zoned = bool(re.search(r"\d:\d\d.*(Z|[-+]\d\d(:?\d\d)?|UTC)$", text.iloc[0]))
        if zoned:
            text = text.str.removesuffix(" UTC")
        times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned)
        if zoned or times.notna().all():
            return _require_parsed(column, times)
    parts = text.str.extract(_DATE_AND_TIME)
    times_of_day = _parse_times_of_day(parts["clock"].fillna("00:00"))
    if (parts["date"] == "").all():
        return _require_parsed(column, times_of_day)
    return _require_parsed(column, _parse_dates(parts["date"].rename(column.name)) + times_of_day)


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


def unwrap_midnight(times: pd.Series, series_ids: Any) -> pd.Series:
    """Add a day each time a series' clock comes round, if its rows are otherwise in order."""
    if times.dtype.kind != "m" or times.max() >= pd.Timedelta(days=1):
        return times
    groups = np.zeros(len(times)) if series_ids is None else np.asarray(series_ids)
    intervals = times.groupby(groups).diff()
    wraps = intervals < -pd.Timedelta(hours=12)
    if (wraps != (intervals < pd.Timedelta(0))).any():
        return times
    return times + (pd.Timedelta(days=1) * wraps.groupby(groups).cumsum()).rename(times.name)


def _integers_as_dates(numbers: pd.Series) -> pd.Series:
    """Read numbers such as 200112 or 2001123123 as dates, if all of them are."""
    first, last = str(numbers.min()), str(numbers.max())
    if len(first) not in (6, 8, 10, 12, 14) or len(last) != len(first):
        return numbers
    if not "1800" <= first[:4] <= last[:4] <= "2100":
        return numbers
    dates = pd.to_datetime(
        numbers.astype("str"), format=_INTEGER_FORMAT[: len(first) - 2], errors="coerce"
    )
    return dates if dates.notna().all() else numbers


def _parse_naive_iso(text: pd.Series) -> pd.Series | None:
    """Read ISO times without a zone, several times faster than pandas does."""
    import pyarrow as pa  # noqa: PLC0415 (slow to import)

    try:
        times = pa.array(text).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return pd.Series(times, text.index, name=text.name)


def _parse_dates(text: pd.Series) -> pd.Series:
    distinct = pd.Series(text.unique())
    readings = {
        date_format: pd.to_datetime(distinct, format=date_format, errors="coerce")
        for date_format in _DATE_FORMATS
        if _matches_format(distinct[0], date_format)
    }
    if not readings:
        return pd.Series(pd.NaT, index=text.index, dtype="datetime64[s]")
    n_parsed = max(dates.count() for dates in readings.values())
    best, *rivals = (name for name, dates in readings.items() if dates.count() == n_parsed)
    dates = readings[best]
    for rival in rivals:
        differs = readings[rival] != dates
        if n_parsed == len(distinct) and differs.any():
            raise ValueError(
                f"column {shown(text.name)} holds dates such as {distinct[differs.argmax()]!r}, "
                f"which can be read two ways. Pass date_format={best!r} or {rival!r}, followed "
                "by any time of day, as in ' %H:%M'."
            )
    years = dates.dt.year
    if "%y" in best and years.max() - years.min() > 90:
        # strptime turns the century between 68 and 69.
        dates = dates.mask(years > years.min() + 60, dates - pd.DateOffset(years=100))
    return text.map(dict(zip(distinct, dates, strict=True))).astype(dates.dtype)


def _matches_format(text: str, date_format: str) -> bool:
    try:
        return datetime.datetime.strptime(text, date_format).year >= 1000
    except ValueError:
        return False


def _parse_times_of_day(text: pd.Series) -> pd.Series:
    times = pd.Series(pd.NaT, index=text.index, dtype="datetime64[us]")
    for time_format in _TIME_FORMATS:
        if times.isna().any():
            times = times.fillna(pd.to_datetime(text, format=time_format, errors="coerce"))
    return times - times.dt.normalize()


def _require_parsed(column: pd.Series, times: pd.Series) -> pd.Series:
    if times.isna().any():
        row = int(times.isna().argmax())
        raise ValueError(
            f"column {shown(column.name)} holds {shown(column.iloc[row])} in row {row + 1} of the "
            "data, which is not a time like the others. Correct it, or pass date_format=."
        )
    return times.rename(column.name)
