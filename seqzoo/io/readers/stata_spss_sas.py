"""The data files of Stata, SPSS and SAS, with their value labels, missing values and dates."""

import codecs
import io
import re
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqzoo import extras
from seqzoo.io.readers.binary import choose_table, require_table_memory
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, Table
from seqzoo.io.readers.value_labels import LabelledTable
from seqzoo.settings import silencing

# Before version 117, a Stata file starts with its version, its byte order and a 1.
STATA_MAGIC = rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"
SPSS_MAGIC = rb"\$FL[23](@\(#\)|(?s:.{60,61})\0)"
# The title is optional. The signature follows 456 characters, in lines of 80.
SPSS_PORTABLE_MAGIC = rb"(?s:.{0,60}ASCII SPSS PORT FILE|.{456,470}SPSSPORT)"
SAS_MAGIC = rb"\0{12}\xc2\xea\x81\x60"
SAS_TRANSPORT_MAGIC = rb"HEADER RECORD\*{7}LIB(RARY|V8)"

_RECORD_SIZE = 80
_MEMBER_HEADER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD")
_ROWS_HEADER = re.compile(rb"HEADER RECORD\*{7}OBS(  |V8)   HEADER RECORD")
_MILLISECONDS = {"ms": 1, "s": 1000, "D": 86_400_000}


class _Package(NamedTuple):
    """``units`` maps the display formats of dates and times to what their numbers count."""

    what: str
    epoch: str
    units: dict[str, str]


# Weeks, half years and years stay numbers, as do Stata's times with leap seconds.
_STATA = _Package(
    what="a Stata file",
    epoch="1960-01-01",
    units={r"%-?tc.*": "ms", r"%-?t?d.*": "D", r"%-?tm.*": "month", r"%-?tq.*": "quarter"},
)
_SPSS = _Package(
    what="an SPSS file",
    epoch="1582-10-14",
    units={r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": "s", r"TIME[\d.]*": "clock"},
)
_SAS = _Package(
    what="a SAS file",
    epoch="1960-01-01",
    units={
        r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(E|B|IS)8601D[TNZ])[\d.]*": "s",
        r"(DATE|NLDATE|JULIAN|MONYY|YYMON|(WEEK|WORD)DAT[EX]|(E|B|IS)8601DA)[\d.]*": "D",
        r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?[\d.]*": "D",
        r"(TIME|TIMEAMPM|HHMM|TOD|(E|B|IS)8601TM)[\d.]*": "clock",
    },
)


def read_stata(source: Source, dialect: Dialect, _wanted: Collection[Hashable]) -> Table:
    """Read a .dta file. The extended missing values, .a to .z, are missing."""
    frame, about = _read(_STATA, "read_dta", source.contents(), source.encoding)
    return LabelledTable(source, dialect, frame, about.variable_value_labels)


def read_spss(source: Source, dialect: Dialect, _wanted: Collection[Hashable]) -> Table:
    """Read a .sav or .zsav file. What it declares as user-missing is missing."""
    frame, about = _read(_SPSS, "read_sav", source.contents(), source.encoding)
    return LabelledTable(source, dialect, frame, about.variable_value_labels)


def read_spss_portable(source: Source, dialect: Dialect, _wanted: Collection[Hashable]) -> Table:
    """Read a .por file, which carries its own table of characters."""
    contents = source.contents()
    # It does not count its rows, so only the closing Z shows that it is whole.
    if not contents.rstrip(b" \r\n\0\x1a").endswith(b"Z"):
        raise ValueError("it is an SPSS file that is damaged or cut short.")
    frame, about = _read(_SPSS, "read_por", contents, encoding=None)
    return LabelledTable(source, dialect, frame, about.variable_value_labels)


def read_sas(source: Source, dialect: Dialect, _wanted: Collection[Hashable]) -> Table:
    """Read a .sas7bdat file, with the labels of any catalogue of formats beside it."""
    frame, about = _read(_SAS, "read_sas7bdat", source.contents(), source.encoding)
    paths = source.path.with_suffix(".sas7bcat"), source.path.with_name("formats.sas7bcat")
    catalogue = next((path for path in paths if path.is_file()), None)
    formats = {}
    if catalogue is not None and about.variable_to_label:
        what = f"a SAS file with its labels in {catalogue.name}, a file"
        _, about_formats = _parse(what, "read_sas7bcat", catalogue.read_bytes(), source.encoding)
        formats = about_formats.value_labels
    labels = {
        name: formats.get(format_name.rstrip("0123456789."), {})
        for name, format_name in about.variable_to_label.items()
    }
    return LabelledTable(source, dialect, frame, labels)


