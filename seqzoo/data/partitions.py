"""Data too large for memory, as Dask partitions that are visited one at a time."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from seqzoo import extras
from seqzoo.arguments import listed
from seqzoo.arrays import Floats
from seqzoo.cores import run_in_batch
from seqzoo.data import parquet, tables
from seqzoo.data.container import Container, is_dask, replace_fields
from seqzoo.data.points import Points
from seqzoo.frozen import set_fields

_SAMPLE_ROWS = 20_000


class _Partition(NamedTuple):
    """``load(source)`` gives the rows, once Dask has computed any delayed ``source``."""

    load: Callable[[Any], pd.DataFrame]
    source: Any


class _View(NamedTuple):
    """Another table's rows, with its columns at these positions."""

    base: "PartitionedPoints"
    positions: np.ndarray


class _PartitionSummary(NamedTuple):
    number: int
    n_rows: int
    mean: Floats
    sd: Floats
    sample: np.ndarray


class _Summary(NamedTuple):
    lengths: np.ndarray
    moments: tuple[Floats, Floats]
    sample: Points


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

    # Defaults that an instance may override. As fields, they would be saved.
    _delayed: ClassVar[list[Any] | None] = None
    _view: ClassVar[_View | None] = None
    _scheduler: ClassVar[Any] = None

    def __init__(self, values: Any, *, columns: Sequence[Hashable] | None = None) -> None:
        files: tuple[parquet.RowGroups, ...] = ()
        if not is_dask(values):
            names, files = parquet.list_partitions(Path(values).expanduser().resolve(), columns)
        elif hasattr(values, "columns"):
            names = tables.select_columns(values, columns)
            values = values[names]
        elif values.ndim == 2 and (columns is None or len(columns) == values.shape[1]):
            names = list(columns or (f"x{j}" for j in range(values.shape[1])))
            values = values.rechunk({1: -1})
        else:
            raise ValueError(f"values must be (rows, columns), but has shape {values.shape}.")
        named = columns is not None or hasattr(values, "columns") or bool(files)
        set_fields(self, columns=pd.Index(names), named=named, files=files)
        if not files:
            set_fields(self, _delayed=list(np.ravel(values.to_delayed())))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_scheduler"}

    def __len__(self) -> int:
        return int(self.lengths.sum())

    def __repr__(self) -> str:
        counted = "_summary" in self.__dict__  # Counting would take a pass over the data.
        rows = f"{len(self):,} rows" if counted else "rows"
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
        return self._summary.moments

    @property
    def overview(self) -> Points:
        """Give evenly spaced rows, which carry the moments of all."""
        return self._summary.sample

    @property
    def lengths(self) -> np.ndarray:
        """Count the rows of each partition."""
        return self._summary.lengths

    def on(self, scheduler: Any) -> Self:
        """Give the same table, to be visited by a Dask client or an executor while it runs."""
        changed = copy.copy(self)
        set_fields(changed, _scheduler=scheduler or self._scheduler)
        return changed

    def like(self, fitted: Any) -> Self:
        """Put new data in the columns that a model was fitted with."""
        positions = tables.column_positions(
            "values", self.columns, list(fitted.columns), by_name=self.named and fitted.named
        )
        changed = replace_fields(self, columns=fitted.columns)
        set_fields(changed, _view=_View(self, positions), _scheduler=self._scheduler)
        return changed

    def map_partitions[Result](
        self, task: Callable[..., Result], *each: Iterable[Any]
    ) -> list[Result]:
        """Give ``task(points, ...)`` for each partition that has rows, with an item of ``each``."""
        dask = extras.require("dask", "dask", "Data in partitions")
        jobs = []
        for partition, *items in zip(self._partitions(), *each, strict=False):
            job = functools.partial(_run_task, task, partition.load, items)
            jobs.append(dask.delayed(job, pure=False)(partition.source))
        results = dask.compute(*jobs, scheduler=_if_running(self._scheduler))
        return [result for result in results if result is not None]

    def take(self, rows: np.ndarray) -> Points:
        """Bring some rows, given in rising order, into memory."""
        ends = np.cumsum(self.lengths)
        starts = ends - self.lengths
        by_partition = np.split(rows, np.searchsorted(rows, ends[:-1]))
        values = self.map_partitions(_take_rows, map(np.subtract, by_partition, starts))
        return Points(pd.DataFrame(np.concatenate(values), index=rows, columns=self.columns))

    def _partitions(self) -> list[_Partition]:
        if self._view is not None:
            base, positions = self._view
            return [
                _Partition(functools.partial(_load_view, load, positions, self.columns), source)
                for load, source in base._partitions()
            ]
        if self.files:
            return [
                _Partition(functools.partial(_load_parquet, row_groups, self.columns), source=None)
                for row_groups in self.files
            ]
        if not self._delayed:
            raise ValueError(
                "A Dask array is not saved with its fit. Attach it again with "
                "seqzoo.fit(fit.model, array, init=fit.params, max_iter=0)."
            )
        load = functools.partial(_load_delayed, self.columns)
        return [_Partition(load, source) for source in self._delayed]

    @functools.cached_property
    def _summary(self) -> _Summary:
        """Make one pass for the lengths, the moments and a sample."""
        n_partitions = len(self._partitions())
        summarise = functools.partial(_summarise, math.ceil(_SAMPLE_ROWS / n_partitions))
        parts = self.map_partitions(summarise, range(n_partitions))
        if not parts:
            raise ValueError("values is empty: no partition has a row.")
        lengths = np.zeros(n_partitions, np.int64)
        for part in parts:
            lengths[part.number] = part.n_rows
        moments = _pooled_moments(parts)
        rows = np.concatenate([part.sample for part in parts])
        sample = Points(pd.DataFrame(rows, columns=self.columns))
        return _Summary(lengths, moments, sample.with_moments(moments))


