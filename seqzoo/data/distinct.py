"""Repeated sequences, which need be computed only once."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqzoo.arrays import Ints
from seqzoo.data import shapes


@dataclass(frozen=True)
class Distinct:
    """The distinct sequences of a data set, shortest first, in an order that ignores the data's.

    Attributes
    ----------
    cells : array
        The positions, in the data's ``codes``, of one copy of each, end to end.
    bounds : (distinct + 1,) array
    inverse : (sequences,) array
        Which distinct sequence each of the data's is.
    """

    cells: Ints
    bounds: Ints
    inverse: Ints


def find_distinct(codes: Ints, lengths: Ints, n_symbols: int) -> Distinct:
    """Sort the sequences of each length, which lie end to end in ``codes``."""
    starts = np.cumsum(lengths) - lengths
    by_length = np.argsort(lengths, kind="stable")
    length_changes = np.flatnonzero(np.diff(lengths[by_length])) + 1
    inverse = np.empty(len(lengths), np.int64)
    n_distinct = 0
    for group in np.split(by_length, length_changes):
        rows = sliding_window_view(codes, lengths[group[0]])[starts[group]]
        keys = _sort_keys(rows, n_symbols)
        distinct_keys, group_inverse = np.unique(keys, return_inverse=True)
        inverse[group] = n_distinct + group_inverse.ravel()
        n_distinct += len(distinct_keys)
    positions = np.empty(n_distinct, np.int64)
    positions[inverse] = np.arange(len(lengths))
    kept_lengths = lengths[positions]
    cells = np.repeat(starts[positions], kept_lengths) + shapes.positions_within(kept_lengths)
    bounds = np.concatenate([[0], np.cumsum(kept_lengths)])
    return Distinct(cells=cells, bounds=bounds, inverse=inverse)


def _sort_keys(rows: Ints, n_symbols: int) -> np.ndarray:
    """Give each row of codes one key that sorts as the row does: a number if it fits, or bytes."""
    base = n_symbols + 1
    length = rows.shape[1]
    if length * np.log2(base) < 62:
        return (rows + 1) @ base ** np.arange(length - 1, -1, -1, dtype=np.int64)
    return (rows + 1).astype(">u4").view(f"S{4 * length}")