def read_sas_transport(source: Source, dialect: Dialect, wanted: Collection[Hashable]) -> Table:
    """Read a member of a .xpt file. ReadStat would take any later members for rows of the first."""
    contents = source.contents()
    headers = [m for m in _MEMBER_HEADER.finditer(contents) if m.start() % _RECORD_SIZE == 0]
    if not headers or len(contents) % _RECORD_SIZE:
        raise ValueError("it is a SAS file that is damaged or cut short.")
    starts = [header.start() for header in headers]
    frames = {}
    for start, end in zip(starts, [*starts[1:], len(contents)], strict=True):
        alone = contents[: starts[0]] + contents[start:end]
        frame, about = _read(_SAS, "read_xport", alone, source.encoding)
        # It need not count its rows, but only spaces may follow the last.
        rows_header = _ROWS_HEADER.search(alone)
        n_bytes = len(frame) * sum(about.variable_storage_width.values())
        if not rows_header or alone[rows_header.start() + _RECORD_SIZE + n_bytes :].strip(b" \0"):
            raise ValueError("it is a SAS file that is damaged or cut short.")
        frames[about.table_name] = frame
    heads = {name: list(frame) for name, frame in frames.items()}
    frame = frames[choose_table(heads, dialect.table, wanted, "tables")]
    return LabelledTable(source, dialect, frame, value_labels={})


def _read(
    package: _Package, reader: str, contents: bytes, encoding: str | None
) -> tuple[pd.DataFrame, Any]:
    """Give the table, with its dates and with NaN for whatever is missing, and its metadata."""
    _, about = _parse(package.what, reader, contents, encoding, metadataonly=True)
    n_cells = max(about.number_rows or 0, 0) * about.number_columns
    require_table_memory(n_cells)
    # pyreadstat knows only some formats of dates, and wraps a duration at 24 hours.
    frame, about = _parse(
        package.what, reader, contents, encoding, disable_datetime_conversion=True
    )
    for name, column in frame.items():
        if about.readstat_variable_types[name] == "string":
            frame[name] = column.mask(column == "")
            continue
        frame[name] = pd.to_numeric(column)
        display_format = about.original_variable_types[name] or ""
        for pattern, unit in package.units.items():
            if re.fullmatch(pattern, display_format):
                frame[name] = _as_times(frame[name].astype(float), unit, package.epoch)
    return frame, about


def _parse(
    what: str, reader: str, contents: bytes, encoding: str | None, **options: Any
) -> tuple[pd.DataFrame, Any]:
    pyreadstat = extras.require("pyreadstat", "files", "Reading a Stata, SPSS or SAS file")
    if encoding is not None:
        options["encoding"] = codecs.lookup(encoding).name.replace("_", "-")  # As iconv spells it.
    try:
        with silencing("pyreadstat"):  # It warns of repeated names, which it numbers.
            return getattr(pyreadstat, reader)(io.BytesIO(contents), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise ValueError(
                f"it is {what} whose text cannot be decoded ({error}). Pass its encoding=."
            ) from error
        raise ValueError(f"it is {what} that is damaged or cut short ({error}).") from error


def _as_times(numbers: pd.Series, unit: str, epoch: str) -> pd.Series:
    """Give dates, or times of day. Durations that are no time of day stay as seconds."""
    if unit == "clock":
        if numbers.min() < 0 or numbers.max() >= 86_400:
            return numbers
        return _as_times(numbers, "s", epoch).dt.time
    if unit in ("month", "quarter"):
        months = np.floor(numbers.to_numpy()) * (3 if unit == "quarter" else 1)
        times = np.datetime64(epoch, "M") + months.astype("timedelta64[M]")
    else:
        milliseconds = np.round(numbers.to_numpy() * _MILLISECONDS[unit])
        times = np.datetime64(epoch, "ms") + milliseconds.astype("timedelta64[ms]")
    return pd.Series(times.astype("datetime64[us]"), numbers.index)
