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
from seqzoo.io.readers.dispatch import open_table, opened
from seqzoo.io.readers.header import ROW_NAMES
from seqzoo.io.readers.ids import as_ids
from seqzoo.io.readers.labels import as_covariates
from seqzoo.io.readers.ndbc import BuoyTable
from seqzoo.io.readers.numbers import LARGE_SENTINELS, refuse_sentinel
from seqzoo.io.readers.table import Table
from seqzoo.io.readers.time_grid import time_grid
from seqzoo.io.readers.times import from_parts, parse_times, unwrap_midnight

_TIMES = ("timestamp", "datetime", "date_time", "date time", "time", "date", "t", "step", "epoch")
_GERMAN_TIMES = ("mess_datum", "datum")
_TIMESTAMP = re.compile(r"(\d{4}-\d\d-\d\d|\d{1,2}[./]\d{1,2}[./]\d{4})([ T]\d.*)?")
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
    with opened(path, dialect) as (source, file_dialect):
        table = open_table(source, file_dialect, angles, covariates, time or None, series)
        pair = table.find("angles", angles)
        series = table.find_one("series", series)
        if len(pair) != 2:
            raise ValueError(f"angles must name two columns, not {listed(pair)}.")
        covariates = [] if covariates is None else table.find("covariates", covariates)
        time_columns = _time_columns(table, time, taken=[*pair, *covariates, series])
        numeric = [name for name in covariates if table.is_numeric(name) and name not in pair]
        labels = [name for name in covariates if name not in (*numeric, *pair)]
        keys = time_columns if series is None else [*time_columns, series]
        # With nothing but the angles in a row, a blank row is a step at which both are missing.
        frame = table.read(
            numeric=[*pair, *numeric],
            labels=labels,
            others=[name for name in keys if name not in (*numeric, *labels)],
            missing=missing,
            keep_blank_rows=len(table.columns) == 2,
        )
        is_buoy = isinstance(table, BuoyTable)
        if missing is None and not is_buoy:
            frame[pair] = _mask_sentinels(frame[pair], frame[numeric])
        if not unit:
            unit = "degrees" if is_buoy else _infer_unit(frame[pair])

        series_ids = None if series is None else as_ids(frame[series]).to_numpy()
        values = frame[pair]
        covariate_table = as_covariates(frame[covariates])
        if interpolate is None:
            may_interpolate = is_buoy or covariate_table.notna().all(axis=None)
        else:
            may_interpolate = bool(interpolate)
        if time_columns:
            grid = time_grid(_read_times(table, frame[time_columns], series_ids), series_ids, gaps)
            values = grid.align(values)
            covariate_table = grid.align(covariate_table)
            series_ids = grid.series
        covariate_table = _interpolate(
            covariate_table, series_ids, allowed=may_interpolate, confirmed=bool(interpolate)
        )
        if not table.named:
            values = values.set_axis(pd.RangeIndex(2), axis="columns")
        return Angles(
            values, unit=unit, covariates=covariate_table if covariates else None, series=series_ids
        )


def _time_columns(table: Table, time: Any, taken: list[Hashable]) -> list[Hashable]:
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


def _read_times(table: Table, columns: pd.DataFrame, series_ids: Any) -> pd.Series:
    if columns.shape[1] > 2:
        return from_parts(columns.set_axis(_CALENDAR[: columns.shape[1]], axis="columns"))
    column = columns.iloc[:, 0]
    if columns.shape[1] == 2:
        time_of_day = columns.iloc[:, 1]
        column = (column.astype("str") + " " + time_of_day.astype("str")).rename("time")
    times = unwrap_midnight(parse_times(column, table.dialect.date_format), series_ids)
    return times.rename("time") if times.name == ROW_NAMES else times


def _mask_sentinels(angles: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Blank the sentinel values that no angle can be, and ask about those that one could."""
    extreme = np.fmax.reduce(_max_abs(angles)) >= min(map(abs, LARGE_SENTINELS))
    if extreme and (coded := angles.isin(LARGE_SENTINELS)).any(axis=None):
        found = ", ".join(f"{code:g}" for code in np.unique(angles.to_numpy()[coded]))
        warn(
            f"{coded.sum(axis=None)} angles are {found}, and were read "
            f"as missing. Pass missing=[{found}] to confirm it."
        )
        angles = angles.mask(coded)
    for name, column in [*angles.items(), *covariates.items()]:
        refuse_sentinel(column, positive=name in angles)
    return angles


def _max_abs(angles: pd.DataFrame) -> list[float]:
    columns = [column.to_numpy() for _, column in angles.items()]
    return [max(np.fmax.reduce(column), -np.fmin.reduce(column)) for column in columns]


def _infer_unit(angles: pd.DataFrame) -> str:
    sizes = np.nan_to_num(_max_abs(angles))
    turn = 1.005 * FULL_TURN["radians"]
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


def _interpolate(
    covariates: pd.DataFrame, series_ids: Any, *, allowed: bool, confirmed: bool
) -> pd.DataFrame:
    n_missing = covariates.isna().sum()
    if not n_missing.any():
        return covariates
    names = listed(n_missing.index[n_missing > 0])
    what = f"{n_missing.sum()} values of the covariate {names} are missing"
    if not allowed:
        raise ValueError(f"{what}. Pass interpolate=True to fill them from their neighbours.")
    if not confirmed:
        warn(f"{what}, and were filled from their neighbours. Pass interpolate=True to confirm it.")
    if series_ids is None:
        series_ids = np.zeros(len(covariates))
    groups = covariates.reset_index(drop=True).groupby(series_ids)
    return groups.transform(_fill_column).set_axis(covariates.index)


def _fill_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        column = column.interpolate()
    return column.ffill().bfill()
