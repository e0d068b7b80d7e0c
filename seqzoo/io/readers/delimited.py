"""Tables in text: the separator is found from the first lines, and pandas parses the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import IO, cast

import pandas as pd

from seqzoo.io.readers.heading import filled, find_heading
from seqzoo.io.readers.numbers import GAPS, decimal_mark, is_number
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, Table

SPACES, _NONE = " ", "\0"
_SEPARATORS = ("\t", ";", "|", ",")
_LOSSY = re.compile(r"0\d+|\d{16,}|\d+\.\d*0|(?i:true|false)")
_MARKUP = re.compile(r"<(!doctype html|html|table|\?xml)\b", re.IGNORECASE)
_SAMPLE, _FEWEST_LINES, _MOST_LINES = 2**17, 30, 300


class TextTable(Table):
    """A table whose first lines are read at once, and the rest when the kinds are known."""

    def __init__(self, source: Source, dialect: Dialect, wanted: Collection[Hashable]) -> None:
        lines, skipped = _first_lines(source, dialect.skip_rows), dialect.skip_rows
        if lines and _MARKUP.match("".join(lines[:5]).lstrip()):
            raise ValueError("it is a web page or XML. Export its table as CSV or xlsx.")
        sep = {r"\t": "\t", r"\s+": SPACES}.get(dialect.sep or "", dialect.sep)
        if lines and (hint := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\n"))):
            sep, lines, skipped = sep or hint[1], lines[1:], skipped + 1
        if sep is not None and len(sep) != 1:
            raise ValueError(f"sep must be one character, such as ';' or ' ', not {sep!r}.")
        self.source, self.sep = source, sep or _separator(lines)
        rows, starts = _split(lines, self.sep)
        heading = find_heading(rows, wanted, dialect.header)
        self.skipped = skipped + [*starts, len(lines)][heading.first]
        body = [row for row in rows[heading.first :] if filled(row)]
        self.quoted = any('"' in line for line in lines[self.skipped - skipped :])
        self.quotes_blanks = '""\n' in lines
        self.padded = self.sep != "\t" and any(f"{self.sep} " in line for line in lines)
        # Given the path of an ordinary file, pandas reads it on all cores.
        ordinary = b"\r" not in source.start(_SAMPLE).replace(b"\r\n", b"")[:-1]
        plain = source.unpacked is None and source.codec in ("utf-8", "utf-8-sig")
        self.direct = plain and ordinary and not skipped and heading.first == self.skipped <= 1
        names = heading.names
        if names is not None and self.sep == SPACES and names[0] == "#":
            names = names[1:]
        self.width = len(names) if names else max(map(len, body), default=1)
        if names is None and self.sep != _NONE:
            # Rows without a header may grow longer after the first lines.
            self.width = max(self.width, self._widest())
        # With semicolons, 1,234 is a fraction. With commas it must have been quoted, to group it.
        likely = {";": ",", ",": None}.get(self.sep)
        super().__init__(source.path, dialect, names, body, self.width, likely)

    def load(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        cells = self.sample[[name for name in self.columns if name in numeric]].to_numpy().flat
        mark = self.dialect.decimal or decimal_mark(cells, self.likely_mark)
        numeric, mark = (numeric, mark) if mark else ((), ".")
        if self.direct:
            frame = self._parse(self.source.path, numeric, labels, mark)
        else:
            with self.source.lines() as lines:
                frame = self._parse(lines, numeric, labels, mark)
        # R quotes its text, and so tells a missing value from a state called NA.
        if self.quoted and any("NA" in frame[name].cat.categories for name in labels):
            text, s = self.source.text(), re.escape(self.sep) if self.sep != SPACES else r" \t"
            bare = {cell.strip() for cell in re.split(rf'"[^"]*"|[{s}\n]', text[:_SAMPLE])[:-1]}
            if all(
                cell in ("", "NA", "TRUE", "FALSE") or cell[0] in "-0123456789" for cell in bare
            ):
                pattern = rf'("[^"]*")|(?<![^{s}\n])NA(?![^{s}\n])'
                text = re.sub(pattern, lambda match: match[1] or '""', text)
                frame = self._parse(io.StringIO(text), numeric, labels, mark)
                self.marks_gaps = True
        return frame

    def _parse(
        self,
        lines: IO[str] | Path,
        numeric: Collection[Hashable],
        labels: Collection[Hashable],
        mark: str,
    ) -> pd.DataFrame:
        for _ in range(0 if isinstance(lines, Path) else self.skipped):
            cast("IO[str]", lines).readline()
        positions = {name: j for j, name in enumerate(self.columns)}
        kinds = {positions[name]: "category" for name in labels}
        kinds |= {
            j: "str"
            for name, j in positions.items()
            if name not in numeric and not self._is_plain(name)
        }
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such columns are reread.
                warnings.simplefilter("error", pd.errors.ParserWarning)
                frame = pd.read_csv(
                    lines,
                    sep=r"\s+" if self.sep == SPACES else self.sep,
                    header=None,
                    skiprows=self.skipped if isinstance(lines, Path) else 0,
                    compression=None,
                    names=range(self.width + self._spare),
                    index_col=False,
                    dtype=kinds,
                    keep_default_na=False,
                    na_values={
                        j: GAPS if name in numeric else [""] for name, j in positions.items()
                    },
                    decimal=mark,
                    skip_blank_lines=self.width > 1,
                    skipinitialspace=self.padded,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise ValueError(self._describe(str(error))) from error
        spare = frame.iloc[:, self.width :].dropna(how="all")
        if (spare.fillna("").map(str).map(str.strip) != "").any(axis=None):
            raise ValueError(self._describe("Expected"))
        frame = frame.iloc[:, : self.width].set_axis(self.columns, axis="columns")
        frame = frame.astype(dict.fromkeys(labels, "category"))
        if self.sep == SPACES and self.named and not self.marks_gaps:
            self._refuse_short_rows(frame)
        return frame

    def _is_plain(self, name: Hashable) -> bool:
        """Tell whether pandas would keep a column's cells apart, as it would not 007 and 7."""
        return not any(_LOSSY.fullmatch(cell) for cell in self.values(name)[:300])

    @property
    def _spare(self) -> int:
        """Count the empty cells that follow a separator at the end of each row."""
        return max(0, self.longest - self.width)

    def _refuse_short_rows(self, frame: pd.DataFrame) -> None:
        """Between spaces, nothing shows which cell is absent, and numbers would slide left."""
        if frame.iloc[:, -1].isna().any() and all(map(self.is_numeric, self.columns[-2:])):
            with self.source.lines() as lines:
                for number, line in enumerate(lines, start=1):
                    if number > self.skipped and 0 < len(_split([line], SPACES)[0][0]) < self.width:
                        raise ValueError(
                            f"line {number} has fewer than the header's {self.width} values, and "
                            "nothing shows which is absent. Write NA in its place."
                        )

    def _widest(self) -> int:
        with self.source.lines() as lines:
            if self.sep == SPACES:
                return max(len(line.split()) for line in lines) if not self.quoted else 0
            return max(line.count(self.sep) for line in lines) + 1 if not self.quoted else 0

    def _describe(self, error: str) -> str:
        if "EOF inside string" in error:
            return "a quotation mark is never closed, so the file may be cut short."
        with self.source.lines() as lines:
            for number, line in enumerate(lines, start=1):
                if (
                    number > self.skipped
                    and (n := filled(_split([line], self.sep)[0][0])) > self.width
                ):
                    return (
                        f"line {number} has {n} cells, but the table has {self.width} columns. "
                        f"Quote any cell that holds {self.sep!r}, or pass sep= or skip_rows=."
                    )
        return f"its rows end in different numbers of {self.sep!r} ({error.strip()})."


