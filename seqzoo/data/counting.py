"""``count_transitions``: the counts of a sequence that lies in Dask partitions."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from seqzoo import extras
from seqzoo.data import symbols
from seqzoo.data.container import is_dask
from seqzoo.data.counts import TransitionCounts

type _Counted = tuple[sparse.csr_array, tuple[int, int] | None]


def count_transitions(
    sequence: Any, *, alphabet: Iterable[Hashable] | None = None, executor: Any = None
) -> TransitionCounts:
    """Count the transitions of a Dask collection, moving only the counts.

    Parameters
    ----------
    sequence : Dask Series or array
        One sequence, which runs on from partition to partition; or, with two axes, one per row.
    alphabet : sequence of symbols, optional
        By default it is found in a pass of its own.
    executor : Dask client or executor, optional
    """
    dask = extras.require("dask", "dask", "Counting over partitions")
    if not is_dask(sequence) or sequence.ndim > 1 + hasattr(sequence, "rechunk"):
        raise ValueError("sequence must be a Dask Series, or a Dask array with one or two axes.")
    parts = np.ravel((sequence.rechunk({1: -1}) if sequence.ndim == 2 else sequence).to_delayed())
    if alphabet is None:
        seen = dask.compute(*map(dask.delayed(_distinct), parts), scheduler=executor)
        alphabet = symbols.encode(np.concatenate(seen), None)[1]
    known = symbols.read_alphabet(alphabet)
    pending = [dask.delayed(functools.partial(_count, known), pure=False)(part) for part in parts]
    while len(pending) > 1:
        pending = [dask.delayed(_join)(*pending[i : i + 4]) for i in range(0, len(pending), 4)]
    return TransitionCounts(pending[0].compute(scheduler=executor)[0], alphabet=known)


def _distinct(part: Any) -> np.ndarray:
    return pd.unique(np.asarray(part).ravel()).astype(object)


def _count(alphabet: pd.Index, part: Any) -> _Counted:
    """Give a partition's counts, and its first and last symbol if the sequence runs on."""
    values = np.asarray(part)
    codes = np.atleast_2d(symbols.encode(values.ravel(), alphabet)[0].reshape(values.shape))
    ends = (codes[0, 0], codes[0, -1]) if values.ndim == 1 and values.size else None
    return _pairs(codes[:, :-1], codes[:, 1:], len(alphabet)), ends


def _join(*parts: _Counted) -> _Counted:
    ends = np.array([own for _, own in parts if own is not None], np.int64).reshape(-1, 2)
    across = _pairs(ends[:-1, 1], ends[1:, 0], parts[0][0].shape[0])
    return sum((own for own, _ in parts), across), (ends[0, 0], ends[-1, 1]) if len(ends) else None


def _pairs(earlier: np.ndarray, later: np.ndarray, n: int) -> sparse.csr_array:
    seen = (earlier != symbols.MISSING) & (later != symbols.MISSING)
    return sparse.coo_array((np.ones(seen.sum()), (earlier[seen], later[seen])), (n, n)).tocsr()
