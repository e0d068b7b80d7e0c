"""Tables in text: the separator is found from the first lines, and pandas parses the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import IO

import pandas as pd

from seqzoo.io.readers.header import find_header, used_width
from seqzoo.io.readers.numbers import NA_STRINGS, decimal_mark, is_number
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, Table

_WHITESPACE = " "
_NO_SEPARATOR = "\0"
_ESCAPED_SEPARATORS = {r"\t": "\t", r"\s+": _WHITESPACE}
_SEPARATORS = ("\t", ";", "|", ",")
_LOSSY = re.compile(r"0\d+|\d{16,}|\d+\.\d*0|(?i:true|false)")
_MARKUP = re.compile(r"<(!doctype html|html|table|\?xml)\b", re.IGNORECASE)
_SAMPLE_SIZE = 2**17
_MIN_SAMPLE_LINES = 30
_MAX_SAMPLE_LINES = 300


class TextTable(Table):
    """A table whose first lines are read at once, and the rest when the dtypes are known."""

    def __init__(self, source: Source, dialect: Dialect, wanted: Collection[Hashable]) -> None:
        self.source = source
        n_dropped = dialect.skip_rows
        lines = _first_lines(source, n_dropped)
        if lines and _MARKUP.match("".join(lines[:5]).lstrip()):
            raise ValueError("it is a web page or XML. Export its table as CSV or xlsx.")
        sep = _ESCAPED_SEPARATORS.get(dialect.sep or "", dialect.sep)
        if lines and (hint := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\n"))):
            sep = sep or hint[1]
            lines = lines[1:]
            n_dropped += 1
        if sep is not None and len(sep) != 1:
            raise ValueError(f"sep must be one character, such as ';' or ' ', not {sep!r}.")
        self.sep = sep or _infer_separator(lines)

        rows, row_starts = _split_rows(lines, self.sep)
        header = find_header(rows, wanted, dialect.header)
        first_data_line = [*row_starts, len(lines)][header.first_data_row]
        self.lines_before_data = n_dropped + first_data_line
        self.quoted = any('"' in line for line in lines[first_data_line:])
        self.quotes_blanks = '""\n' in lines
        self.padded = self.sep != "\t" and any(f"{self.sep} " in line for line in lines)
        # Given the path of an ordinary file, pandas reads it on all cores.
        starts_at_top = not n_dropped and header.first_data_row == first_data_line <= 1
        self.parse_by_path = _is_plain_utf8(source) and starts_at_top

        names = header.names
        if names is not None and self.sep == _WHITESPACE and names[0] == "#":
            names = names[1:]
        body = [row for row in rows[header.first_data_row :] if used_width(row)]
        self.width = len(names) if names else max(map(len, body), default=1)
        if names is None and self.sep != _NO_SEPARATOR and not self.quoted:
            # Rows without a header may grow longer after the first lines.
            self.width = max(self.width, self._widest_line())
        # With semicolons, 1,234 is a fraction. With commas it must have been quoted, to group it.
        likely_mark = "," if self.sep == ";" else None
        super().__init__(
            source.path, dialect, names=names, rows=body, width=self.width, likely_mark=likely_mark
        )

    def load(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        cells = self.sample[[name for name in self.columns if name in numeric]].to_numpy().flat
        mark = self.dialect.decimal or decimal_mark(cells, self.likely_mark)
        if not mark:
            # Left as text, each column's decimal mark is decided or questioned later.
            numeric = ()
            mark = "."
        if self.parse_by_path:
            frame = self._parse(self.source.path, numeric, labels, mark)
        else:
            with self.source.lines() as lines:
                frame = self._parse(lines, numeric, labels, mark)
        # R quotes its text, and so tells a missing value from a state called NA.
        if self.quoted and any("NA" in frame[name].cat.categories for name in labels):
            text = self.source.text()
            separators = r" \t" if self.sep == _WHITESPACE else re.escape(self.sep)
            if _quotes_all_text(text[:_SAMPLE_SIZE], separators):
                text = _blank_unquoted_na(text, separators)
                frame = self._parse(io.StringIO(text), numeric, labels, mark)
                self.marks_missing = True
        return frame

    def _parse(
        self,
        lines: IO[str] | Path,
        numeric: Collection[Hashable],
        labels: Collection[Hashable],
        mark: str,
    ) -> pd.DataFrame:
        if isinstance(lines, Path):
            skiprows = self.lines_before_data
        else:
            skiprows = 0
            for _ in range(self.lines_before_data):
                lines.readline()
        positions = {name: j for j, name in enumerate(self.columns)}
        dtypes = {positions[name]: "category" for name in labels}
        for name, j in positions.items():
            if name not in numeric and self._needs_text_dtype(name):
                dtypes[j] = "str"
        na_values = {j: NA_STRINGS if name in numeric else [""] for name, j in positions.items()}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such columns are reread.
                warnings.simplefilter("error", pd.errors.ParserWarning)
                frame = pd.read_csv(
                    lines,
                    sep=r"\s+" if self.sep == _WHITESPACE else self.sep,
                    header=None,
                    skiprows=skiprows,
                    compression=None,
                    # A separator at the end of each row is followed by an empty cell.
                    names=range(max(self.width, self.longest_row)),
                    index_col=False,
                    dtype=dtypes,
                    keep_default_na=False,
                    na_values=na_values,
                    decimal=mark,
                    skip_blank_lines=self.width > 1,
                    skipinitialspace=self.padded,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise ValueError(self._explain_error(str(error))) from error
        surplus = frame.iloc[:, self.width :].dropna(how="all")
        if (surplus.fillna("").map(str).map(str.strip) != "").any(axis=None):
            raise ValueError(self._explain_error("Expected"))
        frame = frame.iloc[:, : self.width].set_axis(self.columns, axis="columns")
        frame = frame.astype(dict.fromkeys(labels, "category"))
        if self.sep == _WHITESPACE and self.named and not self.marks_missing:
            self._refuse_short_rows(frame)
        return frame

    def _needs_text_dtype(self, name: Hashable) -> bool:
        """Tell whether pandas would merge different cells of a column, such as 007 and 7."""
        return any(_LOSSY.fullmatch(cell) for cell in self.values(name)[:300])

    def _refuse_short_rows(self, frame: pd.DataFrame) -> None:
        """Between spaces, nothing shows which cell is absent, and numbers would slide left."""
        if not frame.iloc[:, -1].isna().any() or not all(map(self.is_numeric, self.columns[-2:])):
            return
        with self.source.lines() as lines:
            for number, line in enumerate(lines, start=1):
                if number <= self.lines_before_data:
                    continue
                if 0 < len(_split_line(line, _WHITESPACE)) < self.width:
                    raise ValueError(
                        f"line {number} has fewer than the header's {self.width} values, and "
                        "nothing shows which is absent. Write NA in its place."
                    )

    def _widest_line(self) -> int:
        """Count the cells of the file's longest line, none of which may be quoted."""
        with self.source.lines() as lines:
            if self.sep == _WHITESPACE:
                return max(len(line.split()) for line in lines)
            return max(line.count(self.sep) for line in lines) + 1

    def _explain_error(self, error: str) -> str:
        if "EOF inside string" in error:
            return "a quotation mark is never closed, so the file may be cut short."
        with self.source.lines() as lines:
            for number, line in enumerate(lines, start=1):
                if number <= self.lines_before_data:
                    continue
                n = used_width(_split_line(line, self.sep))
                if n > self.width:
                    return (
                        f"line {number} has {n} cells, but the table has {self.width} columns. "
                        f"Quote any cell that holds {self.sep!r}, or pass sep= or skip_rows=."
                    )
        return f"its rows end in different numbers of {self.sep!r} ({error.strip()})."