def _first_lines(source: Source, n_skipped: int) -> list[str]:
    lines: list[str] = []
    size = 0
    with source.lines() as stream:
        for number, line in enumerate(stream):
            if number >= n_skipped:
                lines.append(line.lstrip("\ufeff"))
                size += len(line)
            if len(lines) >= (_FEWEST_LINES if size > _SAMPLE else _MOST_LINES):
                break
    return lines


def _split(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """Give the stripped cells of each row, and the line on which it starts."""
    if sep == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=sep != "\t")
    rows, starts = [], [0]
    for row in reader:
        rows.append([cell.strip() for cell in row])
        starts.append(reader.line_num)
    return rows, starts[:-1]


def _separator(lines: list[str]) -> str:
    """Choose the one that cuts the most lines, and cuts them alike. A single column has none."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")][:100] or lines
    if not lines:
        return _NONE
    spaced = _cut(lines, SPACES)
    scores: dict[str, tuple[int, int]] = {}
    for sep in _SEPARATORS:
        rows = _cut(lines, sep)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        # Decimal commas cut the numbers, but not their header.
        decimal = sep == "," and len(rows[0]) == 1 and not lines[0].startswith('"')
        if decimal and all(is_number(cell) for row in spaced[1:] for cell in row):
            continue
        if widths.total() >= len(rows) / 2:
            scores[sep] = widths.total(), widths.most_common(1)[0][1]
    if scores:
        return max(scores, key=lambda sep: scores[sep])
    return SPACES if _are_cells(spaced) else _NONE


def _cut(lines: list[str], sep: str) -> list[list[str]]:
    """Split each line by itself, so that a stray quotation mark spoils only one."""
    return [next(iter(_split([line], sep)[0]), []) for line in lines]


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
