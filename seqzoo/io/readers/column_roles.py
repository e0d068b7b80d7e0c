"""Which columns of a table of sequences hold the states, the id and the time."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable
from typing import Any

from seqzoo.arguments import listed, shown
from seqzoo.exceptions import warn
from seqzoo.io.readers.header import ROW_NAMES
from seqzoo.io.readers.ids import is_id_name
from seqzoo.io.readers.numbers import NA_STRINGS, is_number
from seqzoo.io.readers.table import Table

_TIMES = ("time", "timestamp", "datetime", "date", "step", "epoch", "t", "year", "wave")
# Fewer rows than this say nothing of what a column holds.
_MIN_ROWS = 5
_MAX_LEVELS = 6
# The part of a column's name that says when: a number, a month or a day of the week.
_STEP = re.compile(
    r"\d+|(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|"
    r"(sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)|(mon|fri|sun)(day)?|tue(sday)?|"
    r"wed(nesday)?|thu(rsday)?|sat(urday)?)(?![a-z])",
    re.IGNORECASE,
)
# Negative numbers as accountants write them, amounts of money and percentages.
_ADORNED = re.compile(r"\(\d*[.,]\d+\)|\d*[.,]\d+-|-?[$€£] ?\d[\d,]*\.\d+|-?\d+[.,]\d+ ?[%€]")


def holds_numbers(table: Table, name: Hashable) -> bool:
    """Tell numbers from categories, even if most cells hold one code for a gap."""
    cells = table.values(name)
    if not cells:  # The column starts later than the sample.
        levels = table.load(numeric=(), labels=[name])[name].cat.categories
        cells = [cell for cell in levels if str(cell).strip() not in NA_STRINGS]
    if not cells or table.is_numeric(name):
        return True
    distinct = set(cells)
    n_numbers = sum(is_number(cell) or bool(_ADORNED.fullmatch(str(cell))) for cell in distinct)
    return n_numbers > len(distinct) / 2


def is_numeric_covariate(table: Table, name: Hashable) -> bool:
    """Like ``holds_numbers``, but a few levels such as 1, 2 and 3+ stay categories."""
    n_distinct = len(set(table.values(name)))
    if 0 < n_distinct <= _MAX_LEVELS:
        return table.is_numeric(name)
    return holds_numbers(table, name)


def choose_steps(
    table: Table, columns: Any, id_: Hashable | None, taken: list[Hashable]
) -> tuple[list[Hashable], Hashable | None]:
    """Give the columns of states, and the id if one was given or there plainly is one."""
    steps = [] if columns is None else table.find("columns", columns)
    free = [name for name in table.columns if name not in (ROW_NAMES, id_, *taken, *steps)]
    if columns is None:
        if id_ is None and len(free) > 1:
            id_ = table.find_id(taken)
            if id_ is None and _starts_with_ids(table, free):
                id_ = free[0]
        steps = [name for name in free if name != id_]
        _refuse_other_variables(table, steps)
        _warn_if_unordered(steps)
    elif id_ is None and free:
        id_ = table.find_id([*taken, *steps])
    if not steps:
        raise ValueError("no column is left for the states. Name them with columns=.")
    return steps, id_


def _starts_with_ids(table: Table, free: list[Hashable]) -> bool:
    """Tell whether the table's first column is unique, with values seldom found in the others."""
    first, *others = free
    n_rows = len(table.sample)
    if first != table.columns[0] or n_rows < _MIN_ROWS or not table.is_unique(first):
        return False
    states = {cell for name in others for cell in table.values(name)}
    return len(set(table.values(first)) - states) > n_rows / 2


def refuse_second_header(table: Table, steps: list[Hashable]) -> None:
    """Refuse a first row of labels, which survey tools put under the names."""
    cells = table.sample[steps].to_numpy()
    first, rest = set(cells[0]), set(cells[1:].flat)
    like_names = len(first) == len(steps) > 1 and not any(map(is_number, first))
    states_recur = len(cells) > _MIN_ROWS and len(rest) < len(cells)
    if like_names and states_recur and first.isdisjoint(rest | {""}):
        raise ValueError(
            f"its first row of data, {listed(cells[0])}, has no state in common with the others. "
            "If it is a second header row, delete it; or else list the states in alphabet=."
        )


