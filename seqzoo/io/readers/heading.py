"""Find where a table starts among the rows of a file, and whether its columns have names."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.io.readers.numbers import GAPS, is_number

type Row = Sequence[Any]

#: The name given to a first column of row names.
ROW_NAMES = "(row names)"


@dataclass(frozen=True)
class Heading:
    """The position of the first row of data, and the names if there is a header."""

    first: int
    names: list[Hashable] | None


def composed(name: object) -> str:
    """Write a name with its accents in one form, since macOS saves them in another."""
    return unicodedata.normalize("NFC", str(name).strip())


def filled(row: Row) -> int:
    """Count the cells up to the last that holds something."""
    return max((i + 1 for i, cell in enumerate(row) if cell != ""), default=0)


def find_heading(rows: Sequence[Row], wanted: Collection[Hashable], header: bool | None) -> Heading:
    """Skip titles and blank rows. Cells are stripped, and a blank one is the empty string."""
    used = [i for i, row in enumerate(rows) if filled(row)]
    if not used:
        raise ValueError("it has no rows.")
    names = {composed(name) for name in wanted if isinstance(name, str)}
    top = next((i for i in used if names and names <= set(map(composed, _names(rows[i])))), None)
    if top is None or header is False:
        top = _first_full(rows, used)
        if header is None:
            header = _is_header(rows[top], [rows[i] for i in used if i > top])
        if not header:
            return Heading(top, None)
    body = [rows[i] for i in used if i > top]
    found = _names(rows[top])[: filled(rows[top])]
    # R's write.table gives its row names no heading.
    one_short = len(rows[top]) == len(found) and {len(row) for row in body} == {len(found) + 1}
    if (
        one_short
        and len({row[0] for row in body}) == len(body)
        and any(row[-1] != "" for row in body)
    ):
        found = ["", *found]
    if found[0] in ("", "Unnamed: 0", "...1"):
        found[0] = ROW_NAMES
    return Heading(top + 1, found)


def _names(row: Row) -> list[Any]:
    """Take off the comment mark that NumPy puts before a header."""
    if row and isinstance(row[0], str) and row[0].startswith("#") and len(row) > 1:
        first = row[0].lstrip("# ")
        return [first, *row[1:]] if first else list(row)
    return list(row)


def _count(row: Row) -> int:
    return sum(cell != "" for cell in row)


def _first_full(rows: Sequence[Row], used: list[int]) -> int:
    """Give the first row after any title, which is narrower than the table or set apart from it."""
    width = Counter(_count(rows[i]) for i in used[-500:]).most_common(1)[0][0]
    cells = Counter(cell for i in used for cell in set(rows[i]))
    for at, i in enumerate(used[:-1]):
        row, following = rows[i], used[at + 1]
        text = [cell for cell in row if isinstance(cell, str) and cell and not is_number(cell)]
        own = text and all(cells[cell] == 1 for cell in text)
        unnamed = row[0] == "" or len(row) == len(rows[following]) - 1 == _count(row) > 1
        narrow = _count(row) < width - unnamed
        spaced = used[at + 2 : at + 3] != [following + 1]
        apart = following > i + 1 and not spaced and at < 20
        if apart and own and not narrow:
            apart = _is_header(rows[following], [rows[j] for j in used[at + 2 :]], strict=True)
        if not (own and (narrow or apart)):
            return i
    return used[-1]


def _is_header(row: Row, body: Sequence[Row], *, strict: bool = False) -> bool:
    cells = [cell for cell in row if cell != ""]
    if not body:
        return (
            not strict
            and len(cells) > 1
            and len(set(cells)) == len(cells)
            and not any(map(is_number, cells))
        )
    for j, cell in enumerate(row):
        below = [own[j] for own in body[:200] if j < len(own) and own[j] not in (*GAPS, cell)]
        if (
            cell not in GAPS
            and not is_number(cell)
            and below
            and all(map(is_number, below[1:] or below))
        ):
            return True
    known = {cell for own in body for cell in own}
    unseen = sum(cell not in known for cell in cells)
    if len(set(cells)) < len(cells):
        return unseen == len(cells) and not any(map(is_number, cells))
    if all(map(is_number, cells)):
        if strict or _counts_steps(cells, row[0] == "", unseen):
            return not strict
        if len(body) > 10 and _rises(cells) and all(map(_has_fraction, body)):
            raise _undecided(cells)
        return False
    if len(cells) == 1:
        joined = sum("-" in str(own[0]) for own in body) > len(body) / 2
        return "-" not in str(cells[0]) if joined else bool(unseen)
    # A first column may hold ids, which are all unseen.
    later = [cell for cell in row[1:] if cell != "" and not is_number(cell)]
    return sum(cell not in known for cell in later) > len(later) / 2 or (not later and unseen > 1)


def _counts_steps(cells: Row, blank_corner: bool, unseen: int) -> bool:
    """Tell a header such as 1, 2, 3 or 2001, 2002 from a row of numbers."""
    if not _are_whole(cells):
        return False
    strides = set(np.diff([int(cell) for cell in cells]).tolist())
    if strides != {1} or len(cells) < 2:
        return False
    if unseen or blank_corner:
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
