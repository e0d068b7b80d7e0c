"""Cells that name states, where a word such as NA may be a state or a gap."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.data.symbols import in_order, used_categories
from seqzoo.exceptions import warn
from seqzoo.io.readers.heading import composed
from seqzoo.io.readers.numbers import decimal_mark, is_number, parse_numbers, stray_code
from seqzoo.io.readers.table import MARKS_GAPS

# The first nearly always mean a gap, and TraMineR's two end the list. The second often do not.
_LIKELY_GAPS = ("NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>", "NULL", ".", "*", "%")
# The errors of Excel and SPSS, and Stata's further missing values.
_CODED_GAP = re.compile(r"#(NULL!|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|\.[a-z]")
_POSSIBLE_GAPS = ("None", "none", "null", "missing", "?", "-")


@dataclass(frozen=True)
class Spelling:
    """What the user and the format say of how states are written; see ``read_sequences``."""

    missing: list[Any] | None
    ignore_case: bool | None
    alphabet: list[Hashable] | None = None

    def symbols(self, columns: Sequence[pd.Series]) -> list[pd.Categorical]:
        """Recode categorical columns to one set of labels."""
        written: dict[Any, None] = {}
        for own in columns:
            written |= dict.fromkeys(used_categories(own.array))
        labels = self._labels(written, any(own.attrs.get(MARKS_GAPS) for own in columns))
        known = pd.Index(list(dict.fromkeys(labels.values())), dtype=object)
        recoded = []
        for column in columns:
            places = known.get_indexer(
                pd.Index(list(map(labels.get, column.cat.categories)), object)
            )
            codes = column.array.codes
            if not np.array_equal(places, np.arange(len(places))):
                codes = np.append(places, -1).astype(np.min_scalar_type(-len(known) - 1))[codes]
            recoded.append(pd.Categorical.from_codes(codes, known, validate=False))
        return recoded

    def _labels(self, cells: Iterable[Any], marks_gaps: bool) -> dict[Any, Any]:
        """Trim each cell that is no gap, and make numbers of them if all can be."""
        labels = {cell: _trimmed(cell) for cell in cells}
        spelt = {str(symbol): symbol for symbol in self.alphabet or ()}
        gaps = {"", *map(str, self.missing or ())}
        if self.missing is None and not marks_gaps:
            gaps |= _guess_gaps([own for own in labels.values() if own != "" and own not in spelt])
        labels = {cell: own for cell, own in labels.items() if str(own) not in gaps}
        if not any(isinstance(symbol, str) for symbol in spelt.values()):
            labels = dict(zip(labels, _as_numbers(list(labels.values())), strict=True))
        labels = {c: spelt.get(str(own), own) for c, own in labels.items() if str(own) not in gaps}
        return _fold_case(labels, bool(self.ignore_case) if spelt else self.ignore_case, spelt)


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, str):
        return composed(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _guess_gaps(labels: list[Any]) -> set[str]:
    likely = [
        label for label in labels if label in _LIKELY_GAPS or _CODED_GAP.fullmatch(str(label))
    ]
    others = [label for label in labels if label not in likely]
    if likely and not (others and all(map(is_number, others))):
        raise ValueError(
            f"the states include {listed(likely)}, which could be a state or a gap. Pass "
            f"missing={likely} if it is a gap, or missing=[] if it is a state."
        )
    possible = [label for label in labels if label in _POSSIBLE_GAPS]
    if others and all(re.fullmatch(r"-?\d+", str(label)) for label in others):
        code = stray_code(np.array(others, float))
        possible += [] if code is None else [int(code)]
    if possible:
        warn(
            f"{listed(possible)} was read as a state. Pass missing={possible} if it is a gap, or "
            "missing=[] to confirm it."
        )
    return set(likely)


def _as_numbers(labels: list[Any]) -> list[Any]:
    """Leave codes such as 01 as text, and make text of any numbers among words."""
    text = [label for label in labels if isinstance(label, str)]
    if not text:
        return labels
    if all(is_number(own) and not (own[0] == "0" and own[1:2].isdigit()) for own in text):
        spelt = pd.Series(list(map(str, labels)), dtype="str")
        numbers = parse_numbers(spelt, decimal_mark(text, ",") or ".")
        # 1.1 and 1.10 are different codes, but 1 and 1.0 are one state.
        fractional = numbers[numbers % 1 != 0]
        if (
            numbers.notna().all()
            and numbers.abs().max() < 2**53
            and (fractional.is_unique or len(fractional) > 50)
        ):
            return list(map(_trimmed, numbers.tolist()))
    return list(map(str, labels))


def _fold_case(
    labels: dict[Any, Any], ignore_case: bool | None, known: Collection[str]
) -> dict[Any, Any]:
    spellings = defaultdict(list)
    for label in dict.fromkeys([*known, *labels.values()]):
        spellings[label.casefold() if isinstance(label, str) else label].append(label)
    twins = [
        sorted(own, key=lambda s: (s not in known, s)) for own in spellings.values() if len(own) > 1
    ]
    if twins and ignore_case is None:
        warn(
            f"{listed(twins[0])} differ only by case, and were read as different states. Pass "
            "ignore_case=True to merge such states, or ignore_case=False to confirm them."
        )
    merged = {label: own[0] for own in twins for label in own} if ignore_case else {}
    return {cell: merged.get(label, label) for cell, label in labels.items()}


def as_covariates(frame: pd.DataFrame) -> pd.DataFrame:
    """Trim the text columns of a table of covariates. A factor keeps its order of levels."""
    trimmed = frame.copy(deep=False)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            (own,) = Spelling([], None).symbols([column])
            if "NA" in own.categories and not frame.attrs.get(MARKS_GAPS):
                warn(f"covariates: 'NA' in column {name!r} was read as a level, and not as a gap.")
            levels = list(
                own.categories if frame.attrs.get(MARKS_GAPS) else in_order(own.categories)
            )
            trimmed[name] = pd.Categorical(own.astype(object), levels)
    return trimmed
