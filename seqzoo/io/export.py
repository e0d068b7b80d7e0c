"""Tables as CSV files in which a user's text stays text."""

import re
from typing import Any

import pandas as pd

from seqzoo.io.atomic import PathLike, atomic_write

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]\d+(\.\d+)?")


def write_csv(table: pd.DataFrame | pd.Series, path: PathLike) -> None:
    """Write a table and its index for a spreadsheet, replacing any earlier file only once whole.

    Text that a spreadsheet would run as a formula, such as ``=1+1``, gets a leading apostrophe.
    The file is UTF-8 with the byte-order mark by which Excel recognises that.
    """
    frame = pd.DataFrame(table)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame]
    frame = frame.set_axis(names, axis="columns").reset_index(allow_duplicates=True)
    for j in range(frame.shape[1]):
        if frame.dtypes.iloc[j].kind not in "biufmM":
            frame.isetitem(j, frame.iloc[:, j].astype(object).map(_as_text))
    with atomic_write(path) as draft:
        frame.to_csv(draft, index=False, header=list(map(_as_text, frame)), encoding="utf-8-sig")


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
