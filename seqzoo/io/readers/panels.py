"""Which columns of a table are the steps of sequences, and the cells that they hold."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.data.shapes import Cells, positions_within
from seqzoo.exceptions import warn
from seqzoo.io.readers.heading import ROW_NAMES
from seqzoo.io.readers.labels import Spelling
from seqzoo.io.readers.numbers import is_number
from seqzoo.io.readers.points import is_named_id, named_id
from seqzoo.io.readers.table import Table

_TIMES = ("time", "timestamp", "datetime", "date", "step", "epoch", "t", "year", "wave")
_FEWEST_IDS = 5
# The part of a column's name that says when: a number, a month or a day of the week.
_STEP = re.compile(
    r"\d+|(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|"
    r"(sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)|(mon|fri|sun)(day)?|tue(sday)?|"
    r"wed(nesday)?|thu(rsday)?|sat(urday)?)(?![a-z])",
    re.IGNORECASE,
)
_SPELLS = re.compile(r"(\([^,]+,\d+\)-?)+|[^/-]+/\d+(-[^/-]+/\d+)+")


def choose_steps(
    table: Table, columns: Any, id_: Hashable | None, taken: list[Hashable]
) -> tuple[list[Hashable], Hashable | None]:
    """Give the columns of states, and the id if one was given or there plainly is one."""
    steps = None if columns is None else table.find("columns", columns)
    free = [own for own in table.columns if own not in (ROW_NAMES, id_, *taken, *(steps or ()))]
    if id_ is None and len(free) > (steps is None):
        id_ = named_id(table, [*taken, *(steps or ())])
        first = free[0] == table.columns[0] and len(table.sample) >= _FEWEST_IDS
        if id_ is None and steps is None and first and table.is_distinct(free[0]):
            others = {cell for own in free[1:] for cell in table.values(own)}
            id_ = (
                free[0]
                if len(set(table.values(free[0])) - others) > len(table.sample) / 2
                else None
            )
    if steps is None:
        steps = [own for own in free if own != id_ or id_ is None]
        _refuse_strangers(table, steps)
        _note_disorder(steps)
    if not steps:
        raise ValueError("no column is left for the states. Name them with columns=.")
    return steps, id_


def refuse_second_header(table: Table, steps: list[Hashable]) -> None:
    """Refuse a first row of labels, which survey tools put under the names."""
    cells = table.sample[steps].to_numpy()
    first, rest = set(cells[0]), set(cells[1:].flat)
    labels = len(first) == len(steps) > 1 and not any(map(is_number, first))
    if labels and len(cells) > _FEWEST_IDS and len(rest) < len(cells) and not first & (rest | {""}):
        raise ValueError(
            f"its first row of data, {listed(cells[0])}, has no state in common with the others. "
            "If it is a second header row, delete it; or else list the states in alphabet=."
        )


def _note_disorder(steps: list[Hashable]) -> None:
    """Warn of steps such as t1, t10, t2, which a pivot sorts as text."""
    parts = [re.fullmatch(r"(\D*)(\d+)", str(name)) for name in steps]
    numbers = [int(part[2]) for part in parts if part and parts[0] and part[1] == parts[0][1]]
    if len(numbers) == len(steps) and numbers != sorted(numbers):
        warn(f"The steps were taken in the file's order, {listed(steps)}. Pass columns= to set it.")


def _refuse_strangers(table: Table, steps: list[Hashable]) -> None:
    """Refuse columns that are named or filled unlike the rest, such as a sex or a year of birth."""
    if len(steps) < 2:
        return
    cells = {name: Counter(table.values(name)) for name in steps}
    columns_with = Counter(cell for own in cells.values() for cell in own)
    strangers = [
        name
        for name, own in cells.items()
        if own.total() >= _FEWEST_IDS
        and sum(n for cell, n in own.items() if columns_with[cell] > 1) < own.total() / 4
    ]
    stems = [_STEP.sub("0", str(name)) for name in steps]
    (stem, count), *others = Counter(stems).most_common(2)
    channels = any(n > 1 for _, n in others)  # As in job1, home1, job2, home2.
    if channels or (count >= 3 and count > len(steps) / 2):
        strangers = [name for name, own in zip(steps, stems, strict=True) if own != stem]
    strangers += [name for name in steps if is_named_id(name) and name not in strangers]
    if not strangers:
        return
    runs = [list(run) for odd, run in itertools.groupby(steps, strangers.__contains__) if not odd]
    best = max(runs, key=len, default=[])
    example = f", as in columns='{best[0]}:{best[-1]}'" if len(best) > 2 else ""
    raise ValueError(
        f"column {listed(strangers)} does not seem to hold the same states as the others. For a "
        f"wide table, name the steps with columns={example}. For a long one, pass id=, time= and "
        "state=."
    )


def owner_column(table: Table, id_: Hashable | None, taken: list[Hashable]) -> Hashable | None:
    """Give the column that names a long table's sequences: the one given, or a repeating id."""
    for name in table.columns if id_ is None else []:
        if name not in taken and is_named_id(name) and not table.is_distinct(name):
            warn(f"Column {shown(name)} was taken to name the sequences. Pass id= to confirm it.")
            return name
    return id_


