"""A folder of Parquet files, divided into partitions of whole row groups."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.data import tables

#: A file, and the numbers of some of its row groups.
type RowGroups = tuple[str, tuple[int, ...]]

# Row groups are joined into partitions of about this many values.
_VALUES_PER_PARTITION = 2**22


def list_partitions(folder: Path, columns: Any) -> tuple[list[Any], tuple[RowGroups, ...]]:
    """Give the columns, by default the first file's numeric ones, and the partitions."""
    import pyarrow as pa  # noqa: PLC0415 (slow to import)
    import pyarrow.parquet as pq  # noqa: PLC0415 (slow to import)

    paths = sorted(_data_files(folder), key=_natural_sort_key)
    if not paths:
        raise ValueError(f"{folder} is not a folder with files named *.parquet.")
    partitions = []
    for path in paths:
        try:
            metadata = pq.read_metadata(path)
        except pa.ArrowException as error:
            raise ValueError(f"{path} is damaged or cut short ({error}).") from error
        empty = metadata.schema.to_arrow_schema().empty_table().to_pandas()
        try:
            columns = tables.select_columns(empty, columns)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        n_rows = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        rows_before = np.cumsum(n_rows) - n_rows
        partition_of = rows_before * len(columns) // _VALUES_PER_PARTITION
        for number in np.unique(partition_of):
            groups = np.flatnonzero(partition_of == number).tolist()
            partitions.append((str(path), tuple(groups)))
    return columns, tuple(partitions)


def read_partition(row_groups: RowGroups, columns: pd.Index) -> pd.DataFrame:
    """Read some columns of one partition, on one core."""
    import pyarrow.parquet as pq  # noqa: PLC0415 (slow to import)

    path, groups = row_groups
    with pq.ParquetFile(path) as file:
        table = file.read_row_groups(groups, list(columns), use_threads=False)
    return table.to_pandas(use_threads=False, ignore_metadata=True)


def _data_files(folder: Path) -> list[Path]:
    """Give the files that pyarrow counts as the data set, without any notes among them.

    It leaves out whatever lies under a name that starts with a dot or an underscore.
    """
    import pyarrow as pa  # noqa: PLC0415 (slow to import)
    import pyarrow.dataset as ds  # noqa: PLC0415 (slow to import)

    if not folder.is_dir():
        return []
    # Given a schema, it opens no file, so that a damaged one can be named later.
    files = ds.dataset(folder, format="parquet", schema=pa.schema([])).files
    return [path for path in map(Path, files) if _is_parquet(path)]


def _is_parquet(path: Path) -> bool:
    """Go by the name, or by the first bytes, since Hive gives its files no suffix."""
    if path.suffix in (".parquet", ".pq", ".parq"):
        return True
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _natural_sort_key(path: Path) -> list[int | str]:
    """Put part.2 before part.10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]
