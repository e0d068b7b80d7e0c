"""Number symbols of any type, so that their spelling does not change a result."""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.arrays import Ints
from seqzoo.data.plain_labels import plain_labels
from seqzoo.exceptions import warn

MISSING = -1
# With this many distinct fractional values, the data are measurements and not categories.
MAX_FRACTIONAL = 50


def encode(values: Any, alphabet: Iterable[Hashable] | None) -> tuple[Ints, pd.Index]:
    """Give each value's position in the alphabet, which by default is the sorted symbols.

    ``None`` and NaN become ``MISSING``. A whole float is the same symbol as its integer.
    """
    try:
        codes, seen = _factorize(values)
    except TypeError as error:
        raise ValueError(
            f"Symbols must be plain values such as text or numbers ({error}). "
            "Pass a list of sequences, each a flat list of symbols."
        ) from error
    symbols = [_as_python(symbol) for symbol in seen]
    if alphabet is None or isinstance(values, pd.Categorical):
        fractional = [symbol for symbol in symbols if isinstance(symbol, float)]
        if len(fractional) > MAX_FRACTIONAL:
            raise ValueError(
                f"The sequences hold {len(fractional)} distinct fractional numbers, such as "
                f"{listed(fractional[:2])}, and look continuous. Bin them with pandas.cut, or use "
                "seqzoo.HiddenMarkov with a continuous emission."
            )
    if alphabet is None:
        _warn_of_numbers_as_text(symbols)
        alphabet = sort_symbols(symbols)
    known = read_alphabet(alphabet)
    return recode(codes, _as_index(symbols), known), known


def _factorize(values: Any) -> tuple[np.ndarray, Any]:
    if isinstance(values, pd.Categorical):
        all_used = len(used_categories(values)) == len(values.categories)
        if all_used:
            return values.codes, values.categories
    return pd.factorize(values)


def used_categories(values: pd.Categorical) -> pd.Index:
    """Give the categories that occur, which the first cells usually show."""
    for codes in (values.codes[:10_000], values.codes):
        used = np.setdiff1d(pd.unique(codes), [MISSING])
        if len(used) == len(values.categories):
            break
    return values.categories[used]


def sort_symbols(symbols: Iterable[Hashable]) -> list[Hashable]:
    """Sort symbols of any types: numbers first, and then the rest by their spelling."""
    return sorted(symbols, key=_sort_key)


def _warn_of_numbers_as_text(symbols: list[Hashable]) -> None:
    texts = {symbol for symbol in symbols if isinstance(symbol, str)}
    twice = [symbol for symbol in symbols if not isinstance(symbol, str) and str(symbol) in texts]
    if twice:
        warn(
            f"The sequences hold {listed(twice)} both as numbers and as text, which are different "
            "symbols. If a stray character made pandas read a column as text, pass na_values= to "
            "read_csv."
        )


def read_alphabet(alphabet: Iterable[Hashable]) -> pd.Index:
    """Check a list of symbols."""
    known = _as_index([_as_python(symbol) for symbol in alphabet])
    if known.has_duplicates or known.hasnans:
        faulty = known[known.duplicated() | known.isna()]
        raise ValueError(f"alphabet must list each symbol once, but has {listed(faulty)}.")
    return known


def read_alphabet_for(alphabet: Iterable[Hashable], symbols: pd.Index) -> pd.Index:
    """Check a list in which ``symbols`` may have the plain labels that draws give them."""
    known = read_alphabet(alphabet)
    if known.equals(symbols):
        return known
    originals = dict(zip(plain_labels(symbols), symbols, strict=True))
    if set(symbols) <= set(known) or not originals.keys() <= set(known):
        return known
    return _as_index([originals.get(label, label) for label in known])


def recode(codes: Ints, old: pd.Index, new: pd.Index) -> Ints:
    """Renumber codes for another alphabet, which must hold every symbol that occurs."""
    positions = new.astype(object).get_indexer(old.astype(object))
    unknown = positions < 0
    if unknown.any():
        unknown &= np.bincount(codes[codes != MISSING], minlength=len(old)) > 0
    if unknown.any():
        raise ValueError(
            f"The data hold the symbol {listed(old[unknown])}, which is not in the alphabet "
            f"{listed(new, most=20)}. Correct it, set it to None, or fit with an alphabet= that "
            "includes it."
        )
    if np.array_equal(positions, np.arange(len(old))):
        return codes.astype(np.int64)
    return np.append(positions, MISSING).astype(np.int64)[codes]


def _as_index(symbols: list[Hashable]) -> pd.Index:
    same_type = len({type(symbol) for symbol in symbols}) == 1
    return pd.Index(symbols, dtype=None if same_type else object, tupleize_cols=False)


def _as_python(symbol: Any) -> Hashable:
    if isinstance(symbol, np.generic):
        symbol = symbol.item()
    if isinstance(symbol, float) and symbol.is_integer():
        return int(symbol)
    return symbol


def _sort_key(symbol: Any) -> tuple[int, Any]:
    if isinstance(symbol, numbers.Real):
        return 0, symbol
    if isinstance(symbol, pd.Interval):
        return 1, symbol
    return 2, str(symbol)
