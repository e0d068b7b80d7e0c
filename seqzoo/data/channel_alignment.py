"""Read the channels of ``MultichannelSequences``, and line them up step by step."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Floats, Ints
from seqzoo.data import shapes
from seqzoo.data.sequences import Sequences
from seqzoo.data.symbols import MISSING

# A name becomes part of those of parameters, which PyMC, netCDF and ``summary`` must accept.
_NAME = re.compile(r"\w[\w .-]*")


@contextlib.contextmanager
def naming(channel: str) -> Iterator[None]:
    """Say which channel an error is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"channels[{channel!r}]: {error}") from error


def read_channels(channels: Any, alphabets: Any) -> dict[str, Sequences]:
    """Read each channel by itself."""
    if not isinstance(channels, Mapping) or not channels:
        raise ValueError(
            "channels must map at least one name to its sequences, as in "
            "{'work': table, 'home': other_table}."
        )
    if alphabets is None:
        alphabets = {}
    if not isinstance(alphabets, Mapping) or not alphabets.keys() <= channels.keys():
        raise ValueError(
            f"alphabet must map some of the channels {listed(channels)} to their symbols."
        )
    parts = {}
    for name, rows in channels.items():
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise ValueError(
                f"channels: {name!r} cannot be part of a parameter's name. Name each channel with "
                "text of letters, digits and underscores."
            )
        with naming(name):
            parts[name] = _read_channel(rows, alphabets.get(name))
    return parts


def _read_channel(rows: Any, alphabet: Any) -> Sequences:
    if not isinstance(rows, Sequences):
        return Sequences(rows, alphabet=alphabet)
    rows.require_one_channel("A channel")
    return rows if alphabet is None else rows.with_alphabet(alphabet)


def align(parts: Mapping[str, Sequences]) -> tuple[Sequences, Ints]:
    """Give sequences with the channels' common steps and labels, and the codes (cells, channels).

    In tables, a sequence runs to the last step at which any channel is observed.
    """
    (first_name, first), *others = parts.items()
    for name, part in others:
        if difference := _difference(part, first):
            raise ValueError(f"channels {name!r} and {first_name!r} {difference}")
    if first.form != "wide":
        return first, np.column_stack([part.codes for part in parts.values()])

    lengths = np.array([part.lengths for part in parts.values()]).max(axis=0)
    steps = shapes.positions_within(lengths)
    codes = np.full((len(steps), len(parts)), MISSING)
    for column, part in enumerate(parts.values()):
        codes[steps < part.lengths.repeat(lengths), column] = part.codes
    same_columns = all(part.times.equals(first.times) for part in parts.values())
    times = first.times if same_columns else pd.RangeIndex(len(first.times))
    return first._replace(codes=codes[:, 0], lengths=lengths, times=times, time_codes=steps), codes


def _difference(part: Sequences, first: Sequences) -> str | None:
    """Say why two channels do not go step by step, and what to do."""
    if len(part) != len(first):
        return f"have {len(part)} and {len(first)} sequences. Give each the same sequences."
    if part.form != first.form:
        return "differ in form. Give all as tables, all as lists of lists, or all as one sequence."
    if not part.index.equals(first.index):
        return "label their sequences differently. Align them with .loc, or use .to_numpy() on all."
    if first.form == "wide":
        return _difference_of_columns(part.times, first.times)
    if (part.lengths != first.lengths).any():
        row = int(np.argmax(part.lengths != first.lengths))
        return (
            f"have {part.lengths[row]} and {first.lengths[row]} steps in sequence "
            f"{shown(first.index[row])}. Write an unobserved step as None."
        )
    if not part.times[part.time_codes].equals(first.times[first.time_codes]):
        return "are observed at different times. Reindex them to the same times."
    return None


def _difference_of_columns(columns: pd.Index, first: pd.Index) -> str | None:
    if len(columns) != len(first):
        return f"have {len(columns)} and {len(first)} columns. Give each a column for every step."
    if not columns.equals(first) and not set(columns).isdisjoint(first):
        return (
            "share some column names, but not in the same places. Reindex them to the same "
            "columns, or match by position with .to_numpy()."
        )
    return None


def shared_weights(parts: Mapping[str, Sequences]) -> Floats | None:
    """Give the weights that any of the channels carry."""
    given = [part.weights for part in parts.values() if (part.weights != 1).any()]
    if not all(np.array_equal(weights, given[0]) for weights in given):
        raise ValueError("The channels have different weights. Pass one set as weights=.")
    return given[0] if given else None


def shared_covariates(parts: Mapping[str, Sequences]) -> pd.DataFrame | None:
    """Give the covariates that any of the channels carry."""
    given = [part.covariates.frame for part in parts.values() if part.covariates.terms]
    if not all(frame.equals(given[0]) for frame in given):
        raise ValueError("The channels have different covariates. Pass one table as covariates=.")
    return given[0] if given else None
