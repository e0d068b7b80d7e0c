"""``read_angles``: pairs of directions over time, from a table or a buoy's records."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, one_of
from seqzoo.data.angles import FULL_TURN, Angles
from seqzoo.exceptions import warn
from seqzoo.io.atomic import PathLike
from seqzoo.io.readers.heading import ROW_NAMES
from seqzoo.io.readers.labels import as_covariates
from seqzoo.io.readers.ndbc import BuoyTable
from seqzoo.io.readers.numbers import LARGE_CODES, refuse_stray_code
from seqzoo.io.readers.opening import open_table, opened
from seqzoo.io.readers.schedule import on_schedule
from seqzoo.io.readers.table import Table, as_ids
from seqzoo.io.readers.times import from_parts, parse_times, past_midnight

_TIMES = ("timestamp", "datetime", "date_time", "date time", "time", "date", "t", "step", "epoch")
_GERMAN_TIMES = ("mess_datum", "datum")
_STAMP = re.compile(r"(\d{4}-\d\d-\d\d|\d{1,2}[./]\d{1,2}[./]\d{4})([ T]\d.*)?")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def read_angles(
    path: PathLike,
    *,
    angles: Any,
    covariates: Any = None,
    unit: str | None = None,
    time: Any = None,
    series: Hashable | None = None,
    missing: Any = None,
    gaps: str | None = None,
    interpolate: bool | None = None,
    **dialect: Any,
) -> Angles:
    """Read two columns of angles, from a table or a text file of the National Data Buoy Center.

    Parameters
    ----------
    path : path
    angles : two names or positions
    covariates : names or positions, optional
    unit : {"radians", "degrees"}, optional
        By default it is told from the range of the angles, if that leaves no doubt.
    time : column or columns, or False, optional
        One column; a date and a time of day; or year, month, day and so on. Rows are sorted by it,
        and it becomes the index. By default, what is named or written like a time.
        With False, rows are consecutive steps in the order given.
    series : column, optional
        Names the independent series, such as several buoys.
    missing : list, or a mapping from column to list, optional
        Codes for a missing value, besides a blank and words such as NA. By default, angles such as
        999 that cannot be real are missing, with a warning.
    gaps : {"missing", "ignore"}, optional
        Whether skipped steps become rows of missing angles. By default they do, with a warning.
    interpolate : bool, optional
        Whether to fill missing covariates from their neighbours. By default that is done, with a
        warning, only for skipped steps and for a buoy's records.
    **dialect
        ``sep``, ``decimal``, ``encoding``, ``header``, ``skip_rows``, ``table`` or
        ``date_format``, where the file does not make them plain.
    """
    if gaps is not None:
        one_of("gaps", gaps, ("missing", "ignore"))
    with opened(path, dialect) as (source, written):
        table = open_table(source, written, angles, covariates, time or None, series)
        pair, series = table.find("angles", angles), table.find_one("series", series)
        if len(pair) != 2:
            raise ValueError(f"angles must name two columns, not {listed(pair)}.")
        terms = [] if covariates is None else table.find("covariates", covariates)
        clock = _time_columns(table, time, [*pair, *terms, series])
        numeric = [name for name in terms if table.is_numeric(name) and name not in pair]
        labels = [name for name in terms if name not in (*numeric, *pair)]
        keys = [*clock, *([] if series is None else [series])]
        # With nothing but the angles in a row, a blank row is a step at which both are missing.
        frame = table.read(
            [*pair, *numeric],
            labels,
            [name for name in keys if name not in (*numeric, *labels)],
            missing=missing,
            keep_blank_rows=len(table.columns) == 2,
        )
        is_buoy = isinstance(table, BuoyTable)
        if missing is None and not is_buoy:
            frame[pair] = _without_codes(frame[pair], frame[numeric])
        unit = unit or ("degrees" if is_buoy else _unit(frame[pair]))
        owners = None if series is None else as_ids(frame[series]).to_numpy()
        values, given = frame[pair], as_covariates(frame[terms])
        fillable = bool(interpolate) or (
            interpolate is None and (is_buoy or given.notna().all(axis=None))
        )
        if clock:
            rows, index, owners = on_schedule(_times(table, frame[clock], owners), owners, gaps)
            moved = not np.array_equal(rows, np.arange(len(values)))
            values, given = (
                (own.reset_index(drop=True).reindex(rows) if moved else own).set_axis(index)
                for own in (values, given)
            )
        given = _filled(given, owners, fillable, quiet=bool(interpolate))
        if not table.named:
            values = values.set_axis(pd.RangeIndex(2), axis="columns")
        return Angles(values, unit=unit, covariates=given if terms else None, series=owners)


def _time_columns(table: Table, time: Any, taken: list[Hashable]) -> list[Hashable]:
    if time is not None:
        return [] if time is False else table.find("time", time)
    free = {str(name).casefold(): name for name in table.columns if name not in taken}
    if {"date", "time"} <= free.keys() and ":" in str(table.sample[free["time"]].iloc[0])[:3]:
        return [free["date"], free["time"]]
    stamped = [
        name
        for name in free.values()
        if (cells := table.values(name)[:20]) and all(_STAMP.fullmatch(str(c)) for c in cells)
    ]
    if not stamped and {*_CALENDAR[:3]} <= free.keys():
        return [free[name] for name in _CALENDAR if name in free]
    return [*(free[name] for name in (*_TIMES, *_GERMAN_TIMES) if name in free), *stamped][:1]


def _times(table: Table, columns: pd.DataFrame, owners: Any) -> pd.Series:
    if columns.shape[1] > 2:
        return from_parts(columns.set_axis(_CALENDAR[: columns.shape[1]], axis="columns"))
    first, *rest = (column for _, column in columns.items())
    for column in rest:
        first = (first.astype("str") + " " + column.astype("str")).rename("time")
    times = past_midnight(parse_times(first, table.dialect.date_format), owners)
    return times.rename("time") if times.name == ROW_NAMES else times


def _without_codes(angles: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Blank the codes that no angle can be, and ask about those that one could."""
    extreme = np.fmax.reduce(_sizes(angles)) >= min(map(abs, LARGE_CODES))
    if extreme and (coded := angles.isin(LARGE_CODES)).any(axis=None):
        found = ", ".join(f"{code:g}" for code in np.unique(angles.to_numpy()[coded]))
        warn(
            f"{coded.sum(axis=None)} angles are {found}, and were read "
            f"as missing. Pass missing=[{found}] to confirm it."
        )
        angles = angles.mask(coded)
    for name, column in [*angles.items(), *covariates.items()]:
        refuse_stray_code(column, positive=name in angles)
    return angles


