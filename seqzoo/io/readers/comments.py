"""Lines that are comments, as opposed to rows that happen to start with the same character."""

import itertools
import re
from collections.abc import Iterable, Iterator

import pandas as pd

from seqzoo.io.readers.source import Source

MARKS = ("#", "%", "//", ";")
# What a table keeps when it is copied from Markdown.
_FENCE = r"```\w*\s*$"
# A spreadsheet's error, which is a missing cell.
_ERROR = r"(?!#(?:N/A|NULL!|DIV/0!|VALUE!|REF!|NUM!|NAME\?))"
_MAX_LINES = 100
_CHUNK = 2**18


class Comments:
    """How one file writes its comments.

    A mark opens a comment only if it is no symbol of the data, as ``#`` is between words. A mark
    that touches its text, as in ``#note``, does so only if the file starts that way.
    """

    def __init__(self, lines: Iterable[str]) -> None:
        filled = (line.strip() for line in lines if line.strip())
        preamble: list[str] = []
        body: list[str] = []
        for line in filled:
            if not line.startswith((*MARKS, "```")):
                body = [line, *itertools.islice(filled, _MAX_LINES)]
                break
            preamble.append(line)

        self._first_characters = {"`"}
        patterns = [_FENCE]
        for mark in MARKS:
            at_top = [line for line in preamble if line.startswith(mark)]
            if not body or _is_symbol(mark, at_top, body):
                continue
            if at_top:
                patterns.append(_ERROR + mark)
            elif mark == "#":
                patterns.append(r"#+\s+\S")
            else:
                continue
            self._first_characters.add(mark[0])
        self._pattern = re.compile(rf"\s*(?:{'|'.join(patterns)})")

    def mark(self, lines: Iterable[str]) -> Iterator[tuple[str, bool]]:
        """Give each line, and whether it is a comment. Inside a quoted cell, none is."""
        in_quotes = False
        for line in lines:
            is_comment = not in_quotes and self._pattern.match(line) is not None
            if not is_comment and line.count('"') % 2:
                in_quotes = not in_quotes
            yield line, is_comment

    def may_be_among(self, first_column: pd.Series) -> bool:
        """Tell whether a comment may have been parsed as a row. Among numbers, none was."""
        if isinstance(first_column.dtype, pd.CategoricalDtype):
            starts = {str(cell).lstrip()[:1] for cell in first_column.cat.categories}
            return not starts.isdisjoint(self._first_characters)
        return first_column.dtype.kind not in "biuf"

    def may_occur(self, source: Source) -> bool:
        """Search the bytes for the marks, which is far quicker than to look at each line."""
        marks = [character.encode() for character in self._first_characters]
        with source.stream() as stream:
            while chunk := stream.read(_CHUNK):
                if any(mark in chunk for mark in marks):
                    return True
        return False


def _is_symbol(mark: str, at_top: list[str], body: list[str]) -> bool:
    """Tell whether a mark is a cell of the data, or the start of cells such as ``#ff0000``."""
    marked = [line for line in body if line.startswith(mark)]
    if len(marked) > max(len(body) / 2, 2) and not at_top:
        return True
    unmarked = [line for line in body if not line.startswith(mark)]
    if mark == ";":
        return any(mark in line for line in unmarked)
    note = re.compile(rf"(^|\s){mark}\s+[^\W\d]{{3}}")
    plain = [line for line in unmarked if not note.search(line)]
    alike = [line for line in (*at_top, *marked) if not note.search(line)]
    if alike and set("".join(alike)) <= set("".join(plain)):
        return True
    for line in plain:
        cells = re.split(r'[\s,;|"]+', line)
        # A header may have a column such as "# of visits".
        is_header = line is body[0] and len(set(cells) - {mark}) == len(cells) - cells.count(mark)
        if mark == "#" and mark in cells and not is_header:
            return True
    if all(line[0].isdigit() for line in unmarked):
        return False
    tags = [line for line in marked if re.fullmatch(rf"{mark}(\w\S*)?", line)]
    tags_at_top = [line for line in at_top if re.fullmatch(rf"{mark}(\w\S*)?", line)]
    return bool(tags) and bool(at_top) and tags_at_top == at_top
