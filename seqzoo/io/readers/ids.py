"""Columns that identify rows or sequences."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

_ID = re.compile(r"(?i:id|index|row|rowname|name|.*[_. -]id|id[_. -].*)|.*[a-z]I[dD]")


def is_id_name(name: Hashable) -> bool:
    """Tell whether a column's name says that it identifies the rows."""
    return bool(_ID.fullmatch(str(name)))


def as_ids(column: pd.Series) -> pd.Index:
    """Read identifiers. Text that spells whole numbers, with no leading zero, becomes numbers."""
    if hasattr(column, "cat") and column.notna().all():
        column = column.astype(column.cat.categories.dtype)
    ids = pd.Index(column)
    if ids.dtype.kind == "f" and (ids % 1 == 0).all():
        return ids.astype(np.int64)
    if ids.inferred_type == "string":
        ids = ids.str.strip()
        if not ids.hasnans and ids.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            return ids.astype(np.int64)
    return ids


def as_row_labels(column: pd.Series) -> pd.Index:
    """Read row names. Those that only count the rows, from 0 or 1, give the default index."""
    ids = as_ids(column)
    if ids.dtype.kind == "i" and ids[0] in (0, 1) and (np.diff(ids) == 1).all():
        return pd.RangeIndex(len(ids))
    return ids.rename(None)
