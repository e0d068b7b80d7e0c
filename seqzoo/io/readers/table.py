"""A table in any format: its columns first, and then their values as numbers or as labels."""

import json
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, one_of, shown, whole_number
from seqzoo.arrays import Bools
from seqzoo.io.readers.data_rows import blank_rows, data_rows
from seqzoo.io.readers.header import ROW_NAMES, Row, normalise
from seqzoo.io.readers.ids import as_row_labels, is_id_name
from seqzoo.io.readers.numbers import NA_STRINGS, decimal_mark, is_number, parse_numbers

#: The key of ``Table.marks_missing`` in the ``attrs`` of what a table reads.
MARKS_MISSING = "marks_gaps"
#: The key, in those ``attrs``, of the number of blank rows that were kept.
N_BLANK_ROWS = "n_blank_rows"

# More kinds of text than this, among numbers, are not codes for a gap.
_MAX_CODES = 4


class NotANumberError(ValueError):
    """A column of numbers holds text."""


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How a file is written. Each reader takes these keywords, and works out any left out.

    Attributes
    ----------
    sep : str, optional
        The character between cells; a space stands for any white space.
    decimal : {".", ","}, optional
    encoding : str, optional
    header : bool, optional
        Whether the columns have names.
    skip_rows : int
        The number of lines to drop at the top.
    table : str, optional
        The sheet of a workbook, the object in an R file, or the data set in an FCS file.
    date_format : str, optional
        As in ``datetime.strptime``, such as ``"%d/%m/%Y"``.
    """

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    table: str | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        whole_number("skip_rows", self.skip_rows, minimum=0)
        if self.decimal is not None:
            one_of("decimal", self.decimal, ".,")
        if self.header is not None and not isinstance(self.header, bool):
            raise ValueError(
                f"header must be True or False, not {self.header!r}. To drop lines, use skip_rows=."
            )


class Table(ABC):
    """Columns without names are numbered from 0.

    Attributes
    ----------
    columns : list
    sample : DataFrame
        The first rows as they are written, with the empty string for a blank.
    named : bool
    units : dict
        What the file gives as the unit of each column, if anything.
    marks_missing : bool
        Whether the format tells a missing value from any text, so that NA is just a word.
    quotes_blanks : bool
        Whether a row of one empty cell is written otherwise than a blank line.
    """

    marks_missing = False
    quotes_blanks = False

    def __init__(
        self,
        path: Path,
        dialect: Dialect,
        *,
        names: Sequence[Hashable] | None,
        rows: Sequence[Row],
        width: int,
        likely_mark: str | None = None,
    ) -> None:
        if not rows:
            raise ValueError("it has no rows of data.")
        self.path = path
        self.dialect = dialect
        self.likely_mark = likely_mark
        self.named = names is not None
        self.units: dict[Hashable, Any] = {}
        self.columns: list[Hashable] = list(range(width))
        if names is not None:
            self.columns = [_column_label(name, j) for j, name in enumerate(names)]
        index = pd.Index(self.columns, tupleize_cols=False)
        if index.has_duplicates:
            raise ValueError(
                f"several columns are named {listed(index[index.duplicated()].unique())}. Rename "
                "them, or pass header=False if the first row is data."
            )
        padded = [[*row[:width], *[""] * (width - len(row))] for row in rows]
        self.sample = pd.DataFrame(padded, columns=index, dtype=object)

    @abstractmethod
    def load(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        """Give all columns. Those of ``labels`` are categorical; ``numeric`` is only a hint."""

    def written_rows(self, n_rows: int) -> Bools:
        """Mark the rows of ``load`` in which something is known to be written, if only NA."""
        return np.zeros(n_rows, bool)

    def values(self, name: Hashable) -> list[Any]:
        """Give the sample's cells of one column that are not missing."""
        cells = self.sample[name]
        return [cell for cell in cells if not (isinstance(cell, str) and cell in NA_STRINGS)]

    def is_unique(self, name: Hashable) -> bool:
        """Tell whether each row of the sample has a different value."""
        return len(set(self.values(name))) == len(self.sample)

    def is_numeric(self, name: Hashable) -> bool:
        """Tell whether a column holds mostly numbers."""
        cells = self.values(name)[:200]
        return sum(map(is_number, cells)) > len(cells) / 2

    def knows_codes(self, name: Hashable) -> bool:
        """Tell whether the format says which numbers in a column stand for a missing value."""
        return False

    def find(self, argument: str, wanted: Any) -> list[Hashable]:
        """Look up names, positions, and ranges such as ``"a15:a30"``."""
        if isinstance(wanted, slice) and isinstance(wanted.stop, str):
            wanted = f"{self.columns[0] if wanted.start is None else wanted.start}:{wanted.stop}"
        elif isinstance(wanted, slice):
            first = 0 if wanted.start is None else self._position(argument, wanted.start)
            return self.columns[first : wanted.stop : wanted.step]
        found: list[Hashable] = []
        for name in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
            ends = name.split(":") if isinstance(name, str) and name not in self.columns else []
            if len(ends) == 2:
                first, last = (self._position(argument, end) for end in ends)
                between = self.columns[min(first, last) : max(first, last) + 1]
                found += between if first <= last else between[::-1]
            else:
                found.append(self.columns[self._position(argument, name)])
        if len(set(found)) < len(found):
            raise ValueError(f"{argument} names a column twice: {listed(found)}.")
        return found

    def find_one(self, argument: str, wanted: Any) -> Hashable | None:
        """Look up one column, if it was asked for."""
        found = [None] if wanted is None else self.find(argument, wanted)
        if len(found) != 1:
            raise ValueError(f"{argument} must name one column, not {listed(found)}.")
        return found[0]

    def find_id(self, taken: Collection[Hashable]) -> Hashable | None:
        """Give the first column, not ``taken``, that is named as an id and is unique."""
        candidates = (name for name in self.columns if name not in taken and is_id_name(name))
        return next(filter(self.is_unique, candidates), None)

    def read(
        self,
        *,
        numeric: Sequence[Hashable] = (),
        labels: Sequence[Hashable] = (),
        others: Sequence[Hashable] = (),
        missing: Any = None,
        keep_blank_rows: bool = False,
    ) -> pd.DataFrame:
        """Give some columns as floats, as categories, and as they are, indexed by any row names."""
        frame = self.load(numeric, labels)
        kept = data_rows(frame, named=self.named, keep_blank=keep_blank_rows)
        if keep_blank_rows and self.marks_missing:
            kept[:] = True
        elif keep_blank_rows and kept.any() and not (kept[0] and kept[-1]):
            kept |= blank_rows(frame) & self.written_rows(len(frame))
        if not kept.any():
            raise ValueError("it has no rows of data.")
        if not kept.all():
            frame = frame[kept].reset_index(drop=True)
        codes = self.missing_codes(missing)
        # A column such as 1.234, 987 is in thousands if the others have decimal commas.
        cells = self.sample[list(numeric)].to_numpy().flat
        any_text = any(frame[name].dtype.kind not in "biuf" for name in numeric)
        decimal_commas = any_text and decimal_mark(cells, likely=None) == ","
        result = {
            name: self._as_floats(frame[name], codes.get(name) or (), decimal_commas)
            for name in numeric
        }
        result |= {name: frame[name] for name in (*labels, *others)}
        table = pd.DataFrame(result, frame.index, copy=False)
        if ROW_NAMES in self.columns:
            table.index = as_row_labels(frame[ROW_NAMES])
        table.attrs[MARKS_MISSING] = self.marks_missing
        if keep_blank_rows:
            table.attrs[N_BLANK_ROWS] = int(blank_rows(frame).sum())
        return table

    def missing_codes(self, missing: Any) -> dict[Hashable, list[Any] | None]:
        """Give the user's codes for a missing value, by column."""
        if not isinstance(missing, Mapping):
            return dict.fromkeys(self.columns, read_missing(missing))
        return {
            self.find_one("missing", name): read_missing(codes) for name, codes in missing.items()
        }

    def _position(self, argument: str, name: Any) -> int:
        labels = list(map(normalise, self.columns))
        if normalise(name) in labels:
            return labels.index(normalise(name))
        if isinstance(name, int | np.integer) and -len(labels) <= name < len(labels):
            return int(name) % len(labels)
        alike = [j for j, label in enumerate(labels) if label.casefold() == str(name).casefold()]
        if len(alike) == 1:
            return alike[0]
        has = "it seems to have no header"
        if self.named:
            has = f"it has {listed(self.columns, most=30)}"
        raise ValueError(
            f"{argument}: there is no column {shown(name)}; {has}. If that is not the table's "
            "heading, pass header=, skip_rows= or sep=."
        )

    def _as_floats(
        self, column: pd.Series, missing: Sequence[Any], decimal_commas: bool
    ) -> pd.Series:
        if column.dtype.kind in "biuf":
            numbers = column.astype(float)
        else:
            numbers = self._parse_numbers(column, missing, decimal_commas)
        codes = [float(str(code).replace(",", ".")) for code in missing if is_number(code)]
        return numbers.mask(numbers.isin(codes)) if codes else numbers

    def _parse_numbers(
        self, column: pd.Series, missing: Sequence[Any], decimal_commas: bool
    ) -> pd.Series:
        cells = column.astype(object)
        is_text = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
        text = cells[is_text].astype("str").str.strip()
        text = text[~text.isin([*NA_STRINGS, *map(str, missing)])]
        evidence = list(text)
        if decimal_commas:
            evidence.append("0,5")  # Decides for the comma, unless an earlier cell decides.
        mark = self.dialect.decimal or decimal_mark(evidence, self.likely_mark)
        if mark is None:
            example = next(cell for cell in text if "," in cell and is_number(cell))
            raise ValueError(
                f"column {shown(column.name)} holds {example!r}, in which the comma could mark "
                "decimals or thousands. Pass decimal=',' or decimal='.'."
            )
        given = cells.mask(is_text)
        numbers = pd.to_numeric(given.where(given.map(is_number).astype(bool))).astype(float)
        numbers[text.index] = parse_numbers(text, mark)
        unparsed = numbers.isna() & (given.notna() | column.index.isin(text.index))
        if unparsed.any():
            row = int(unparsed.argmax())
            words = [str(cell).strip() for cell in cells[unparsed].unique()]
            remedy = "Correct it."
            if len(words) <= _MAX_CODES:
                remedy = f"If it stands for a gap, pass {missing_advice([*missing, *words])}."
            if row == 0 and unparsed.sum() == 1 and self._starts_with_labels():
                remedy += " If it is in a second header row, delete that row."
            raise NotANumberError(
                f"column {shown(column.name)} holds {shown(cells.iloc[row])} in row {row + 1} of "
                f"the data, which is not a number with {mark!r} for decimals. {remedy}"
            )
        return numbers

    def _starts_with_labels(self) -> bool:
        """Tell whether the first row of data has several cells, and no number among them."""
        cells = [cell for cell in self.sample.iloc[0] if cell != ""]
        return len(cells) > 1 and not any(
            is_number(cell) or str(cell)[0].isdigit() for cell in cells
        )


def missing_advice(codes: Sequence[Any]) -> str:
    """Write the keyword that makes gaps of some codes."""
    return f"missing={json.dumps(list(codes), ensure_ascii=False, default=str)}"


def _column_label(name: Hashable, position: int) -> Hashable:
    if name == "":
        return f"(column {position + 1})"
    return normalise(name) if isinstance(name, str) else name


def read_missing(missing: Any) -> list[Any] | None:
    """Give the user's codes for a missing value as a list."""
    if isinstance(missing, Mapping):
        raise ValueError("missing must be one list of codes for all the states.")
    if missing is None:
        return None
    return list(missing) if pd.api.types.is_list_like(missing) else [missing]