def _is_plain_utf8(source: Source) -> bool:
    """Tell whether a file is uncompressed UTF-8, in which no line ends in a lone return."""
    lone_return = b"\r" in source.start(_SAMPLE_SIZE).replace(b"\r\n", b"")[:-1]
    return source.unpacked is None and source.codec in ("utf-8", "utf-8-sig") and not lone_return


def _quotes_all_text(text: str, separators: str) -> bool:
    """Tell whether every unquoted cell is a number, a logical or NA, as R writes them."""
    unquoted = {cell.strip() for cell in re.split(rf'"[^"]*"|[{separators}\n]', text)[:-1]}
    return all(cell in ("", "NA", "TRUE", "FALSE") or cell[0] in "-0123456789" for cell in unquoted)


def _blank_unquoted_na(text: str, separators: str) -> str:
    pattern = rf'("[^"]*")|(?<![^{separators}\n])NA(?![^{separators}\n])'
    return re.sub(pattern, lambda match: match[1] or '""', text)


def _first_lines(source: Source, n_skipped: int) -> list[str]:
    lines: list[str] = []
    size = 0
    with source.lines() as stream:
        for number, line in enumerate(stream):
            if number >= n_skipped:
                lines.append(line.lstrip("\ufeff"))
                size += len(line)
            if len(lines) >= (_MIN_SAMPLE_LINES if size > _SAMPLE_SIZE else _MAX_SAMPLE_LINES):
                break
    return lines


def _split_rows(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """Give the stripped cells of each row, and the line on which it starts."""
    if sep == _WHITESPACE:
        lines = [line.replace("\t", " ").strip() for line in lines]
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=sep != "\t")
    rows = []
    starts = [0]
    for row in reader:
        rows.append([cell.strip() for cell in row])
        starts.append(reader.line_num)
    return rows, starts[:-1]


def _infer_separator(lines: list[str]) -> str:
    """Choose the one that cuts the most lines, and cuts them alike. A single column has none."""
    content = [line for line in lines if line.strip() and not line.startswith("#")]
    if content:
        lines = content[:100]
    if not lines:
        return _NO_SEPARATOR
    # Each line is split by itself, so that a stray quotation mark spoils only one.
    spaced = [_split_line(line, _WHITESPACE) for line in lines]
    scores: dict[str, tuple[int, int]] = {}
    for sep in _SEPARATORS:
        rows = [_split_line(line, sep) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        # Decimal commas cut the numbers, but not their header.
        decimal = sep == "," and len(rows[0]) == 1 and not lines[0].startswith('"')
        if decimal and all(is_number(cell) for row in spaced[1:] for cell in row):
            continue
        if widths.total() >= len(rows) / 2:
            scores[sep] = widths.total(), max(widths.values())
    if scores:
        return max(scores, key=lambda sep: scores[sep])
    return _WHITESPACE if _are_cells(spaced) else _NO_SEPARATOR


def _split_line(line: str, sep: str) -> list[str]:
    rows, _ = _split_rows([line], sep)
    return rows[0] if rows else []


def _are_cells(rows: list[list[str]]) -> bool:
    """Tell cells between spaces from the words of one cell, such as "in school-at work"."""
    several = [row for row in rows if len(row) > 1]
    if len(several) < len(rows) / 2:
        return False
    if sum(any(map(is_number, row)) for row in several) >= len(several) / 2:
        return True
    joined = any(re.search(r"[^\W\d]-[^\W\d]", cell) for row in several for cell in row)
    repeats = any(len(set(row)) < len(row) for row in several)
    return (repeats and not joined) or len({len(row) for row in rows}) == 1
