"""Choose the reader that suits a file, and put the file's name on whatever goes wrong."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import fields
from typing import Any

import pandas as pd

from seqzoo.arguments import listed
from seqzoo.io.atomic import PathLike
from seqzoo.io.readers import binary, ndbc
from seqzoo.io.readers.delimited import TextTable
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, Table

_READERS_BY_MAGIC = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): binary.read_workbook,
    (b"PAR1",): binary.read_parquet,
    (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0"): binary.read_r_table,
}


@contextlib.contextmanager
def opened(path: PathLike, options: dict[str, Any]) -> Iterator[tuple[Source, Dialect]]:
    """Open a file. A ``ValueError`` from inside the block is given the file's name."""
    known = [field.name for field in fields(Dialect)]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"Unknown keyword {listed(unknown)}. A file is described by {listed(known)}."
        )
    dialect = Dialect(**options)
    source = Source.open(path, dialect.encoding)
    try:
        yield source, dialect
    except ValueError as error:
        if str(error).startswith(str(source.path)):
            raise
        raise ValueError(f"{source.path}: {error}") from error


def is_text(source: Source) -> bool:
    """Tell a text file from a table in a binary format."""
    return not any(map(source.start(8).startswith, _READERS_BY_MAGIC))


def open_table(source: Source, dialect: Dialect, *wanted: Any) -> Table:
    """Read a table's header. The ``wanted`` columns, or lists of them, help to find it."""
    names: list[Hashable] = []
    for argument in wanted:
        columns = argument if pd.api.types.is_list_like(argument) else [argument]
        for column in columns:
            if isinstance(column, str):
                names += column.split(":")
    for magic, reader in _READERS_BY_MAGIC.items():
        if source.start(8).startswith(magic):
            return reader(source, dialect, names)
    if ndbc.is_ndbc(source):
        return ndbc.BuoyTable(source, dialect)
    return TextTable(source, dialect, names)
