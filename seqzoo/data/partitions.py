"""Data too large for memory, as Dask partitions that are visited one at a time."""

import copy
import functools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from seqzoo import extras
from seqzoo.arguments import listed
from seqzoo.arrays import Floats
from seqzoo.cores import run_in_batch
from seqzoo.data import tables
from seqzoo.data.container import Container, is_dask
from seqzoo.data.points import Points

# Row groups of Parquet are joined into partitions of about this many values.
_VALUES_PER_PART, _SAMPLE_ROWS = 2**22, 20_000


def _dask() -> Any:
    return extras.require("dask", "dask", "Data in partitions")


@dataclass(frozen=True, eq=False, repr=False, init=False)
class PartitionedPoints(Container):
    """A table for ``VariableBlockHMM`` that is never held whole. Rows are numbered from 0.

    Parameters
    ----------
    values : Dask array or DataFrame, or the path of a folder of Parquet files
        The files are taken in the order of their names.
    columns : sequence of names, optional
        The columns to use, or names for those of an array. By default, all numeric columns.

    Attributes
    ----------
    columns : Index
    named : bool
    files : tuple
        For a folder, each partition's file and row groups. Only these outlast ``save``.
    """

    columns: pd.Index
    named: bool
    files: tuple[tuple[str, tuple[int, ...]], ...]

    in_memory: ClassVar[bool] = False

    def __init__(self, values: Any, *, columns: Sequence[Hashable] | None = None) -> None:
        files: tuple[Any, ...] = ()
        if not is_dask(values):
            names, files = _parquet_parts(Path(values).expanduser().resolve(), columns)
        elif hasattr(values, "columns"):
            names = _present(
                list(values.select_dtypes("number").columns), columns, list(values.columns)
            )
            values = values[names]
        elif values.ndim == 2 and (columns is None or len(columns) == values.shape[1]):
            names = list(columns or (f"x{j}" for j in range(values.shape[1])))
            values = values.rechunk({1: -1})
        else:
            raise ValueError(f"values must be (rows, columns), but has shape {values.shape}.")
        named = columns is not None or hasattr(values, "columns") or bool(files)
        vars(self).update(columns=pd.Index(names), named=named, files=files)
        vars(self)["_lazy"] = None if files else list(np.ravel(values.to_delayed()))

    def __len__(self) -> int:
        return int(self._survey[0].sum())

    def __repr__(self) -> str:
        rows = f"{len(self):,} rows" if "_survey" in vars(self) else "rows"
        return f"PartitionedPoints({rows} of {listed(self.columns)})"

    @property
    def index(self) -> pd.Index:
        """Number the rows."""
        return pd.RangeIndex(len(self))

    @property
    def weights(self) -> Floats:
        """Give a one for each row, in no memory."""
        return np.broadcast_to(1.0, len(self))

    @property
    def moments(self) -> tuple[Floats, Floats]:
        """Give each column's mean and standard deviation."""
        return self._survey[1]

    @property
    def overview(self) -> Points:
        """Give evenly spaced rows, which carry the moments of all."""
        return self._survey[2]

    @property
    def lengths(self) -> np.ndarray:
        """Count the rows of each partition."""
        return self._survey[0]

    def on(self, scheduler: Any) -> Self:
        """Give the same table, to be visited by a Dask client or an executor."""
        moved = copy.copy(self)
        vars(moved)["_scheduler"] = scheduler or vars(self).get("_scheduler")
        return moved

    def like(self, fitted: Any) -> Self:
        """Put new data in the columns that a model was fitted with."""
        numbered = pd.DataFrame([range(len(self.columns))], columns=self.columns)
        by_name = self.named and fitted.named
        order = tables.match_columns("values", numbered, list(fitted.columns), by_name=by_name)
        moved = copy.copy(self)
        vars(moved).pop("_survey", None)
        vars(moved).update(columns=fitted.columns, _view=(self, order.to_numpy()[0]))
        return moved

    def map_partitions[Result](
        self, task: Callable[..., Result], *each: Iterable[Any]
    ) -> list[Result]:
        """Give ``task(points, ...)`` for each partition that has rows, with an item of ``each``."""
        dask, jobs = _dask(), []
        for (load, source), *items in zip(self._sources(), *each, strict=False):
            jobs.append(
                dask.delayed(functools.partial(_run, task, load, items), pure=False)(source)
            )
        results = dask.compute(*jobs, scheduler=vars(self).get("_scheduler"))
        return [result for result in results if result is not None]

    def take(self, rows: np.ndarray) -> Points:
        """Bring some rows, given in rising order, into memory."""
        edges = np.cumsum(self.lengths)
        each = np.split(rows, np.searchsorted(rows, edges[:-1]))
        parts = self.map_partitions(_rows_of, map(np.subtract, each, edges - self.lengths))
        return Points(pd.DataFrame(np.concatenate(parts), rows, self.columns))

    def _sources(self) -> list[tuple[Callable[[Any], pd.DataFrame], Any]]:
        if view := vars(self).get("_view"):
            return [
                (functools.partial(_reordered, load, view[1], self.columns), source)
                for load, source in view[0]._sources()
            ]
        if self.files:
            return [
                (functools.partial(_read_parquet, own, self.columns), None) for own in self.files
            ]
        if not vars(self).get("_lazy"):
            raise ValueError(
                "A Dask array is not saved with its fit. Attach it again with "
                "seqzoo.fit(fit.model, array, init=fit.params, max_iter=0)."
            )
        return [(functools.partial(_labelled, self.columns), part) for part in vars(self)["_lazy"]]

    @functools.cached_property
    def _survey(self) -> tuple[np.ndarray, tuple[Floats, Floats], Points]:
        """Make one pass for the lengths, the moments and a sample."""
        n_parts = len(self._sources())
        found = self.map_partitions(
            functools.partial(_describe, -(-_SAMPLE_ROWS // n_parts)), range(n_parts)
        )
        if not found:
            raise ValueError("values is empty: no partition has a row.")
        numbers, counts, means, spreads, samples = map(list, zip(*found, strict=True))
        centre = means[0] + np.average(np.subtract(means, means[0]), 0, counts)
        variance = np.average(np.square(spreads) + (means - centre) ** 2, 0, counts)
        sample = Points(pd.DataFrame(np.concatenate(samples), columns=self.columns))
        vars(sample)["moments"] = moments = centre, np.sqrt(variance)
        return np.bincount(numbers, counts, n_parts).astype(np.int64), moments, sample


def _present(default: list[Any], wanted: Any, known: list[Any]) -> list[Any]:
    names = default if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if (absent := [name for name in names if name not in known]) or not names:
        raise ValueError(
            f"columns: there is no column {listed(absent)}; there are {listed(known)}."
        )
    return names


def _parquet_parts(folder: Path, columns: Any) -> tuple[list[Any], tuple[Any, ...]]:
    import pyarrow as pa  # noqa: PLC0415 (slow to import)
    import pyarrow.parquet as pq  # noqa: PLC0415 (slow to import)

    paths = sorted(
        (
            own
            for own in folder.rglob("*")
            if own.suffix in (".parquet", ".pq", ".parq") and own.name[0] not in "._"
        ),
        key=lambda own: [
            int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(own))
        ],
    )
    if not paths:
        raise ValueError(f"{folder} is not a folder with files named *.parquet.")
    names, parts = columns, []
    for path in paths:
        try:
            about = pq.read_metadata(path)
        except pa.ArrowException as error:
            raise ValueError(f"{path} is damaged or cut short ({error}).") from error
        table = about.schema.to_arrow_schema().empty_table().to_pandas()
        try:
            names = _present(list(table.select_dtypes("number")), names, list(table))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        rows = [about.row_group(i).num_rows for i in range(about.num_row_groups)]
        part = (np.cumsum(rows) - rows) * len(names) // _VALUES_PER_PART
        parts += [(str(path), tuple(np.flatnonzero(part == i).tolist())) for i in np.unique(part)]
    return names, tuple(parts)


def _read_parquet(part: tuple[str, tuple[int, ...]], columns: pd.Index, _: None) -> pd.DataFrame:
    import pyarrow.parquet as pq  # noqa: PLC0415 (slow to import)

    with pq.ParquetFile(part[0]) as file:
        table = file.read_row_groups(part[1], list(columns), use_threads=False)
    return table.to_pandas(use_threads=False, ignore_metadata=True)


def _labelled(columns: pd.Index, values: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(values), columns=columns, copy=False)


def _reordered(
    load: Callable[[Any], pd.DataFrame], order: np.ndarray, columns: pd.Index, source: Any
) -> pd.DataFrame:
    return load(source).iloc[:, order].set_axis(columns, axis="columns")


def _run(
    task: Callable[..., Any], load: Callable[[Any], pd.DataFrame], items: list[Any], source: Any
) -> Any:
    """Use one core, since other partitions are using the rest."""
    frame = load(source)
    return run_in_batch("partition", task, Points(frame), *items) if len(frame) else None


def _describe(most_rows: int, points: Points, number: int) -> tuple[Any, ...]:
    return (
        number,
        len(points),
        *points.moments,
        points.values[:: -(-len(points) // most_rows)].copy(),
    )


def _rows_of(points: Points, rows: np.ndarray) -> np.ndarray:
    return points.values[rows]