def _if_running(scheduler: Any) -> Any:
    """Give ``None``, which is Dask's default, for a client or an executor that was closed."""
    if hasattr(scheduler, "status"):
        return None if scheduler.status in ("closing", "closed") else scheduler
    if scheduler is not None:
        try:
            scheduler.submit(int)  # An executor has no other public way to tell.
        except RuntimeError:
            return None
    return scheduler


def _load_parquet(row_groups: parquet.RowGroups, columns: pd.Index, _source: None) -> pd.DataFrame:
    return parquet.read_partition(row_groups, columns)


def _load_delayed(columns: pd.Index, values: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(values), columns=columns, copy=False)


def _load_view(
    load: Callable[[Any], pd.DataFrame], positions: np.ndarray, columns: pd.Index, source: Any
) -> pd.DataFrame:
    return load(source).iloc[:, positions].set_axis(columns, axis="columns")


def _run_task(
    task: Callable[..., Any], load: Callable[[Any], pd.DataFrame], items: list[Any], source: Any
) -> Any:
    """Use one core, since other partitions are using the rest."""
    frame = load(source)
    if not len(frame):
        return None
    return run_in_batch("partition", task, Points(frame), *items)


def _summarise(max_rows: int, points: Points, number: int) -> _PartitionSummary:
    mean, sd = points.moments
    sample = points.values[:: math.ceil(len(points) / max_rows)].copy()
    return _PartitionSummary(number=number, n_rows=len(points), mean=mean, sd=sd, sample=sample)


def _pooled_moments(parts: list[_PartitionSummary]) -> tuple[Floats, Floats]:
    n_rows = [part.n_rows for part in parts]
    means = np.array([part.mean for part in parts])
    sds = np.array([part.sd for part in parts])
    mean = means[0] + np.average(means - means[0], axis=0, weights=n_rows)
    variance = np.average(np.square(sds) + (means - mean) ** 2, axis=0, weights=n_rows)
    return mean, np.sqrt(variance)


def _take_rows(points: Points, rows: np.ndarray) -> np.ndarray:
    return points.values[rows]
