"""Choose the reader that suits a file, and put the file's name on whatever goes wrong."""

import contextlib
import re
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import fields
from typing import Any

import pandas as pd

from seqzoo.arguments import listed
from seqzoo.io.atomic import PathLike
from seqzoo.io.readers import binary, fcs, ndbc, netcdf, stata_spss_sas
from seqzoo.io.readers.delimited import TextTable
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, Table
from seqzoo.settings import own_settings, own_warning_filters

type _Reader = Callable[[Source, Dialect, Collection[Hashable]], Table]

# Each key is a regular expression for the first bytes.
_READERS_BY_MAGIC: dict[bytes, _Reader] = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": binary.read_workbook,
    rb"PAR1(?![\t\n\r -~])": binary.read_parquet,
    binary.R_MAGIC: binary.read_r_table,
    netcdf.MAGIC: netcdf.read_netcdf,
    stata_spss_sas.STATA_MAGIC: stata_spss_sas.read_stata,
    stata_spss_sas.SPSS_MAGIC: stata_spss_sas.read_spss,
    stata_spss_sas.SPSS_PORTABLE_MAGIC: stata_spss_sas.read_spss_portable,
    stata_spss_sas.SAS_MAGIC: stata_spss_sas.read_sas,
    stata_spss_sas.SAS_TRANSPORT_MAGIC: stata_spss_sas.read_sas_transport,
}
_MAGIC_SIZE = 512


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
        with own_warning_filters:
            yield source, dialect
    except ValueError as error:
        if str(error).startswith(str(source.path)):
            raise
        raise ValueError(f"{source.path}: {error}") from error


def is_text(source: Source) -> bool:
    """Tell a text file from a table in a binary format."""
    return _binary_reader(source) is None and not fcs.is_fcs(source)


def open_table(source: Source, dialect: Dialect, *wanted: Any) -> Table:
    """Read a table's header. The ``wanted`` columns, or lists of them, help to find it."""
    names: list[Hashable] = []
    for argument in wanted:
        columns = argument if pd.api.types.is_list_like(argument) else [argument]
        for column in columns:
            if isinstance(column, str):
                names += column.split(":")
    if fcs.is_fcs(source):
        raise ValueError(
            "it is a cytometer's file, whose events are separate points, and not steps in a "
            "sequence. It suits the model of variable blocks."
        )
    if reader := _binary_reader(source):
        with own_settings:  # These import libraries on demand.
            return reader(source, dialect, names)
    if ndbc.is_ndbc(source):
        return ndbc.BuoyTable(source, dialect)
    return TextTable(source, dialect, names)


def _binary_reader(source: Source) -> _Reader | None:
    start = source.start(_MAGIC_SIZE)
    readers = (reader for magic, reader in _READERS_BY_MAGIC.items() if re.match(magic, start))
    return next(readers, None)