def time_column(table: Table, time: Hashable | None, taken: list[Hashable]) -> Hashable | None:
    """Give the column that orders a long table: the one given, or one that is named like a time."""
    free = {str(name).casefold(): name for name in table.columns if name not in taken}
    if time is None and (found := [free[name] for name in _TIMES if name in free]):
        warn(f"The rows were ordered by column {shown(found[0])}. Pass time= to choose the column.")
        return found[0]
    return time


def joiner(table: Table, name: Hashable, given: str | None) -> str | None:
    """Give what stands between the states in a cell, or ``None`` if each cell is one state."""
    cells = [cell for cell in table.values(name) if isinstance(cell, str) and not is_number(cell)]
    if sum(bool(_SPELLS.fullmatch(cell)) for cell in cells) > len(cells) / 2:
        raise ValueError("its sequences are in TraMineR's SPS format. Export them as STS.")
    if given is not None or not cells:
        return given
    parts = Counter(part for cell in set(cells) for part in cell.split("-"))
    # The states of sequences recur within and between them; the halves of "part-time" need not.
    repeats = any(len(set(own := cell.split("-"))) < len(own) for cell in cells)
    joined = sum("-" in cell for cell in cells) >= len(cells) / 2
    return "-" if joined and (repeats or parts.total() >= 2 * len(parts)) else None


def split_cells(column: pd.Series, cut: str, spelling: Spelling) -> Cells:
    """Read a sequence from each cell. As in TraMineR, ``*`` is a gap and ``%`` is padding."""
    text = column.astype("str").fillna("").str.strip()
    if dates := [own for own in column.cat.categories if isinstance(own, pd.Timestamp)]:
        raise ValueError(
            f"a spreadsheet has turned a sequence into the date {dates[0]:%Y-%m-%d}. Format the "
            "column as text, and enter it again."
        )
    rows = [own.split(cut) if cut else list(own) or [""] for own in text]
    if spelling.missing is None:
        rows = [
            [("" if s.strip() == "*" else s) for s in row if s.strip() != "%"] or [""]
            for row in rows
        ]
    lengths = np.array([len(row) for row in rows])
    flat = pd.Series(list(itertools.chain.from_iterable(rows)), dtype="category")
    (values,) = spelling.symbols([flat])
    steps = pd.RangeIndex(lengths.max()), positions_within(lengths)
    return Cells(values, lengths, pd.RangeIndex(len(rows)), *steps, "ragged")


def wide_cells(columns: Sequence[pd.Categorical], names: list[Hashable] | None) -> Cells:
    """Lay the rows end to end, without the blanks that pad them. One column is one sequence."""
    codes, known = np.column_stack([column.codes for column in columns]), columns[0].categories
    if len(columns) == 1:
        steps = pd.RangeIndex(len(codes))
        return Cells(
            columns[0], np.array([len(codes)]), pd.RangeIndex(1), steps, steps.to_numpy(), "flat"
        )
    steps = np.tile(np.arange(len(columns), dtype=np.int32), len(codes))
    lengths, flat = np.full(len(codes), len(columns)), codes.ravel()
    if (padded := codes[:, -1] < 0).any():
        seen = codes[padded] >= 0
        lengths[padded] = np.where(seen.any(axis=1), len(columns) - seen[:, ::-1].argmax(axis=1), 1)
        kept = steps < lengths.repeat(len(columns))
        flat, steps = flat[kept], steps[kept]
    values = pd.Categorical.from_codes(flat, known, validate=False)
    times = pd.RangeIndex(len(columns)) if names is None else pd.Index(names)
    return Cells(values, lengths, pd.RangeIndex(len(codes)), times, steps, "wide")


def labelled(cells: Cells, ids: pd.Index) -> Cells:
    """Name the sequences."""
    if ids.has_duplicates:
        warn(
            f"The id {listed(ids[ids.duplicated()].unique())} has several rows, each read as a "
            "sequence. If the table is long, pass id=, time= and state=."
        )
    return replace(cells, ids=ids)
