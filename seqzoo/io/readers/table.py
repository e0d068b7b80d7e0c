"""A table in any format: its columns first, and then their values as numbers or as labels."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, one_of, shown, whole_number
from seqzoo.io.readers.heading import ROW_NAMES, Row, composed
from seqzoo.io.readers.numbers import GAPS, decimal_mark, is_number, parse_numbers
from seqzoo.io.readers.trimming import data_rows

#: The key, in the ``attrs`` of what a table reads, of its attribute of that name.
MARKS_GAPS = "marks_gaps"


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
        The sheet of a workbook, or the object in an R file.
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
    marks_gaps : bool
        Whether the format tells a missing value from any text, so that NA is just a word.
    quotes_blanks : bool
        Whether a row of one empty cell is written otherwise than a blank line.
    """

    marks_gaps = quotes_blanks = False

    def __init__(
        self,
        path: Path,
        dialect: Dialect,
        names: Sequence[Hashable] | None,
        rows: Sequence[Row],
        width: int,
        likely_mark: str | None = None,
    ) -> None:
        if not rows:
            raise ValueError("it has no rows of data.")
        self.path, self.dialect, self.likely_mark = path, dialect, likely_mark
        self.named, self.longest = names is not None, max(map(len, rows))
        self.columns: list[Hashable] = list(range(width))
        if names is not None:
            self.columns = [
                f"(column {j + 1})" if n == "" else composed(n) if isinstance(n, str) else n
                for j, n in enumerate(names)
            ]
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

    def values(self, name: Hashable) -> list[Any]:
        """Give the sample's cells of one column that are not missing."""
        return [cell for cell in self.sample[name] if not (isinstance(cell, str) and cell in GAPS)]

    def is_distinct(self, name: Hashable) -> bool:
        """Tell whether each row of the sample has a value of its own."""
        return len(set(self.values(name))) == len(self.sample)

    def is_numeric(self, name: Hashable) -> bool:
        """Tell whether a column holds mostly numbers."""
        cells = self.values(name)[:200]
        return sum(map(is_number, cells)) > len(cells) / 2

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
                found += self.columns[min(first, last) : max(first, last) + 1]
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

    def read(
        self,
        numeric: Sequence[Hashable] = (),
        labels: Sequence[Hashable] = (),
        others: Sequence[Hashable] = (),
        *,
        missing: Any = None,
        keep_blank_rows: bool = False,
    ) -> pd.DataFrame:
        """Give some columns as floats, as categories, and as they are, indexed by any row names."""
        frame = self.load(numeric, labels)
        kept = data_rows(frame, named=self.named, keep_blank=keep_blank_rows)
        kept |= keep_blank_rows and self.marks_gaps
        if not kept.any():
            raise ValueError("it has no rows of data.")
        frame = frame if kept.all() else frame[kept].reset_index(drop=True)
        codes = dict.fromkeys(numeric, missing)
        if isinstance(missing, Mapping):
            codes = {self.find_one("missing", name): own for name, own in missing.items()}
        # A column such as 1.234, 987 is in thousands if the others have decimal commas.
        cells = self.sample[list(numeric)].to_numpy().flat
        commas = any(frame[name].dtype.kind not in "biuf" for name in numeric)
        commas = commas and decimal_mark(cells, None) == ","
        result = {
            name: self._numbers(frame[name], read_missing(codes.get(name)) or (), commas)
            for name in numeric
        }
        result |= {name: frame[name] for name in (*labels, *others)}
        table = pd.DataFrame(result, frame.index, copy=False)
        if ROW_NAMES in self.columns:
            table.index = as_ids(frame[ROW_NAMES], counted_is_default=True).rename(None)
        table.attrs[MARKS_GAPS] = self.marks_gaps
        return table

    def _position(self, argument: str, name: Any) -> int:
        spelt = list(map(composed, self.columns))
        if composed(name) in spelt:
            return spelt.index(composed(name))
        if isinstance(name, int | np.integer) and -len(spelt) <= name < len(spelt):
            return int(name) % len(spelt)
        alike = [j for j, own in enumerate(spelt) if own.casefold() == str(name).casefold()]
        if len(alike) == 1:
            return alike[0]
        has = (
            f"it has {listed(self.columns, most=30)}"
            if self.named
            else "it seems to have no header"
        )
        raise ValueError(
            f"{argument}: there is no column {shown(name)}; {has}. If that is not the table's "
            "heading, pass header=, skip_rows= or sep=."
        )

    def _numbers(self, column: pd.Series, missing: Sequence[Any], commas: bool) -> pd.Series:
        typed = column.dtype.kind in "biuf"
        numbers = column.astype(float) if typed else self._parse_numbers(column, missing, commas)
        codes = [float(str(code).replace(",", ".")) for code in missing if is_number(code)]
        return numbers.mask(numbers.isin(codes)) if codes else numbers

    def _parse_numbers(self, column: pd.Series, missing: Sequence[Any], commas: bool) -> pd.Series:
        cells = column.astype(object)
        is_text = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
        text = cells[is_text].astype("str").str.strip()
        text = text[~text.isin([*GAPS, *map(str, missing)])]
        mark = self.dialect.decimal or decimal_mark([*text, *["0,5"] * commas], self.likely_mark)
        if mark is None:
            example = next(cell for cell in text if "," in cell and is_number(cell))
            raise ValueError(
                f"column {shown(column.name)} holds {example!r}, in which the comma could mark "
                "decimals or thousands. Pass decimal=',' or decimal='.'."
            )
        given = cells.mask(is_text)
        numbers = pd.to_numeric(given.where(given.map(is_number).astype(bool))).astype(float)
        numbers[text.index] = parse_numbers(text, mark)
        unread = numbers.isna() & (given.notna() | column.index.isin(text.index))
        if unread.any():
            row = int(unread.argmax())
            remedy = "Correct it, or list it in missing= if it stands for a gap."
            if numbers.isna().all():
                remedy = "Convert such text, compass points included, to numbers."
            elif row == 0:
                remedy = "If it is a second header row, such as one of units, delete that row."
            raise ValueError(
                f"column {shown(column.name)} holds {shown(cells.iloc[row])} in row {row + 1} of "
                f"the data, which is not a number with {mark!r} for decimals. {remedy}"
            )
        return numbers


def read_missing(missing: Any) -> list[Any] | None:
    """Give the user's codes for a gap as a list."""
    if isinstance(missing, Mapping):
        raise ValueError("missing must be one list of codes for all the states.")
    if missing is None:
        return None
    return list(missing) if pd.api.types.is_list_like(missing) else [missing]


def as_ids(column: pd.Series, *, counted_is_default: bool = False) -> pd.Index:
    """Read identifiers. Text that spells whole numbers, with no leading zero, becomes numbers."""
    ids = pd.Index(
        column.astype(column.cat.categories.dtype)
        if hasattr(column, "cat") and column.notna().all()
        else column
    )
    if ids.dtype.kind == "f" and (ids % 1 == 0).all():
        ids = ids.astype(np.int64)
    elif ids.inferred_type == "string":
        ids = ids.str.strip()
        if not ids.hasnans and ids.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            ids = ids.astype(np.int64)
    if (
        counted_is_default
        and ids.dtype.kind == "i"
        and ids[0] in (0, 1)
        and (np.diff(ids) == 1).all()
    ):
        return pd.RangeIndex(len(ids))
    return ids
