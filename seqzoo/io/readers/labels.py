"""Cells that name states, where a word such as NA may be a state or a missing value."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.data.symbols import MAX_FRACTIONAL, sort_symbols, used_categories
from seqzoo.exceptions import warn
from seqzoo.io.readers.header import loose_spelling, normalise
from seqzoo.io.readers.numbers import decimal_mark, find_sentinel, is_number, parse_numbers
from seqzoo.io.readers.table import MARKS_MISSING

# These nearly always mean a missing value. The last two are TraMineR's.
_LIKELY_NA = ("NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>", "NULL", ".", "*", "%")
# The errors of Excel and SPSS, and Stata's further missing values.
_CODED_NA = re.compile(r"#(NULL!|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|\.[a-z]")
# These are often real states.
_POSSIBLE_NA = ("None", "none", "null", "missing", "?", "-")
# Among states that are numbers: a comment, or a sentence.
_NOTE = re.compile(r"(^|\s)(#|%|//|;) ?[^\W\d]{3}|(\S+ ){3}\S*[^\W\d]{3}")


@dataclass(frozen=True, kw_only=True)
class LabelRules:
    """What the user and the format say of how states are written; see ``read_sequences``."""

    missing: list[Any] | None
    ignore_case: bool | None
    alphabet: list[Hashable] | None = None

    def recode(self, columns: Sequence[pd.Series]) -> list[pd.Categorical]:
        """Recode categorical columns to one set of labels."""
        cells: dict[Any, None] = {}
        for column in columns:
            cells |= dict.fromkeys(used_categories(column.array))
        marks_missing = any(column.attrs.get(MARKS_MISSING) for column in columns)
        labels = self._label_cells(cells, marks_missing=marks_missing)
        categories = pd.Index(list(dict.fromkeys(labels.values())), dtype=object)
        code_dtype = np.min_scalar_type(-len(categories) - 1)
        recoded = []
        for column in columns:
            column_labels = pd.Index(list(map(labels.get, column.cat.categories)), dtype=object)
            positions = categories.get_indexer(column_labels)
            codes = column.array.codes
            if not np.array_equal(positions, np.arange(len(positions))):
                codes = np.append(positions, -1).astype(code_dtype)[codes]
            recoded.append(pd.Categorical.from_codes(codes, categories, validate=False))
        return recoded

    def _label_cells(self, cells: Iterable[Any], *, marks_missing: bool) -> dict[Any, Any]:
        """Map each cell that is not missing to its label, which is a number if all can be."""
        labels = {cell: _trimmed(cell) for cell in cells}
        alphabet = {str(symbol): symbol for symbol in self.alphabet or ()}
        missing = {"", *map(str, self.missing or ())}
        if self.missing is None and not marks_missing:
            unlisted = [label for label in labels.values() if label != "" and label not in alphabet]
            missing |= _guess_missing(unlisted)
        labels = {cell: label for cell, label in labels.items() if str(label) not in missing}
        if not any(isinstance(symbol, str) for symbol in alphabet.values()):
            labels = dict(zip(labels, _as_numbers(list(labels.values())), strict=True))
        labels = {
            cell: alphabet.get(str(label), label)
            for cell, label in labels.items()
            if str(label) not in missing
        }
        ignore_case = bool(self.ignore_case) if alphabet else self.ignore_case
        return _fold_case(labels, ignore_case, known=alphabet)


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, str):
        return normalise(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _guess_missing(labels: list[Any]) -> set[str]:
    likely = [label for label in labels if label in _LIKELY_NA or _CODED_NA.fullmatch(str(label))]
    others = [label for label in labels if label not in likely]
    if likely and not (others and all(map(is_number, others))):
        raise ValueError(
            f"the states include {listed(likely)}, which could be a state or a gap. Pass "
            f"missing={likely} if it is a gap, or missing=[] if it is a state."
        )
    possible = [label for label in labels if label in _POSSIBLE_NA]
    if others and all(re.fullmatch(r"-?\d+", str(label)) for label in others):
        code = find_sentinel(np.array(others, float))
        if code is not None:
            possible.append(int(code))
    words = [label for label in others if not is_number(label)]
    if len(words) < len(others) - 1:
        possible += [label for label in words if _NOTE.search(str(label))][:3]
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
    as_text = list(map(str, labels))
    if not all(is_number(label) and not _has_leading_zero(label) for label in text):
        return as_text
    numbers = parse_numbers(pd.Series(as_text, dtype="str"), decimal_mark(text, ",") or ".")
    exact = numbers.notna().all() and numbers.abs().max() < 2**53
    # 1.1 and 1.10 are different codes, but 1 and 1.0 are one state.
    fractional = numbers[numbers % 1 != 0]
    if exact and (fractional.is_unique or len(fractional) > MAX_FRACTIONAL):
        return list(map(_trimmed, numbers.tolist()))
    return as_text


def _has_leading_zero(label: str) -> bool:
    return label[0] == "0" and label[1:2].isdigit()


def _fold_case(
    labels: dict[Any, Any], ignore_case: bool | None, known: Collection[str]
) -> dict[Any, Any]:
    spellings = defaultdict(list)
    for label in dict.fromkeys([*known, *labels.values()]):
        spellings[loose_spelling(label) if isinstance(label, str) else label].append(label)
    variants = [
        sorted(group, key=lambda label: (label not in known, label.endswith("."), label))
        for group in spellings.values()
        if len(group) > 1
    ]
    if variants and ignore_case is None:
        by_case = len({label.casefold() for label in variants[0]}) == 1
        difference = "case" if by_case else "a full stop or the form of a character"
        warn(
            f"{listed(variants[0])} differ only by {difference}, and were read as different "
            "states. Pass ignore_case=True to merge such states, or ignore_case=False to confirm "
            "them."
        )
    if not ignore_case:
        return labels
    merged = {label: group[0] for group in variants for label in group}
    return {cell: merged.get(label, label) for cell, label in labels.items()}


def as_covariates(frame: pd.DataFrame) -> pd.DataFrame:
    """Trim the text columns of a table of covariates. A factor keeps its order of levels."""
    trimmed = frame.copy(deep=False)
    for name, column in frame.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        trimmed[name] = as_factor(column, missing=[])
        if not frame.attrs.get(MARKS_MISSING) and "NA" in trimmed[name].cat.categories:
            warn(f"covariates: 'NA' in column {name!r} was read as a level, and not as a gap.")
    return trimmed


def as_factor(
    column: pd.Series, *, missing: list[Any] | None, ignore_case: bool | None = None
) -> pd.Categorical:
    """Trim a column's labels, and sort its levels unless the file gives their order."""
    (factor,) = LabelRules(missing=missing, ignore_case=ignore_case).recode([column])
    levels = list(factor.categories)
    if not column.attrs.get(MARKS_MISSING):
        levels = sort_symbols(levels)
    return pd.Categorical(factor.astype(object), levels)
