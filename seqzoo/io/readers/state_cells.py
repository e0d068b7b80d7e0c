"""Turn a wide table's states, in one column or several, into cells that lie end to end."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.data.shapes import Cells
from seqzoo.exceptions import warn
from seqzoo.io.readers.labels import LabelRules
from seqzoo.io.readers.numbers import is_number
from seqzoo.io.readers.table import Table

# TraMineR's spells with their durations: (A,2)-(B,3) or A/2-B/3.
_SPS = re.compile(r"(\([^,]+,\d+\)-?)+|[^/-]+/\d+(-[^/-]+/\d+)+")


def find_joiner(table: Table, name: Hashable, given: str | None) -> str | None:
    """Give what stands between the states in a cell, or ``None`` if each cell is one state."""
    cells = [cell for cell in table.values(name) if isinstance(cell, str) and not is_number(cell)]
    if sum(bool(_SPS.fullmatch(cell)) for cell in cells) > len(cells) / 2:
        raise ValueError("its sequences are in TraMineR's SPS format. Export them as STS.")
    if given is not None or not cells:
        return given
    if sum("-" in cell for cell in cells) < len(cells) / 2:
        return None
    # The states of sequences recur within and between them; the halves of "part-time" need not.
    rows = [cell.split("-") for cell in set(cells)]
    counts = Counter(itertools.chain.from_iterable(rows))
    recur_within = any(len(set(row)) < len(row) for row in rows)
    recur_between = counts.total() >= 2 * len(counts)
    return "-" if recur_within or recur_between else None


def split_cells(column: pd.Series, joiner: str, rules: LabelRules) -> Cells:
    """Read a sequence from each cell. As in TraMineR, ``*`` is missing and ``%`` is padding."""
    texts = column.astype("str").fillna("").str.strip()
    dates = [cell for cell in column.cat.categories if isinstance(cell, pd.Timestamp)]
    if dates:
        raise ValueError(
            f"a spreadsheet has turned a sequence into the date {dates[0]:%Y-%m-%d}. Format the "
            "column as text, and enter it again."
        )
    if joiner:
        rows = [text.split(joiner) for text in texts]
    else:
        rows = [list(text) or [""] for text in texts]
    if rules.missing is None:
        rows = list(map(_without_traminer_codes, rows))
    lengths = np.array([len(row) for row in rows])
    flat = pd.Series(list(itertools.chain.from_iterable(rows)), dtype="category")
    (values,) = rules.recode([flat])
    return Cells.ragged(values, lengths, ids=pd.RangeIndex(len(rows)))


def _without_traminer_codes(row: list[str]) -> list[str]:
    states = ["" if state.strip() == "*" else state for state in row if state.strip() != "%"]
    return states or [""]


def wide_cells(columns: Sequence[pd.Categorical], names: list[Hashable] | None) -> Cells:
    """Lay the rows end to end, without the blanks that pad them. One column is one sequence."""
    if len(columns) == 1:
        times = pd.RangeIndex(len(columns[0]))
        return Cells(
            values=columns[0],
            lengths=np.array([len(times)]),
            ids=pd.RangeIndex(1),
            times=times,
            time_codes=times.to_numpy(),
            form="flat",
        )
    matrix = np.column_stack([column.codes for column in columns])
    n_rows, n_steps = matrix.shape
    codes = matrix.ravel()
    steps: np.ndarray = np.tile(np.arange(n_steps, dtype=np.int32), n_rows)
    lengths = np.full(n_rows, n_steps)
    padded = matrix[:, -1] < 0
    if padded.any():
        observed = matrix[padded] >= 0
        n_trailing = observed[:, ::-1].argmax(axis=1)
        lengths[padded] = np.where(observed.any(axis=1), n_steps - n_trailing, 1)
        kept = steps < lengths.repeat(n_steps)
        codes, steps = codes[kept], steps[kept]
    return Cells(
        values=pd.Categorical.from_codes(codes, columns[0].categories, validate=False),
        lengths=lengths,
        ids=pd.RangeIndex(n_rows),
        times=pd.RangeIndex(n_steps) if names is None else pd.Index(names),
        time_codes=steps,
        form="wide",
    )


def with_ids(cells: Cells, ids: pd.Index) -> Cells:
    """Name the sequences."""
    if ids.has_duplicates:
        warn(
            f"The id {listed(ids[ids.duplicated()].unique())} has several rows, each read as a "
            "sequence. If the table is long, pass id=, time= and state=."
        )
    return replace(cells, ids=ids)
