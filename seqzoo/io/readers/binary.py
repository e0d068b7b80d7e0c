"""Tables in workbooks, Parquet and R files, whose cells have types."""

import datetime
import re
import zipfile
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqzoo import extras
from seqzoo.arguments import listed
from seqzoo.data.symbols import sort_symbols
from seqzoo.io.readers.header import ROW_NAMES, find_header, used_width
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, Table
from seqzoo.memory import require_memory
from seqzoo.settings import silencing

R_MAGIC = rb"RD[XA][23]\n|X\n\0\0"

_SAMPLE_ROWS = 1000
_RDS_OBJECT = "the object"


class FrameTable(Table):
    """A table that is already in memory.

    Attributes
    ----------
    dimensions : tuple
        The columns that say where a row lies in a grid, and so measure nothing.
    """

    dimensions: tuple[Hashable, ...] = ()

    def __init__(
        self, source: Source, dialect: Dialect, frame: pd.DataFrame, *, named: bool, typed: bool
    ) -> None:
        self.frame = frame.reset_index(drop=True)
        self.marks_missing = typed
        head = frame.head(_SAMPLE_ROWS).astype(object)
        rows = head.where(head.notna(), "").to_numpy().tolist()
        names = list(frame) if named else None
        super().__init__(source.path, dialect, names=names, rows=rows, width=frame.shape[1])
        self.frame.columns = self.sample.columns

    def load(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        for name in labels:
            if not isinstance(frame[name].dtype, pd.CategoricalDtype):
                codes, cells = frame[name].factorize()
                column = pd.Categorical.from_codes(codes, cells)
                frame[name] = column.reorder_categories(sort_symbols(cells))
        return frame


def read_workbook(source: Source, dialect: Dialect, wanted: Collection[Hashable]) -> Table:
    """Read a sheet of an Excel or OpenDocument workbook, with the stored values of formulas."""
    calamine = extras.require("python_calamine", "files", "Reading a workbook")
    _refuse_vast_sheets(source)
    try:
        with source.stream() as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise ValueError(f"it is not a workbook that can be read ({error}).") from error
    heads = {
        name: [cell for row in sheet.to_python(nrows=50) for cell in row]
        for name, sheet in sheets.items()
        if sheet.height
    }
    sheet = sheets[choose_table(heads, dialect.table, wanted, "sheets")]
    blank_rows_above = sheet.start[0] if sheet.start else 0
    n_skipped = max(0, dialect.skip_rows - blank_rows_above)
    rows = [list(map(_read_cell, row)) for row in sheet.to_python()[n_skipped:]]
    header = find_header(rows[:_SAMPLE_ROWS], wanted, dialect.header)
    body = rows[header.first_data_row :]
    width = max(map(used_width, body), default=0)
    names = header.names
    if names:
        names = names + [""] * (width - len(names))
        width = len(names)
    frame = pd.DataFrame([row[:width] for row in body], dtype=object)
    frame = frame.mask(frame == "").infer_objects()
    if names and len(frame):
        frame = frame.set_axis(names, axis="columns")
    table = FrameTable(source, dialect, frame, named=names is not None, typed=False)
    table.units = dict(zip(table.columns, header.units, strict=False))
    return table


def _read_cell(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, datetime.date):
        return pd.Timestamp(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value


def _refuse_vast_sheets(source: Source) -> None:
    """Refuse a tiny file that stands for billions of cells, by one stray cell in a far corner."""
    with source.stream() as stream:
        if not zipfile.is_zipfile(stream):
            return
        with zipfile.ZipFile(stream) as archive:
            for name in filter(re.compile(r"xl/worksheets/.*\.xml").fullmatch, archive.namelist()):
                _check_sheet_size(archive.read(name))


def _check_sheet_size(xml: bytes) -> None:
    cells = re.findall(rb'<c r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>', xml)
    last_column = max({column for column, _ in cells}, key=_column_number, default=b"")
    last_row = 0
    if cells:
        _, digits = cells[-1]
        last_row = int(digits)
    what = f"A sheet that reaches cell {last_column.decode()}{last_row}"
    require_memory(100 * _column_number(last_column) * last_row, what, "Delete any stray cells.")


def _column_number(letters: bytes) -> int:
    """Count columns as a spreadsheet does: A is 1, and AA is 27."""
    return sum(26**i * (letter - ord("A") + 1) for i, letter in enumerate(reversed(letters)))


def read_parquet(source: Source, dialect: Dialect, _wanted: Collection[Hashable]) -> Table:
    """Read a Parquet file."""
    import pyarrow as pa  # noqa: PLC0415 (slow to import)
    import pyarrow.parquet as pq  # noqa: PLC0415 (slow to import)

    try:
        with source.stream() as stream:
            file = pq.ParquetFile(stream)
            n_cells = file.metadata.num_rows * file.metadata.num_columns
            require_table_memory(n_cells, "Read a part of it.")
            return _typed_table(source, dialect, file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is a Parquet file that is damaged or cut short ({error}).") from error


def r_objects(source: Source) -> dict[str, Any]:
    """Give the objects in an RData or RDS file. Nothing in it is evaluated."""
    if not re.match(R_MAGIC, source.start(8)):
        raise ValueError("it is neither text nor an R file.")
    rdata = extras.require("rdata", "files", "Reading an R file")
    with source.stream() as stream, silencing("rdata"):  # It warns of classes that it flattens.
        try:
            is_rds = not source.start(2).startswith(b"RD")
            parsed = rdata.parser.parse_data(stream.read(), extension=".rds" if is_rds else ".rda")
            constructors = rdata.conversion.DEFAULT_CLASS_MAP | {
                "Date": lambda days, _: pd.to_datetime(np.asarray(days, float), unit="D"),
                "POSIXct": lambda seconds, _: pd.to_datetime(np.asarray(seconds, float), unit="s"),
            }
            encoding = source.encoding or "utf-8"
            objects = rdata.conversion.convert(parsed, constructors, default_encoding=encoding)
        except Exception as error:  # It raises many kinds, for many ways of being damaged.
            raise ValueError(
                f"it is an R file that is damaged or cut short ({error!r})."
            ) from error
    if is_rds:
        return {_RDS_OBJECT: objects}
    return {str(name): value for name, value in objects.items()}


def read_r_table(source: Source, dialect: Dialect, wanted: Collection[Hashable]) -> Table:
    """Read a data frame, a matrix or a vector from an R file, or from a list in one."""
    objects = r_objects(source)
    frames: dict[str, pd.DataFrame] = {}
    for name, value in objects.items():
        is_bare_list = name == _RDS_OBJECT and isinstance(value, dict | list)
        frames.update(_r_tables("" if is_bare_list else name, value))
    if not frames:
        raise ValueError("it is an R file with no data frame, matrix or vector in it.")
    given = dialect.table
    if given not in frames:
        # A member of a list also goes by its name alone, if no other has that name.
        members = [name for name in frames if name.endswith(f"${given}")]
        given = members[0] if len(members) == 1 else given
    # The tables in a list beside a lone table, such as a fitted model's, are read only on request.
    outside_lists = [name for name in frames if name in objects]
    if given is None and len(outside_lists) == 1 and _has_all(frames[outside_lists[0]], wanted):
        given = outside_lists[0]
    heads = {name: list(frame) for name, frame in frames.items()}
    return _typed_table(source, dialect, frames[choose_table(heads, given, wanted, "tables")])


def _r_tables(name: str, value: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    """Find the tables in an object, and name those in lists as R does."""
    if isinstance(value, dict):
        members = {f"{name}${key}".removeprefix("$"): member for key, member in value.items()}
    elif isinstance(value, list):
        members = {f"{name}[[{number}]]": member for number, member in enumerate(value, start=1)}
    else:
        members = {}
        if getattr(value, "ndim", 0) in (1, 2):
            yield name, pd.DataFrame(value.to_pandas() if hasattr(value, "to_pandas") else value)
    for member_name, member in members.items():
        if getattr(member, "size", None) != 1:
            yield from _r_tables(member_name, member)


def _typed_table(source: Source, dialect: Dialect, frame: pd.DataFrame) -> Table:
    named = not isinstance(frame.columns, pd.RangeIndex)
    frame = frame.rename(columns=lambda name: str(name).strip() if isinstance(name, str) else name)
    if any(frame.index.names):
        frame = frame.reset_index()
    elif named and not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index(names=ROW_NAMES)
    return FrameTable(source, dialect, frame, named=named, typed=True)


def require_table_memory(n_cells: int, remedy: str = "Export a part of it.") -> None:
    """Refuse a table that cannot be held, with the copies that reading makes."""
    require_memory(24 * n_cells, f"A table of {n_cells:,} cells", remedy)


def choose_table(
    heads: Mapping[str, list[Any]], given: str | None, wanted: Collection[Hashable], what: str
) -> str:
    """Take the table that was named, or the only one, or the only one with the wanted columns."""
    if given is not None:
        suitable = [given] if given in heads else []
    elif len(heads) == 1:
        suitable = list(heads)
    else:
        suitable = [key for key, cells in heads.items() if _has_all(cells, wanted)]
    if len(suitable) != 1:
        raise ValueError(f"it holds these {what}: {listed(heads, most=30)}. Name one with table=.")
    return suitable[0]


def _has_all(head: Iterable[Any], wanted: Collection[Hashable]) -> bool:
    names = {name for name in wanted if isinstance(name, str) and ":" not in name}
    return names <= {str(cell).strip() for cell in head}
