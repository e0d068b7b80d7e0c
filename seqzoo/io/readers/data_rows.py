"""Tell a table's data from its blank rows, repeated headers, totals and notes."""

import re

import numpy as np
import pandas as pd

from seqzoo.arrays import Bools, Ints
from seqzoo.exceptions import warn

# A comment, a label with a colon, or a few words.
_NOTE = re.compile(r"#|[^\W\d]+:|.*[^\W\d]{4}.* .* |.* .* .*[^\W\d]{4}")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
_SPREAD = re.compile(r"sd|std|st\.? ?dev\.?|sem?|cv|median", re.IGNORECASE)


def data_rows(frame: pd.DataFrame, *, named: bool, keep_blank: bool) -> Bools:
    """Mark the rows to keep. With ``keep_blank``, blank rows between others are among them."""
    blank = blank_rows(frame)
    kept = ~blank
    if frame.shape[1] > 1:
        if named:
            kept[_repeated_headers(frame)] = False
        kept[_footers(frame, kept)] = False
    if keep_blank and kept.any():
        inside = slice(kept.argmax(), len(kept) - kept[::-1].argmax())
        kept[inside] |= blank[inside]
    return kept


def blank_rows(frame: pd.DataFrame) -> Bools:
    """Mark the rows that hold nothing."""
    blank = np.ones(len(frame), bool)
    # Numeric columns are the quickest to test, and the first usually settles it.
    numeric_first = np.argsort([dtype.kind not in "iuf" for dtype in frame.dtypes], kind="stable")
    for j in numeric_first:
        if not blank.any():
            break
        blank &= is_blank(frame.iloc[:, j])
    return blank


def _repeated_headers(frame: pd.DataFrame) -> Ints:
    """Find the rows that repeat the names, apart from the first, which may be of row names."""
    if any(dtype.kind in "iuf" for dtype in frame.dtypes[1:]):
        return np.empty(0, np.int64)
    candidates = np.flatnonzero(frame.iloc[:, -1] == frame.columns[-1])
    names = frame.columns[1:].map(str).to_numpy(object)
    return candidates[(frame.iloc[candidates, 1:].to_numpy(object) == names).all(axis=1)]


def _footers(frame: pd.DataFrame, kept: Bools) -> list[int]:
    """Find the totals and notes at the end of the ``kept`` rows, and warn of each."""
    footers = []
    for row in reversed(range(len(frame))):
        if not kept[row]:
            continue
        if not _is_footer(frame, row):
            break
        warn(f"The row {str(frame.iloc[row, 0])[:40]!r} under the table was left out.")
        footers.append(row)
    return footers


def _is_footer(frame: pd.DataFrame, row: int) -> bool:
    first = frame.iloc[row, 0]
    text = str(first).strip()
    above = frame.iloc[max(row - 3, 0) : row, 0]
    is_spread = _SPREAD.fullmatch(text) and any(_TOTAL.fullmatch(str(c).strip()) for c in above)
    is_note = frame.iloc[row, 1:].isna().all() and _NOTE.match(text)
    if not (_TOTAL.fullmatch(text) or is_spread or is_note):
        return False
    return bool((frame.iloc[:, 0] == first).sum() == 1)


def is_blank(column: pd.Series) -> Bools:
    """Mark the cells that hold nothing, or only spaces."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        spaces = [isinstance(c, str) and not c.strip() for c in column.cat.categories]
        return np.array([*spaces, True])[column.cat.codes]
    if isinstance(column.dtype, pd.StringDtype):
        return (column.isna() | column.str.isspace()).to_numpy(bool)
    return column.isna().to_numpy()
