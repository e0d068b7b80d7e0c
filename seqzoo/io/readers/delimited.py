"""Tables in text: the separator is found from the first lines, and pandas parses the rest."""

import functools
import io
import itertools
import re
from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arrays import Bools
from seqzoo.exceptions import warn
from seqzoo.io.readers.comments import MARKS, Comments
from seqzoo.io.readers.header import Header, Row, find_commented_header, find_header, used_width
from seqzoo.io.readers.numbers import NA_STRINGS, decimal_mark, is_number
from seqzoo.io.readers.other_formats import refuse_formats_of_symbols, refuse_unknown_formats
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.splitting import (
    NO_SEPARATOR,
    WHITESPACE,
    infer_separator,
    split_line,
    split_rows,
)
from seqzoo.io.readers.table import Dialect, Table

_ESCAPED_SEPARATORS = {r"\t": "\t", r"\s+": WHITESPACE}
_MARK_CHARACTERS = "".join(MARKS) + " "
_LOSSY = re.compile(r"0\d+|\d{16,}|\d+\.\d*0|(?i:true|false)")
_SAMPLE_SIZE = 2**17
_MIN_SAMPLE_LINES = 30
_MAX_SAMPLE_LINES = 300
_N_ROWS_FOR_DTYPES = 1000
# Fewer rows of numbers than this do not show that the text above them is no data.
_MIN_NUMERIC_ROWS = 10