def _sizes(angles: pd.DataFrame) -> list[float]:
    columns = [own.to_numpy() for _, own in angles.items()]
    return [max(np.fmax.reduce(own), -np.fmin.reduce(own)) for own in columns]


def _unit(angles: pd.DataFrame) -> str:
    sizes, turn = np.nan_to_num(_sizes(angles)), 1.005 * FULL_TURN["radians"]
    in_tens = sizes.max() <= 36 and len(angles) > 20 and not (angles % 1 > 0).any(axis=None)
    if sizes.min() > 2 * turn and not in_tens:
        return "degrees"
    if sizes.max() <= turn and (angles.head(10_000).fillna(0) % 1 != 0).any(axis=None):
        return "radians"
    reach = " and ".join(f"{size:.3g}" for size in sizes)
    raise ValueError(
        f"the angles reach {reach}, which does not show their unit. Pass unit='degrees' or "
        "unit='radians'; both columns must be in the same one, and not in tens of degrees."
    )


def _filled(given: pd.DataFrame, owners: Any, allowed: bool, *, quiet: bool) -> pd.DataFrame:
    gaps = given.isna().sum()
    if not gaps.any():
        return given
    where = f"{gaps.sum()} values of the covariate {listed(gaps.index[gaps > 0])} are missing"
    if not allowed:
        raise ValueError(f"{where}. Pass interpolate=True to fill them from their neighbours.")
    if not quiet:
        warn(
            f"{where}, and were filled from their neighbours. Pass interpolate=True to confirm it."
        )

    def fill(column: pd.Series) -> pd.Series:
        return (column.interpolate() if column.dtype.kind == "f" else column).ffill().bfill()

    groups = given.reset_index(drop=True).groupby(
        np.zeros(len(given)) if owners is None else owners
    )
    return groups.transform(fill).set_axis(given.index)
