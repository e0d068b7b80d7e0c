"""Cut lines of text into cells, and find the separator that does so.

The ``csv`` module would refuse a long sequence in one cell, unless its limit were raised for the
whole process.
"""

import re
from collections import Counter

from seqzoo.io.readers.numbers import is_number

#: The separator that stands for any run of spaces and tabs.
WHITESPACE = " "
#: The separator of a single column.
NO_SEPARATOR = "\0"

_SEPARATORS = ("\t", ";", "|", ",")


def split_rows(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    r"""Give the stripped cells of each row, and the line on which it starts.

    >>> split_rows(['a, "b,""c"" d"', '"two', 'lines",e', "f,"], ",")
    ([['a', 'b,"c" d'], ['two\nlines', 'e'], ['f', '']], [0, 1, 3])
    """
    rows = []
    starts = []
    number = 0
    while number < len(lines):
        starts.append(number)
        text = lines[number].removesuffix("\n")
        cells, is_closed = _split(text, sep)
        number += 1
        while not is_closed and number < len(lines):
            text += "\n" + lines[number].removesuffix("\n")
            if '"' in lines[number]:
                cells, is_closed = _split(text, sep)
            number += 1
        rows.append(cells)
    return rows, starts


def split_line(line: str, sep: str) -> list[str]:
    """Give the stripped cells of one line."""
    cells, _ = _split(line.removesuffix("\n"), sep)
    return cells


def _split(text: str, sep: str) -> tuple[list[str], bool]:
    """Give the cells, and whether the last quotation is closed."""
    if sep == WHITESPACE:
        text = text.replace("\t", " ").strip()
    if not text:
        return [], True
    if '"' not in text:
        parts = re.split(" +", text) if sep == WHITESPACE else text.split(sep)
        return [part.strip() for part in parts], True

    padding = "" if sep == "\t" else " *"
    quotation = r'"(?P<quoted>(?:[^"]+|"")*+)(?P<closing>"?)'
    pattern = re.compile(rf"{padding}(?:{quotation})?(?P<rest>[^{re.escape(sep)}]*)")
    cells = []
    is_closed = True
    position = 0
    while position <= len(text) and (match := pattern.match(text, position)):
        quoted = (match["quoted"] or "").replace('""', '"')
        cells.append((quoted + match["rest"]).strip())
        is_closed = match["closing"] != ""
        position = match.end() + 1
    return cells, is_closed


def infer_separator(lines: list[str]) -> str:
    """Choose the one that cuts the most lines, and cuts them alike. A single column has none."""
    lines = [line for line in lines if line.strip()][:100]
    if not lines:
        return NO_SEPARATOR
    # Each line is split by itself, so that a stray quotation mark spoils only one.
    spaced = [split_line(line, WHITESPACE) for line in lines]
    scores: dict[str, tuple[int, int]] = {}
    for sep in _SEPARATORS:
        rows = [split_line(line, sep) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        # Decimal commas cut the numbers, but not their header.
        decimal = sep == "," and len(rows[0]) == 1 and not lines[0].startswith('"')
        if decimal and all(is_number(cell) for row in spaced[1:] for cell in row):
            continue
        if widths.total() >= len(rows) / 2:
            scores[sep] = widths.total(), max(widths.values())
    if scores:
        return max(scores, key=lambda sep: scores[sep])
    return WHITESPACE if _are_cells(spaced) else NO_SEPARATOR


def _are_cells(rows: list[list[str]]) -> bool:
    """Tell cells between spaces from the words of one cell, such as "in school-at work"."""
    several = [row for row in rows if len(row) > 1]
    # Most sequences of numbers may have a single step, but 1 234 is one number.
    sequences = [
        row for row in several if all(map(is_number, row)) and not is_number(" ".join(row))
    ]
    if len(sequences) > max(len(several) / 2, 1):
        return True
    if len(several) < len(rows) / 2:
        return False
    if sum(any(map(is_number, row)) for row in several) >= len(several) / 2:
        return True
    joined = any(re.search(r"[^\W\d]-[^\W\d]", cell) for row in several for cell in row)
    repeats = any(len(set(row)) < len(row) for row in several)
    return (repeats and not joined) or len({len(row) for row in rows}) == 1