class TextTable(Table):
    """A table whose first lines are read at once, and the rest when the dtypes are known."""

    def __init__(self, source: Source, dialect: Dialect, wanted: Collection[Hashable]) -> None:
        self.source = source
        n_dropped = dialect.skip_rows
        top = list(itertools.islice(lines_after(source, n_dropped), 1))
        sep = _ESCAPED_SEPARATORS.get(dialect.sep or "", dialect.sep)
        if top and (hint := re.fullmatch(r'"?sep=(.)"?', top[0].rstrip("\n"))):
            sep = sep or hint[1]
            n_dropped += 1
        if sep is not None and len(sep) != 1:
            raise ValueError(f"sep must be one character, such as ';' or ' ', not {sep!r}.")
        self.comments = Comments(lines_after(source, n_dropped))
        marked = _first_lines(self.comments.mark(lines_after(source, n_dropped)))
        written = [line for line, _ in marked]
        refuse_unknown_formats(written)
        if dialect.sep is None and not wanted:
            refuse_formats_of_symbols(written, n_skipped=n_dropped)
        # A comment stands as a blank line, so that positions are those in the file.
        lines = ["\n" if is_comment else line for line, is_comment in marked]
        self.sep = sep or infer_separator(lines)
        rows, row_starts = split_rows(lines, self.sep)

        header = self._find_header(marked, rows, wanted, dialect.header)
        line_of_row = [*row_starts, len(lines)]
        if dialect.header is None and not wanted:
            numbers_start = self._find_numbers_after_text(rows, header)
            if numbers_start is not None:
                n_lines = n_dropped + line_of_row[numbers_start]
                raise ValueError(
                    f"its numbers start on line {n_lines + 1}, under text that is not their "
                    f"header. Pass skip_rows={n_lines} to leave that text out."
                )
        first_data_line = line_of_row[header.first_data_row]
        self.lines_before_data = n_dropped + first_data_line
        self.quoted = any('"' in line for line in lines[first_data_line:])
        self.quotes_blanks = '""\n' in lines
        self.padded = self.sep != "\t" and any(f"{self.sep} " in line for line in lines)
        # Given the path of an ordinary file, pandas reads it on all cores.
        starts_at_top = not n_dropped and header.first_data_row == first_data_line <= 1
        self.has_comment = any(is_comment for _, is_comment in marked)
        self.parse_by_path = _is_plain_utf8(source) and starts_at_top and not self.has_comment

        names = header.names
        body = [row for row in rows[header.first_data_row :] if used_width(row)]
        self.width = len(names) if names else max(map(len, body), default=1)
        if names is None and self.sep != NO_SEPARATOR and not self.quoted:
            # Rows without a header may grow longer after the first lines.
            self.width = max(self.width, self._widest_line())
        # With semicolons, 1,234 is a fraction. With commas it must have been quoted, to group it.
        likely_mark = "," if self.sep == ";" else None
        super().__init__(
            source.path, dialect, names=names, rows=body, width=self.width, likely_mark=likely_mark
        )
        # A separator at the end of each row is followed by an empty cell.
        self.n_cells = max(self.width, *map(len, rows[header.first_data_row :]))
        self.units = dict(zip(self.columns, header.units, strict=False))
        if names is None:
            above = [line for line, is_comment in marked[:first_data_line] if is_comment]
            self._warn_of_rows([line for line in above if not re.match(r"\s*\S+\s+\w", line)])

    def written_rows(self, n_rows: int) -> Bools:
        lines = [line for _, line in self._data_lines()]
        if len(lines) > n_rows:  # The parser skipped the empty ones.
            lines = [line for line in lines if line.strip()]
        written = [bool(line.strip(f' \t\n"{self.sep}')) for line in lines]
        # A cell that runs over several lines leaves no way to pair lines with rows.
        return np.array(written) if len(written) == n_rows else super().written_rows(n_rows)

    def _find_header(
        self,
        marked: list[tuple[str, bool]],
        rows: list[list[str]],
        wanted: Collection[Hashable],
        has_header: bool | None,
    ) -> Header:
        """Look among the rows, unless one of the comments above them names the columns."""
        above = itertools.takewhile(lambda pair: pair[1] or not pair[0].strip(), marked)
        positions = [i for i, (line, _) in enumerate(above) if line.strip(" \t\n`")]
        comments = [self._as_names(marked[i][0], wanted) for i in positions]
        found = None if has_header is False else find_commented_header(comments, rows, wanted)
        if found is None:
            return find_header(rows, wanted, has_header)
        named_rows = list(rows)
        named_rows[positions[found]] = comments[found]
        return find_header(named_rows, comments[found], header=True)

    def _as_names(self, comment: str, wanted: Collection[Hashable]) -> list[str]:
        """Split a comment. Its mark stays if it is part of a name, such as "% cover"."""
        cells = split_line(comment, self.sep)
        is_share = cells[0].startswith("%") and len(cells) > 1 and self.sep != WHITESPACE
        if cells[0] in wanted or (is_share and cells[0].lstrip("% ") not in wanted):
            return cells
        return self._split_comment(comment)

    def _split_comment(self, line: str) -> list[str]:
        if self.sep == NO_SEPARATOR:
            return line.lstrip(_MARK_CHARACTERS).split()
        cells = split_line(line.lstrip(_MARK_CHARACTERS), self.sep)
        # The mark may itself name a column of row numbers, as in "#,x,y".
        return [line.strip()[0], *cells[1:]] if cells[:1] == [""] else cells

    def _find_numbers_after_text(self, rows: list[list[str]], header: Header) -> int | None:
        """Give the row at which numbers start, if a legend or notes would be read with them."""
        used = [i for i, row in enumerate(rows) if used_width(row)]
        if self.sep != NO_SEPARATOR and len(used) == len(rows):
            return None
        text = [i for i in used if not _is_numeric(rows[i])]
        numeric = [i for i in used if text and i > text[-1]]
        if not numeric or len(text) + len(numeric) < len(used):
            return None
        if self.sep == NO_SEPARATOR:
            if len(numeric) < _MIN_NUMERIC_ROWS:
                return None
            notes = [rows[i][0] for i in text]
            is_prose = any(" " in note for note in notes) and len(set(notes)) == len(notes)
            is_read_as_data = text[-1] >= header.first_data_row
            return numeric[0] if is_prose and is_read_as_data else None
        width = max(used_width(rows[i]) for i in numeric)
        if self.sep != WHITESPACE and len(header.names or ()) >= width:
            return None
        is_ragged = len({len(rows[i]) for i in numeric}) > 1
        is_set_apart = numeric[0] > text[-1] + 1
        is_read = header.names is not None or text[-1] >= header.first_data_row
        return numeric[0] if is_ragged and is_set_apart and is_read else None

    def _data_lines(self) -> Iterator[tuple[int, str]]:
        """Give the lines under the header that are no comment, with their numbers from 1."""
        marked = self.comments.mark(lines_after(self.source, self.lines_before_data))
        for number, (line, is_comment) in enumerate(marked, start=self.lines_before_data + 1):
            if not is_comment:
                yield number, line

    @functools.cached_property
    def _uncommented(self) -> str | None:
        """Give the text under the header without its comments, or ``None`` if it has none."""
        if not self.comments.may_occur(self.source):
            return None
        kept: list[str] = []
        comments: list[str] = []
        for line, is_comment in self.comments.mark(
            lines_after(self.source, self.lines_before_data)
        ):
            (comments if is_comment else kept).append(line)
        self._warn_of_rows(comments)
        return "".join(kept) if comments else None

    def _warn_of_rows(self, comments: list[str]) -> None:
        like_rows = [line.strip() for line in comments if self._could_be_row(line)]
        if like_rows:
            warn(
                f"{len(like_rows)} lines such as {like_rows[0][:40]!r} were left out as comments. "
                "If they are rows, put their first cell in quotation marks."
            )

    def _could_be_row(self, comment: str) -> bool:
        """Tell whether a comment is as wide as the table, or made of the table's own cells."""
        cells = self._split_comment(comment)
        if self.width == 1 or not cells or cells == self.columns:
            return False
        return len(cells) == self.width or set(cells) <= self._sample_cells

    @functools.cached_property
    def _sample_cells(self) -> set[str]:
        return set(self.sample.to_numpy().flat)

    def load(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        cells = self.sample[[name for name in self.columns if name in numeric]].to_numpy().flat
        mark = self.dialect.decimal or decimal_mark(cells, self.likely_mark)
        if not mark:
            # Left as text, each column's decimal mark is decided or questioned later.
            numeric = ()
            mark = "."
        frame = self._parse_without_comments(numeric, labels, mark)
        # R quotes its text, and so tells a missing value from a state called NA.
        if self.quoted and any("NA" in frame[name].cat.categories for name in labels):
            text = "".join(line for _, line in self._data_lines())
            separators = r" \t" if self.sep == WHITESPACE else re.escape(self.sep)
            if _quotes_all_text(text[:_SAMPLE_SIZE], separators):
                text = _blank_unquoted_na(text, separators)
                frame = self._parse(text, numeric, labels, mark)
                self.marks_missing = True
        return frame

    def _parse_without_comments(
        self, numeric: Collection[Hashable], labels: Collection[Hashable], mark: str
    ) -> pd.DataFrame:
        """Search the whole file for comments only if a plain reading leaves room for some."""
        if not self.has_comment:
            try:
                frame = self._parse(None, numeric, labels, mark)
            except ValueError:
                if self._uncommented is None:
                    raise
            else:
                if not self.comments.may_be_among(frame.iloc[:, 0]) or self._uncommented is None:
                    return frame
        return self._parse(self._uncommented, numeric, labels, mark)

    def _parse(
        self,
        text: str | None,
        numeric: Collection[Hashable],
        labels: Collection[Hashable],
        mark: str,
    ) -> pd.DataFrame:
        """Parse the given ``text`` of the rows, or else the file."""
        positions = {name: j for j, name in enumerate(self.columns)}
        dtypes: dict[int, Any] = {positions[name]: "category" for name in labels}
        for name, j in positions.items():
            if name not in numeric and self._needs_text_dtype(name):
                dtypes[j] = "str"
        na_values = {j: NA_STRINGS if name in numeric else [""] for name, j in positions.items()}
        read = functools.partial(self._read_csv, text, na_values=na_values, decimal=mark)
        try:
            frame = read(dtype=dtypes, nrows=_N_ROWS_FOR_DTYPES, low_memory=False)
            if len(frame) == _N_ROWS_FOR_DTYPES:
                guessed = _guess_dtypes(frame, [positions[name] for name in numeric])
                try:
                    with np.errstate(invalid="ignore"):
                        frame = read(dtype=guessed | dtypes)
                except (ValueError, TypeError, OverflowError):
                    frame = read(dtype=dtypes, low_memory=False)
        except pd.errors.ParserError as error:
            raise ValueError(self._explain_error(str(error))) from error
        surplus = frame.iloc[:, self.width :].dropna(how="all")
        if (surplus.fillna("").map(str).map(str.strip) != "").any(axis=None):
            raise ValueError(self._explain_error("Expected"))
        frame = frame.iloc[:, : self.width].set_axis(self.columns, axis="columns")
        frame = frame.astype(dict.fromkeys(labels, "category"))
        if self.sep == WHITESPACE and self.named and not self.marks_missing:
            self._refuse_short_rows(frame)
        return frame

    def _read_csv(self, text: str | None, **options: Any) -> pd.DataFrame:
        read = functools.partial(
            pd.read_csv,
            sep=r"\s+" if self.sep == WHITESPACE else self.sep,
            header=None,
            compression=None,
            names=range(self.n_cells),
            index_col=False,
            keep_default_na=False,
            skip_blank_lines=self.width > 1,
            skipinitialspace=self.padded,
            **options,
        )
        if text is not None:
            return read(io.StringIO(text))
        if self.parse_by_path:
            return read(self.source.path, skiprows=self.lines_before_data)
        with self.source.lines() as lines:
            for _ in range(self.lines_before_data):
                lines.readline()
            return read(lines)

    def _needs_text_dtype(self, name: Hashable) -> bool:
        """Tell whether pandas would merge different cells of a column, such as 007 and 7."""
        return any(_LOSSY.fullmatch(cell) for cell in self.values(name)[:300])

    def _refuse_short_rows(self, frame: pd.DataFrame) -> None:
        """Between spaces, nothing shows which cell is absent, and numbers would slide left."""
        if not frame.iloc[:, -1].isna().any() or not all(map(self.is_numeric, self.columns[-2:])):
            return
        for number, line in self._data_lines():
            if 0 < len(split_line(line, WHITESPACE)) < self.width:
                raise ValueError(
                    f"line {number} has fewer than the header's {self.width} values, and "
                    "nothing shows which is absent. Write NA in its place."
                )

    def _widest_line(self) -> int:
        """Count the cells of the file's longest line, none of which may be quoted."""
        lines: Iterator[str] = lines_after(self.source, self.lines_before_data)
        if self.comments.may_occur(self.source):
            lines = (line for _, line in self._data_lines())
        if self.sep == WHITESPACE:
            return max((len(line.split()) for line in lines), default=1)
        return max((line.count(self.sep) for line in lines), default=0) + 1

    def _explain_error(self, error: str) -> str:
        if "EOF inside string" in error:
            return "a quotation mark is never closed, so the file may be cut short."
        for number, line in self._data_lines():
            n = used_width(split_line(line, self.sep))
            if n > self.width:
                return (
                    f"line {number} has {n} cells, but the table has {self.width} columns. "
                    f"Quote any cell that holds {self.sep!r}, or pass sep= or skip_rows=."
                )
        return f"its rows end in different numbers of {self.sep!r} ({error.strip()})."


def _guess_dtypes(head: pd.DataFrame, numeric: Collection[int]) -> dict[int, Any]:
    """Give the columns the types of their first rows.

    pandas parses in chunks, and warns if they differ in type. To filter that warning would change
    the state of all threads. A column that is full of text has no type imposed, since pandas then
    reads it twice as fast, and a whole chunk of it is hardly ever numbers or blanks.
    """
    dtypes: dict[int, Any] = {}
    for j, (_, column) in enumerate(head.items()):
        if column.dtype.kind == "i" and j in numeric:
            dtypes[j] = float
        elif column.dtype != "str" or column.hasnans or column.str.isdecimal().any():
            dtypes[j] = column.dtype
    return dtypes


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


def _is_numeric(row: Row) -> bool:
    return all(cell in NA_STRINGS or is_number(cell) for cell in row)


def lines_after(source: Source, n_skipped: int) -> Iterator[str]:
    """Give a file's lines, without the first ``n_skipped``."""
    with source.lines() as lines:
        for first in itertools.islice(lines, n_skipped, n_skipped + 1):
            yield first.lstrip("\ufeff")
        yield from lines


def _first_lines(marked: Iterator[tuple[str, bool]]) -> list[tuple[str, bool]]:
    """Take enough lines to judge a table by, however many comments there are."""
    lines = []
    n_lines = 0
    size = 0
    for line, is_comment in marked:
        lines.append((line.lstrip("\ufeff"), is_comment))
        if not is_comment:
            n_lines += 1
            size += len(line)
        if n_lines >= (_MIN_SAMPLE_LINES if size > _SAMPLE_SIZE else _MAX_SAMPLE_LINES):
            break
    return lines
