"""Tell a table's data from its blank rows, repeated headers, totals and notes."""

import re

import numpy as np
import pandas as pd

from seqzoo.arrays import Bools
from seqzoo.exceptions import warn

# A comment, a label with a colon, or a few words.
_NOTE = re.compile(r"#|[^\W\d]+:|.*[^\W\d]{4}.* .* |.* .* .*[^\W\d]{4}")
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
_SPREAD = re.compile(r"sd|std|st\.? ?dev\.?|sem?|cv|median", re.IGNORECASE)


def data_rows(frame: pd.DataFrame, *, named: bool, keep_blank: bool) -> Bools:
    """Mark the rows to keep. With ``keep_blank``, blank rows between others are among them."""
    blank, kept = np.ones(len(frame), bool), np.ones(len(frame), bool)
    for j in np.argsort([dtype.kind not in "iuf" for dtype in frame.dtypes], kind="stable"):
        if blank.any():
            blank &= is_blank(frame.iloc[:, j])
    if named and frame.shape[1] > 1 and not any(own.kind in "iuf" for own in frame.dtypes[1:]):
        again = np.flatnonzero(frame.iloc[:, -1] == frame.columns[-1])
        names = frame.columns[1:].map(str).to_numpy(object)
        kept[again[(frame.iloc[again, 1:].to_numpy(object) == names).all(axis=1)]] = False
    kept &= ~blank
    for row in range(len(frame) - 1, -1, -1) if frame.shape[1] > 1 else []:
        if not kept[row]:
            continue
        if not _is_footer(frame, row):
            break
        warn(f"The row {str(frame.iloc[row, 0])[:40]!r} under the table was left out.")
        kept[row] = False
    if keep_blank and kept.any():
        inside = slice(kept.argmax(), len(kept) - kept[::-1].argmax())
        kept[inside] |= blank[inside]
    return kept


def _is_footer(frame: pd.DataFrame, row: int) -> bool:
    first = frame.iloc[row, 0]
    text, alone = str(first).strip(), frame.iloc[row, 1:].isna().all()
    above = frame.iloc[max(row - 3, 0) : row, 0]
    spread = _SPREAD.fullmatch(text) and any(_TOTAL.fullmatch(str(own).strip()) for own in above)
    wordy = _TOTAL.fullmatch(text) or spread or (alone and _NOTE.match(text))
    return bool(wordy and (frame.iloc[:, 0] == first).sum() == 1)


def is_blank(column: pd.Series) -> Bools:
    """Mark the cells that hold nothing, or only spaces."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        spaces = [isinstance(c, str) and not c.strip() for c in column.cat.categories]
        return np.array([*spaces, True])[column.cat.codes]
    if isinstance(column.dtype, pd.StringDtype):
        return (column.isna() | column.str.isspace()).to_numpy(bool)
    return column.isna().to_numpy()
