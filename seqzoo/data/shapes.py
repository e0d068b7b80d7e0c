"""Wide tables, ragged lists and flat sequences, each read into cells that lie end to end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from seqzoo.arguments import shown
from seqzoo.arrays import Ints
from seqzoo.data import tables

# A column counts as an identifier only in a table with at least this many rows.
_MIN_ROWS_FOR_ID = 20


@dataclass(frozen=True, kw_only=True)
class Cells:
    """Sequences before their symbols are numbered.

    Attributes
    ----------
    values : (cells,) array or Categorical
    lengths : (sequences,) array
    ids : Index
        A label for each sequence.
    times, time_codes
        Each cell's time is ``times[time_codes]``.
    form : {"flat", "wide", "ragged"}
    categories : Index or None
        The alphabet, if a categorical dtype gave one.
    """

    values: Any
    lengths: Ints
    ids: pd.Index
    times: pd.Index
    time_codes: Ints
    form: str
    categories: pd.Index | None = None

    @classmethod
    def ragged(cls, values: Any, lengths: Ints, ids: pd.Index) -> Self:
        """Give sequences whose times each count from 0."""
        return cls(
            values=values,
            lengths=lengths,
            ids=ids,
            times=pd.RangeIndex(lengths.max()),
            time_codes=positions_within(lengths),
            form="ragged",
        )


def read_rows(rows: Any) -> Cells:
    """Read a wide table, a 2-D array, ragged lists, or one flat sequence."""
    if isinstance(rows, str):
        rows = list(rows)
    if isinstance(rows, pd.DataFrame) or getattr(rows, "ndim", None) == 2:
        return _read_wide(pd.DataFrame(rows))
    if isinstance(rows, Mapping):
        rows = pd.Series(list(rows.values()), pd.Index(list(rows)), dtype=object)
    if not pd.api.types.is_list_like(rows, allow_sets=False) or getattr(rows, "ndim", 1) != 1:
        raise ValueError(
            "rows must be a table with a row per sequence, a list of sequences, or one sequence "
            f"of symbols, not {type(rows).__name__}."
        )
    series = pd.Series(rows if hasattr(rows, "ndim") else list(rows))
    if series.dtype == object and len(series) and pd.api.types.is_list_like(series.iloc[0]):
        return _read_ragged(series)
    return Cells(
        values=series.to_numpy(),
        lengths=np.array([len(series)]),
        ids=pd.RangeIndex(1),
        times=series.index,
        time_codes=np.arange(len(series)),
        form="flat",
        categories=shared_categories([series.dtype]),
    )


def positions_within(lengths: Ints) -> Ints:
    """Count 0, 1, ... afresh in each sequence."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def shared_categories(dtypes: Sequence[Any]) -> pd.Index | None:
    """Give the categories if all columns have the same categorical dtype."""
    shared = all(isinstance(d, pd.CategoricalDtype) and d == dtypes[0] for d in dtypes)
    return dtypes[0].categories if shared and len(dtypes) else None


def _read_wide(frame: pd.DataFrame) -> Cells:
    """Missing cells at the end of a row are padding, as in TraMineR."""
    if frame.shape[1] == 1 and len(frame) > 1:
        raise ValueError(
            f"rows has {len(frame)} rows and one column, which would be that many sequences of one "
            "step. For one sequence, pass the column itself; for sequences of one step, pass lists."
        )
    _refuse_identifiers(frame)
    observed = frame.notna().to_numpy(bool)
    steps = np.arange(frame.shape[1])
    # A row with nothing observed keeps its first cell.
    lengths = np.where(observed, steps + 1, 1).max(axis=1, initial=0)
    uniform = frame.dtypes.nunique() == 1
    return Cells(
        values=frame.to_numpy(None if uniform else object)[steps < lengths[:, None]],
        lengths=lengths,
        ids=frame.index,
        times=frame.columns,
        time_codes=positions_within(lengths),
        form="wide",
        categories=shared_categories(list(frame.dtypes)),
    )


def _refuse_identifiers(frame: pd.DataFrame) -> None:
    if len(frame) < _MIN_ROWS_FOR_ID or frame.shape[1] < 3:
        return
    head = frame.iloc[:1000]
    for outer, inner in [(0, 1), (-1, -2)]:
        column, neighbour = head.iloc[:, outer], head.iloc[:, inner]
        if column.astype(str).is_unique and neighbour.astype(str).nunique() < len(head) / 2:
            raise ValueError(
                f"rows: column {shown(column.name)} has a different value in every row, so it "
                "looks like an identifier or a measurement. Keep only the columns of symbols."
            )


def _read_ragged(rows: pd.Series) -> Cells:
    for position, row in enumerate(rows):
        if not pd.api.types.is_list_like(row, allow_sets=False) or not len(row):
            raise ValueError(
                f"rows: {tables.row_name(rows.index, position)} is {row!r}, where a sequence of at "
                "least one step is expected. Drop it, or write an unobserved step as [None]."
            )
    lengths = np.array([len(row) for row in rows])
    values = np.fromiter((value for row in rows for value in row), object, lengths.sum())
    return Cells.ragged(values, lengths, ids=rows.index)
