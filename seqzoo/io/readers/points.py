"""``read_points``: a table of measurements, or a cytometer's file."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.data.partitions import PartitionedPoints
from seqzoo.data.points import Points
from seqzoo.exceptions import warn
from seqzoo.io.atomic import PathLike, as_path
from seqzoo.io.readers import fcs
from seqzoo.io.readers.heading import ROW_NAMES
from seqzoo.io.readers.numbers import is_number, refuse_stray_code
from seqzoo.io.readers.opening import open_table, opened
from seqzoo.io.readers.table import Table, as_ids

_ID = re.compile(r"(?i:id|index|row|rowname|name|.*[_. -]id|id[_. -].*)|.*[a-z]I[dD]")
_LABEL = re.compile(r"label|labels|class|cluster|group|target|batch", re.IGNORECASE)


def is_named_id(name: Hashable) -> bool:
    """Tell whether a column's name says that it identifies the rows."""
    return bool(_ID.fullmatch(str(name)))


def named_id(table: Table, taken: Collection[Hashable]) -> Hashable | None:
    """Give the first free column that is named as an id, and has another value in each row."""
    free = (name for name in table.columns if name not in taken and is_named_id(name))
    return next((name for name in free if table.is_distinct(name)), None)


def read_points(
    path: PathLike,
    *,
    columns: Any = None,
    id: Hashable | None = None,
    weights: Hashable | None = None,
    missing: Any = None,
    drop_missing: bool = False,
    compensate: bool = True,
    cofactor: float | None = None,
    **dialect: Any,
) -> Points | PartitionedPoints:
    """Read a row per observation, from a table or an FCS file.

    Parameters
    ----------
    path : path
        A folder of Parquet files gives ``PartitionedPoints``, which are never held whole.
    columns : names, positions, or ranges such as ``"x1:x5"``, optional
        By default, a table's numeric columns, with a warning for any that is left out because it
        holds ids, labels or text; and an FCS file's markers. A channel goes by either of its names.
    id, weights : column, optional
    missing : list, or a mapping from column to list, optional
        Codes for a missing value, besides a blank and words such as NA.
    drop_missing : bool
        Leave out the rows that have one, instead of refusing them.
    compensate : bool
        For FCS: undo the spillover that the file records.
    cofactor : float, optional
        For FCS: markers become ``arcsinh(x / cofactor)``. By default 150, or 5 for mass cytometry;
        0 leaves them linear. Scatter and time are never transformed.
    **dialect
        ``sep``, ``decimal``, ``encoding``, ``header``, ``skip_rows`` or ``table``, where the file
        does not make them plain.
    """
    if as_path(path).is_dir():
        if id is not None or weights is not None or missing is not None or drop_missing or dialect:
            raise ValueError("A folder of Parquet files takes only columns=.")
        return PartitionedPoints(path, columns=columns)
    with opened(path, dialect) as (source, written):
        if fcs.is_fcs(source):
            return Points(fcs.read_fcs(source, columns, compensate, cofactor))
        table = open_table(source, written, columns, id, weights)
        id, weights = table.find_one("id", id), table.find_one("weights", weights)
        if columns is None:
            names, id = _measurements(table, id, weights)
        else:
            names = table.find("columns", columns)
            id = named_id(table, [*names, weights]) if id is None else id
        numeric = names if weights is None else [*names, weights]
        frame = table.read(numeric, others=[] if id is None else [id], missing=missing)
        for name in names if missing is None else []:
            refuse_stray_code(frame[name])
        if id is not None:
            frame.index = as_ids(frame[id])
        frame = _complete(frame[numeric], drop_missing)
        values = frame[names] if table.named else frame[names].to_numpy()
        return Points(values, weights=None if weights is None else frame[weights].to_numpy())


def _measurements(
    table: Table, id_: Hashable | None, weights: Hashable | None
) -> tuple[list[Hashable], Hashable | None]:
    kept: list[Hashable] = []
    left_out: list[Hashable] = []
    for name in table.columns:
        cells = table.values(name)
        if name in (id_, weights, ROW_NAMES) or (not cells and str(name).startswith("(column ")):
            continue
        text = [str(cell) for cell in cells]
        whole, distinct = all(map(str.isdecimal, text)), len(set(text)) == len(text)
        counts = whole and len(text) > 4 and (np.diff(list(map(float, text))) == 1).all()
        clock = str(name).casefold() == "time" and _never_falls(text)
        if is_named_id(name) and cells and distinct and id_ is None:
            id_ = name
        elif is_named_id(name) or counts or clock or not table.is_numeric(name):
            left_out.append(name)
            id_ = name if id_ is None and cells and distinct and name == table.columns[0] else id_
        else:
            (left_out if whole and _LABEL.fullmatch(str(name)) else kept).append(name)
    if not kept:
        raise ValueError(f"none of the columns {listed(table.columns)} holds measurements.")
    if left_out:
        warn(
            f"{table.path}: column {listed(left_out)} seems to hold ids, times, labels or nothing, "
            "and is not among the measurements. Pass columns= to choose them yourself."
        )
    return kept, id_


def _never_falls(cells: list[str]) -> bool:
    numbers = pd.Series([cell.replace(",", ".") for cell in cells if is_number(cell)])
    return len(numbers) > 4 and pd.to_numeric(numbers, errors="coerce").is_monotonic_increasing


def _complete(frame: pd.DataFrame, drop_missing: bool) -> pd.DataFrame:
    gaps = frame.isna()
    if not gaps.any(axis=None):
        return frame
    rows = gaps.any(axis=1).to_numpy()
    if not drop_missing:
        name = gaps[rows].iloc[0].idxmax()
        raise ValueError(
            f"{rows.sum()} rows lack a value, the first in column {shown(name)} of row "
            f"{rows.argmax() + 1} of the data. Pass drop_missing=True to leave them out."
        )
    return frame[~rows]