def _warn_if_unordered(steps: list[Hashable]) -> None:
    """Warn of steps such as t1, t10, t2, which a pivot sorts as text."""
    prefixes = set()
    numbers = []
    for name in steps:
        match = re.fullmatch(r"(?P<prefix>\D*)(?P<number>\d+)", str(name))
        if match is None:
            return
        prefixes.add(match["prefix"])
        numbers.append(int(match["number"]))
    if len(prefixes) == 1 and numbers != sorted(numbers):
        warn(f"The steps were taken in the file's order, {listed(steps)}. Pass columns= to set it.")


def _unlike_by_name(steps: list[Hashable]) -> list[Hashable] | None:
    """Give the columns that break the pattern of the names, or ``None`` if there is no pattern."""
    patterns = [_STEP.sub("0", str(name)) for name in steps]
    (commonest, count), *runner_up = Counter(patterns).most_common(2)
    multichannel = any(n > 1 for _, n in runner_up)  # As in job1, home1, job2, home2.
    if multichannel or (count >= 3 and count > len(steps) / 2):
        return [name for name, pattern in zip(steps, patterns, strict=True) if pattern != commonest]
    return None


def numbered_alike(names: list[Hashable]) -> list[Hashable]:
    """Give the largest group of names that differ only in a number, a month or a day."""
    patterns = [_STEP.sub("0", str(name)) for name in names]
    ((commonest, _),) = Counter(patterns).most_common(1)
    return [name for name, pattern in zip(names, patterns, strict=True) if pattern == commonest]


def _unlike_by_values(table: Table, steps: list[Hashable]) -> list[Hashable]:
    """Give the columns in which under a quarter of the cells occur in any other."""
    value_counts = {name: Counter(table.values(name)) for name in steps}
    n_columns_with = Counter(cell for counts in value_counts.values() for cell in counts)
    unlike = []
    for name, counts in value_counts.items():
        n_shared = sum(n for cell, n in counts.items() if n_columns_with[cell] > 1)
        if counts.total() >= _MIN_ROWS and n_shared < counts.total() / 4:
            unlike.append(name)
    return unlike


def _refuse_other_variables(table: Table, steps: list[Hashable]) -> None:
    """Refuse columns that are named or filled unlike the rest, such as a sex or a year of birth."""
    if len(steps) < 2:
        return
    unlike = _unlike_by_name(steps)
    if unlike is None:
        unlike = _unlike_by_values(table, steps)
    unlike += [name for name in steps if is_id_name(name) and name not in unlike]
    if not unlike:
        return
    groups = itertools.groupby(steps, key=lambda name: name in unlike)
    runs = [list(run) for is_unlike, run in groups if not is_unlike]
    longest = max(runs, key=len, default=[])
    example = f", as in columns='{longest[0]}:{longest[-1]}'" if len(longest) > 2 else ""
    raise ValueError(
        f"column {listed(unlike)} does not seem to hold the same states as the others. For a "
        f"wide table, name the steps with columns={example}. For a long one, pass id=, time= and "
        "state=; for spells, also end=."
    )


def id_column(table: Table, id_: Hashable | None, taken: list[Hashable]) -> Hashable | None:
    """Give the column that names a long table's sequences: the one given, or a repeating id."""
    if id_ is not None:
        return id_
    for name in table.columns:
        if name not in taken and is_id_name(name) and not table.is_unique(name):
            warn(f"Column {shown(name)} was taken to name the sequences. Pass id= to confirm it.")
            return name
    return None


def time_column(table: Table, time: Hashable | None, taken: list[Hashable]) -> Hashable | None:
    """Give the column that orders a long table: the one given, or one that is named like a time."""
    if time is not None:
        return time
    free = {str(name).casefold(): name for name in table.columns if name not in taken}
    found = [free[name] for name in _TIMES if name in free]
    if not found:
        return None
    warn(f"The rows were ordered by column {shown(found[0])}. Pass time= to choose the column.")
    return found[0]
