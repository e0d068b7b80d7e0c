"""Columns that identify rows or sequences."""

import re
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.exceptions import warn
from seqzoo.io.readers.header import loose_spelling, normalise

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
        # A spreadsheet or pandas may have written every id as 7.0.
        suffix = ".0" if str(ids[0]).endswith(".0") else ""
        pattern = rf"(0|-?[1-9]\d{{0,17}}){re.escape(suffix)}"
        if not ids.hasnans and ids.str.fullmatch(pattern).all():
            return (ids.str.removesuffix(suffix) if suffix else ids).astype(np.int64)
    return ids


def as_group_ids(column: pd.Series) -> pd.Index:
    """Read ids that gather rows into sequences, where a stray spelling would split one in two."""
    if column.dtype.kind in "iuf":
        return as_ids(column)
    codes, distinct = column.factorize(use_na_sentinel=False)
    ids = as_ids(pd.Series(distinct, name=column.name))
    if ids.inferred_type != "string":
        return ids[codes]
    ids = ids.map(normalise, na_action="ignore")
    spellings = defaultdict(list)
    for name in ids.dropna().unique():
        spellings[loose_spelling(name)].append(name)
    if alike := next((names for names in spellings.values() if len(names) > 1), None):
        warn(
            f"The ids {listed(alike)} in column {shown(column.name)} are spelled almost alike, and "
            "were kept apart. If they are one, correct the file."
        )
    return ids[codes]


def as_row_labels(column: pd.Series) -> pd.Index:
    """Read row names. Those that only count the rows, from 0 or 1, give the default index."""
    ids = as_ids(column)
    if ids.dtype.kind == "i" and ids[0] in (0, 1) and (np.diff(ids) == 1).all():
        return pd.RangeIndex(len(ids))
    return ids.rename(None)
