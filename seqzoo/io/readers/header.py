"""Find where a table starts among the rows of a file, and whether its columns have names."""

import itertools
import statistics
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.io.readers.numbers import NA_STRINGS, is_number
from seqzoo.io.readers.units import is_units_row

type Row = Sequence[Any]

#: The name given to a first column of row names.
ROW_NAMES = "(row names)"

# A logger gives a row of units, and one that says how the values were averaged.
_MAX_UNITS_ROWS = 2
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})


@dataclass(frozen=True)
class Header:
    """The position of the first row of data, and the names and units if there is a header."""

    first_data_row: int
    names: list[Hashable] | None
    units: Row = ()


def normalise(name: object) -> str:
    """Write a name with plain spaces, and its accents in one form: macOS saves them in another."""
    return unicodedata.normalize("NFC", str(name).translate(_INVISIBLE).strip())


def loose_spelling(label: str) -> str:
    """Drop what a slip in typing changes: the case, the letters' width and a final full stop."""
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".") or label


def used_width(row: Row) -> int:
    """Count the cells up to the last that holds something."""
    return max((i + 1 for i, cell in enumerate(row) if cell != ""), default=0)


def find_header(rows: Sequence[Row], wanted: Collection[Hashable], header: bool | None) -> Header:
    """Skip titles, blank rows and units. Cells are stripped, and a blank is the empty string."""
    used = [i for i, row in enumerate(rows) if used_width(row)]
    if not used:
        raise ValueError("it has no rows.")
    top = _row_with_names(rows, used, wanted)
    if top is None or header is False:
        top = _first_row_after_title(rows, used)
        if header is None:
            header = _is_header(rows[top], body=[rows[i] for i in used if i > top])
        if not header:
            return Header(first_data_row=top, names=None)
    row = rows[top]
    names = _uncommented(row, wanted)[: used_width(row)]
    first_data_row = top + 1
    body = [rows[i] for i in used if i > top]
    units: Row = ()
    for i in [i for i in used if i > top][:_MAX_UNITS_ROWS]:
        if len(body) < 2 or not is_units_row(body[0], body[1:30]):
            break
        first_data_row = i + 1
        units = units or body[0]
        body = body[1:]
    if len(row) == len(names) and _has_unnamed_row_names(body, n_names=len(names)):
        names = ["", *names]
    if names[0] in ("", "Unnamed: 0", "...1"):
        names[0] = ROW_NAMES
    return Header(first_data_row=first_data_row, names=names, units=units)


def find_commented_header(
    comments: Sequence[Row], rows: Sequence[Row], wanted: Collection[Hashable]
) -> int | None:
    """Give the position of the comment that names the columns of ``rows``, as NumPy's does."""
    if not comments:
        return None
    rows = [row for row in rows if used_width(row)]
    if not rows or _row_with_names(rows[:30], list(range(len(rows[:30]))), wanted) is not None:
        return None
    width = max(map(used_width, rows))
    fitting = [i for i, row in enumerate(comments) if used_width(row) >= width]
    if (named := _row_with_names(comments, fitting, wanted)) is not None:
        return named
    has_own_header = not is_number(rows[0][0]) and _is_header(rows[0], rows[1:], strict=True)
    if has_own_header or len(set(map(len, rows))) > 1:
        return None
    # Units may follow the names.
    found = None
    for i in reversed(range(len(comments))):
        names = comments[i][: used_width(comments[i])]
        if not width <= len(set(names)) == len(names) <= len(rows[0]):
            break
        found = i
    return found


def _row_with_names(
    rows: Sequence[Row], used: list[int], wanted: Collection[Hashable]
) -> int | None:
    """Find the first row that holds all the ``wanted`` names, if any is a name."""
    names = {normalise(name) for name in wanted if isinstance(name, str)}
    if not names:
        return None
    return next(
        (i for i in used if names <= set(map(normalise, _uncommented(rows[i], names)))), None
    )


def _has_unnamed_row_names(body: Sequence[Row], n_names: int) -> bool:
    """Recognise R's write.table, whose header has no cell for the row names."""
    if {len(row) for row in body} != {n_names + 1}:
        return False
    return len({row[0] for row in body}) == len(body) and any(row[-1] != "" for row in body)


def _uncommented(row: Row, wanted: Collection[Hashable]) -> list[Any]:
    """Take off the comment mark that NumPy puts before a header, unless it is in a name."""
    if row and row[0] in wanted:
        return list(row)
    if row and isinstance(row[0], str) and row[0].startswith("#") and len(row) > 1:
        first = row[0].lstrip("# ")
        return [first, *row[1:]] if first else list(row)
    return list(row)


