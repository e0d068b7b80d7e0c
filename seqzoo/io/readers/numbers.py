"""Numbers as people write them: with decimal commas, grouped digits and codes for missing."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from seqzoo.arguments import shown

#: In a column of numbers, these stand for a missing one.
NA_STRINGS = (
    "",
    "NA",
    "N/A",
    "n/a",
    "na",
    "NaN",
    "nan",
    "NAN",
    "NULL",
    "null",
    "None",
    "#N/A",
    "<NA>",
    ".",
    "-",
    "?",
)

#: Numbers that often stand for a missing value: those that no angle can be, and those that one can.
LARGE_SENTINELS = (990, 999, 999.9, 9999, 99999, -999, -999.9, -9999, -99999)
SMALL_SENTINELS = (99, 99.9, 99.99, -99, -99.9, -9, -1)

_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
# Read with the other mark, these would be thousands.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")


def is_number(cell: object) -> bool:
    """Tell whether a cell holds a number, in any spelling."""
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(_SPACED.sub("", cell.strip()))) and not is_date(cell)
    return isinstance(cell, int | float | np.number) and not pd.isna(cell)


def is_date(cell: str) -> bool:
    """Tell a date such as 01.02.2024 from a grouped number."""
    return bool(re.fullmatch(r"\d{1,2}\.\d{1,2}\.\d{2,4}|\d{4}\.\d{1,2}\.\d{1,2}", cell.strip()))


def decimal_mark(cells: Iterable[object], likely: str | None) -> str | None:
    """Give the mark that the cells use; ``likely`` if, like 1,234, they could be read either way.

    >>> [decimal_mark(cells, None) for cells in (["1,5", "2"], ["1,234.5"], ["1,234"])]
    [',', '.', None]
    """
    ambiguous = set()
    for cell in cells:
        if not isinstance(cell, str) or not is_number(cell):
            continue
        marks = [mark for mark in cell if mark in ".,"]
        if len(marks) == 1 and _GROUPED[marks[0]].fullmatch(cell.strip()):
            ambiguous.add(marks[0])
        elif len(marks) > 1 and len(set(marks)) == 1:
            return "," if marks[0] == "." else "."
        elif marks:
            return marks[-1]
    if ambiguous == {"."} or not ambiguous:
        return "."
    return likely if len(ambiguous) == 1 else None


def find_sentinel(values: np.ndarray, *, positive: bool = False) -> float | None:
    """Give a usual code for a missing value that lies far from the others, if there is one.

    With ``positive``, so does a negative code if nothing else is negative.
    """
    extremes = {np.fmin.reduce(values), np.fmax.reduce(values)}
    for code in extremes & {*LARGE_SENTINELS, *SMALL_SENTINELS}:
        rest = values[(values != code) & ~np.isnan(values)]
        far = len(rest) > 1 and abs(code) > max(3 * np.abs(rest).max(), 1)
        if far or (positive and len(rest) > 20 and code < 0 <= rest.min()):
            return float(code)
    return None


def refuse_sentinel(column: pd.Series, *, positive: bool = False) -> None:
    """Ask whether such a code stands for a missing value."""
    code = find_sentinel(column.to_numpy(), positive=positive)
    if code is not None:
        raise ValueError(
            f"column {shown(column.name)} holds {code:g}, unlike its other values. Pass "
            f"missing=[{code:g}] if that is a code for a gap, or missing=[] if it is real."
        )


def parse_numbers(cells: pd.Series, mark: str) -> pd.Series:
    """Read stripped text, giving NaN for whatever is no number under the decimal ``mark``."""
    other = "," if mark == "." else "."
    text = cells.str.replace("\u2212", "-").str.replace(_SPACED, "", regex=True)
    grouped = text.str.fullmatch(rf"{_GROUPED[other].pattern}(\{mark}\d*)?")
    text = text.mask(grouped, text.str.replace(other, ""))
    text = text.mask(text.str.contains(other, regex=False)).str.replace(mark, ".")
    return pd.to_numeric(text, errors="coerce").astype(float)
