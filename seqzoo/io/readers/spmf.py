"""Sequence databases in the format of SPMF, where -1 ends an itemset and -2 a sequence."""

import itertools
import re
from collections.abc import Iterable

import pandas as pd

_METADATA = ("#", "%", "@")
_ITEM_NAME = re.compile(r"@ITEM=(?P<item>\d+)=(?P<name>.+)")
_TIME = re.compile(r"<(\d+)>")
_N_LINES_TESTED = 20


def is_spmf(lines: Iterable[str]) -> bool:
    """Tell whether most of the first lines are sequences of itemsets."""
    content = (line for line in map(str.strip, lines) if line and not line.startswith(_METADATA))
    rows = [line.split() for line in itertools.islice(content, _N_LINES_TESTED)]
    sequences = [row for row in rows if _is_sequence(row)]
    return len(sequences) > len(rows) / 2 and any("-1" in row for row in sequences)


def _is_sequence(words: list[str]) -> bool:
    signs = "".join("-" if word == "-1" else "x" for word in words[:-1])
    has_negative_item = any(word.startswith("-") and word != "-1" for word in words[:-1])
    return words[-1] == "-2" and signs[:1] == "x" and "--" not in signs and not has_negative_item


def read_steps(lines: Iterable[str], *, first_line: int) -> pd.DataFrame:
    """Give each step's ``sequence``, ``time`` and ``item``, under any name the file gives it."""
    names = {}
    steps = []
    n_sequences = 0
    for number, line in enumerate(map(str.strip, lines), start=first_line):
        if named := _ITEM_NAME.fullmatch(line):
            names[named["item"]] = named["name"]
        if not line or line.startswith(_METADATA):
            continue
        words = line.split()
        if not _is_sequence(words):
            raise ValueError(
                f"line {number}, {line[:30]!r}, is not an SPMF sequence like the others, with -1 "
                "after each step and -2 at the end. The file may be cut short."
            )
        groups = itertools.groupby(words[:-1], key=lambda word: word == "-1")
        itemsets = (list(group) for is_separator, group in groups if not is_separator)
        for position, items in enumerate(itemsets):
            stamp = _TIME.fullmatch(items[0])
            if stamp:
                del items[0]
            if len(items) != 1:
                raise ValueError(
                    f"line {number} has an SPMF itemset of {len(items)} items, but a step has one "
                    "state. Give each combination of items a number."
                )
            steps.append((n_sequences, int(stamp[1]) if stamp else position, items[0]))
        n_sequences += 1
    frame = pd.DataFrame(steps, columns=["sequence", "time", "item"])
    frame["item"] = frame["item"].map(lambda item: names.get(item, item)).astype("category")
    return frame