def _count_filled(row: Row) -> int:
    return sum(cell != "" for cell in row)


def _first_row_after_title(rows: Sequence[Row], used: list[int]) -> int:
    """Skip rows of text that is found nowhere else, if narrower than the table or set apart."""
    usual_width = statistics.mode(_count_filled(rows[i]) for i in used[-500:])
    n_rows_with = Counter(cell for i in used for cell in set(rows[i]))
    for rank, (i, following) in enumerate(itertools.pairwise(used)):
        row = rows[i]
        text = [cell for cell in row if isinstance(cell, str) and cell and not is_number(cell)]
        if not text or any(n_rows_with[cell] > 1 for cell in text):
            return i
        n_filled = _count_filled(row)
        above_row_names = row[0] == "" or len(row) == len(rows[following]) - 1 == n_filled > 1
        full_width = usual_width - 1 if above_row_names else usual_width
        if n_filled < full_width:
            continue
        # A row as wide as the table is a title only if blank rows part it from a header.
        below = used[rank + 2 :]
        set_apart = following > i + 1 and below[:1] == [following + 1] and rank < 20
        if not set_apart or not _is_header(rows[following], [rows[j] for j in below], strict=True):
            return i
    return used[-1]


def _is_header(row: Row, body: Sequence[Row], *, strict: bool = False) -> bool:
    """Tell names from data. With ``strict``, a lone row or a row of numbers is data."""
    cells = [cell for cell in row if cell != ""]
    distinct = len(set(cells)) == len(cells)
    if not body:
        return not strict and len(cells) > 1 and distinct and not any(map(is_number, cells))
    if _has_text_above_numbers(row, body[:200]):
        return True
    known = {cell for body_row in body for cell in body_row}
    n_unseen = sum(cell not in known for cell in cells)
    if not distinct:
        return n_unseen == len(cells) and not any(map(is_number, cells))
    if all(map(is_number, cells)):
        if strict:
            return False
        if _counts_steps(cells, blank_corner=row[0] == "", any_unseen=n_unseen > 0):
            return True
        if len(body) > 10 and _rises(cells) and all(map(_has_fraction, body)):
            raise _undecided(cells)
        return False
    if len(cells) == 1:
        holds_sequences = sum("-" in str(body_row[0]) for body_row in body) > len(body) / 2
        return "-" not in str(cells[0]) if holds_sequences else n_unseen > 0
    # A first column may hold ids, which are all unseen.
    later = [cell for cell in row[1:] if cell != "" and not is_number(cell)]
    if not later:
        return n_unseen > 1
    return sum(cell not in known for cell in later) > len(later) / 2


def _has_text_above_numbers(row: Row, body: Sequence[Row]) -> bool:
    for j, cell in enumerate(row):
        if cell in NA_STRINGS or is_number(cell):
            continue
        column = [body_row[j] for body_row in body if j < len(body_row)]
        below = [value for value in column if value not in (*NA_STRINGS, cell)]
        # The first may be a unit.
        if below and all(map(is_number, below[1:] or below)):
            return True
    return False


def _counts_steps(cells: Row, *, blank_corner: bool, any_unseen: bool) -> bool:
    """Tell a header such as 1, 2, 3 or 2001, 2002 from a row of numbers."""
    if not _are_whole(cells):
        return False
    differences = set(np.diff([int(cell) for cell in cells]).tolist())
    if differences != {1} or len(cells) < 2:
        return False
    if any_unseen or blank_corner:
        return len(cells) > 2 or int(cells[0]) == 0 or blank_corner
    if len(cells) > 2:
        raise _undecided(cells)
    return False


def _are_whole(cells: Row) -> bool:
    return all(str(cell).isdecimal() for cell in cells)


def _has_fraction(row: Row) -> bool:
    return any(is_number(cell) and not str(cell).lstrip("-").isdecimal() for cell in row)


def _rises(cells: Row) -> bool:
    """Tell whether a row could be a header of wavelengths or years."""
    return len(cells) > 2 and _are_whole(cells) and bool((np.diff(list(map(int, cells))) > 0).all())


def _undecided(cells: Row) -> ValueError:
    return ValueError(
        f"its first row, {', '.join(map(str, cells[:4]))}, could be a header or data. "
        "Pass header=True or header=False."
    )
