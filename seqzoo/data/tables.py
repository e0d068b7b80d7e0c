"""Turn what users pass as a table into labelled numbers, or say which cell is wrong."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Bools, Floats, Ints

# A column is dependent when less than this share of it is left unexplained by the others.
_DEPENDENT = 1e-7


def as_frame(argument: str, table: Any, *, prefix: str) -> pd.DataFrame:
    """Copy a table, naming unnamed columns ``{prefix}0``, ``{prefix}1``, ..."""
    if isinstance(table, pd.Series):
        table = table.to_frame(f"{prefix}0" if table.name is None else table.name)
    try:
        frame = pd.DataFrame(table, copy=not isinstance(table, pd.DataFrame))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{argument} must be a DataFrame or an array with a row per observation, "
            f"not {type(table).__name__} ({error})"
        ) from error
    if not has_names(table):
        frame.columns = pd.Index([f"{prefix}{j}" for j in range(frame.shape[1])])
    refuse_repeated_names(argument, frame)
    return frame


def refuse_repeated_names(argument: str, frame: pd.DataFrame) -> None:
    """Refuse a table in which a name does not say which column is meant."""
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"{argument} has several columns named {listed(repeated)}; keep one.")


def require_columns(frame: Any, names: Sequence[Hashable]) -> None:
    """Refuse a table that lacks some columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"frame must be a DataFrame, not {type(frame).__name__}.")
    if several := [name for name in names if isinstance(name, list)]:
        raise ValueError(f"Name one column, not {several[0]}. Combine them into one first.")
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(f"frame has no column {listed(absent)}; it has {listed(frame.columns)}.")


def has_names(table: Any) -> bool:
    """Tell whether the user named a table's columns."""
    if isinstance(table, pd.Series):
        return table.name is not None
    if isinstance(table, pd.DataFrame):
        return not _is_default(table.columns)
    return isinstance(table, dict)


def as_numbers(argument: str, frame: pd.DataFrame) -> Floats:
    """Read a table as floats, with NaN for missing cells and no infinities."""
    values = np.empty(frame.shape)
    for j, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "mMc":
            raise ValueError(
                f"{argument}: column {shown(name)} holds {column.dtype} values. "
                "Convert it to real numbers, or leave it out."
            )
        if column.dtype == np.float64:
            values[:, j] = column.to_numpy()
        else:
            values[:, j] = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    not_finite = ~np.isfinite(values)
    if not not_finite.any():
        return values
    unparsed = not_finite & frame.notna().to_numpy()
    if unparsed.any():
        raise ValueError(
            f"{argument}: {first_cell(frame, unparsed)}, which is not a finite number. "
            "Correct it, or set it to NaN if it is missing."
        )
    return values


def first_cell(frame: pd.DataFrame, faulty: Bools) -> str:
    """Describe the first faulty cell, as in "column 'x' holds 999 in row 3"."""
    row, column = np.argwhere(faulty)[0]
    return (
        f"column {shown(frame.columns[column])} holds {shown(frame.iloc[row, column])} "
        f"in {row_name(frame.index, row)}"
    )


def row_name(index: pd.Index, position: int) -> str:
    """Name a row by its label, and by its position too where the two differ."""
    label = shown(index[position])
    return f"row {label}" if label == str(position) else f"row {label} (position {position})"


def rows_of(table: Any, frame: pd.DataFrame) -> Any:
    """Give the rows of a table that became ``frame``, labelled only if the user did so."""
    parts = table.values() if isinstance(table, dict) else [table]
    labelled = any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
    return frame if labelled else range(len(frame))


def check_rows(argument: str, table: Any, index: pd.Index) -> None:
    """Refuse a companion table that does not go row by row with the data."""
    if len(table) != len(index):
        raise ValueError(
            f"{argument} has {len(table)} rows but the data have {len(index)}. "
            "Give one row for each."
        )
    if not isinstance(table, pd.Series | pd.DataFrame) or table.index.equals(index):
        return
    labels = table.index
    # A default index says nothing, unless the other is the same row numbers after a sort.
    if (_is_default(labels) or _is_default(index)) and set(labels) != set(index):
        return
    differs = [label != expected for label, expected in zip(labels, index, strict=True)]
    position = int(np.argmax(differs))
    raise ValueError(
        f"{argument} and the data have different indexes: {shown(labels[position])} stands against "
        f"{shown(index[position])}. Align them with .loc, or match by position with .to_numpy()."
    )


def drop_index_if_unlabelled(data: Any, companion: Any) -> Any:
    """Drop a companion table's row labels if the data have none to match them with."""
    plain = isinstance(data, np.ndarray | list | tuple)
    labelled = isinstance(companion, pd.Series | pd.DataFrame)
    return companion.reset_index(drop=True) if plain and labelled else companion


def _is_default(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def select_columns(frame: Any, wanted: Any) -> list[Any]:
    """Check the ``wanted`` columns of a pandas or Dask table, by default its numeric ones."""
    if wanted is None:
        names = list(frame.select_dtypes("number").columns)
    elif isinstance(wanted, str):
        names = [wanted]
    else:
        names = list(wanted)
    known = list(frame.columns)
    absent = [name for name in names if name not in known]
    if absent or not names:
        raise ValueError(
            f"columns: there is no column {listed(absent)}; there are {listed(known)}."
        )
    return names


def match_columns(
    argument: str, frame: pd.DataFrame, names: Sequence[Hashable], *, by_name: bool
) -> pd.DataFrame:
    """Line new columns up with the fitted ones: by name if both have names, else by position."""
    if by_name:
        # Parameters label columns with text, so simulated data may have "1" for 1.
        by_text = {str(name): name for name in names if name not in frame.columns}
        frame = frame.rename(columns=lambda column: by_text.get(str(column), column))
        absent = [name for name in names if name not in frame.columns]
        if absent:
            raise ValueError(
                f"The new {argument} lack {listed(absent)}, which the model was fitted with; "
                f"they have {listed(frame.columns)}. Add or rename the columns."
            )
        return frame[list(names)]
    if frame.shape[1] != len(names):
        raise ValueError(
            f"The new {argument} have {frame.shape[1]} columns, but the model was fitted with "
            f"{len(names)}: {listed(names)}."
        )
    return frame.set_axis(list(names), axis="columns")


def column_positions(
    argument: str, columns: Any, names: Sequence[Hashable], *, by_name: bool
) -> Ints:
    """Give the position in ``columns`` of each fitted column, as ``match_columns`` pairs them."""
    numbered = pd.DataFrame([range(len(columns))], columns=columns)
    return match_columns(argument, numbered, names, by_name=by_name).to_numpy()[0]


def frozen[A: np.ndarray](values: A) -> A:
    """Make an array read-only, so that a result cannot drift from the data behind it."""
    values.setflags(write=False)
    return values


def dependent_column(values: Floats) -> tuple[int, Ints] | None:
    """Find the first column that is collinear with earlier ones, and which those are.

    No column may be constant.
    """
    if not values.size:
        return None
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    r_factor = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    for j in range(values.shape[1]):
        if j >= len(r_factor) or abs(r_factor[j, j]) < _DEPENDENT:
            coefficients = np.linalg.solve(r_factor[:j, :j], r_factor[:j, j])
            return j, np.flatnonzero(np.abs(coefficients) > 1e-4)
    return None
