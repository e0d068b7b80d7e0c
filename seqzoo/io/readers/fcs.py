"""Flow and mass cytometry files."""

import re
import struct
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from seqzoo import extras
from seqzoo.arguments import listed, non_negative
from seqzoo.arrays import Floats
from seqzoo.io.readers.source import Source

_FLOW_COFACTOR = 150.0
_MASS_COFACTOR = 5.0
# Beckman Coulter's names for scatter, and what a mass cytometer records of each event.
_NO_MARKER = re.compile(
    r"[fs]s\b.*|(event|cell)_length|center|offset|width|residual", re.IGNORECASE
)
_COMPENSATED = ("Comp-", "FJComp-")


def is_fcs(source: Source) -> bool:
    """Recognise the first bytes."""
    return source.start(6) in (b"FCS2.0", b"FCS3.0", b"FCS3.1", b"FCS3.2")


def read_fcs(
    source: Source, *, columns: Any, compensate: bool, cofactor: float | None
) -> pd.DataFrame:
    """Give some channels, by default the markers, named by marker where that is unambiguous."""
    flowio = extras.require("flowio", "files", "Reading an FCS file")
    try:
        with source.stream() as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = flowio.FlowData(stream)
            events = file.as_array()
    except (
        flowio.exceptions.FlowIOException,
        EOFError,
        KeyError,
        ValueError,
        struct.error,
    ) as error:
        raise ValueError(f"it is an FCS file that is damaged or cut short ({error}).") from error
    channels = [name.strip() for name in file.pnn_labels]
    stains = [name.strip() for name in file.pns_labels]
    names = _column_names(channels, stains)
    markers = [j for j in file.fluoro_indices if not _NO_MARKER.fullmatch(channels[j])]

    spillover = next((file.text[k] for k in ("spillover", "spill", "comp") if k in file.text), None)
    if compensate and spillover is not None and not _is_compensated(spillover, channels):
        mixed, matrix = _parse_spillover(spillover, channels)
        events[:, mixed] = np.linalg.solve(matrix.T, events[:, mixed].T).T
    if cofactor is None:
        mass = any(name.lower() in ("event_length", "cell_length") for name in channels)
        cofactor = _MASS_COFACTOR if mass else _FLOW_COFACTOR
    if non_negative("cofactor", cofactor):
        events[:, markers] = np.arcsinh(events[:, markers] / cofactor)

    if columns is None:
        return pd.DataFrame(events[:, markers], columns=[names[j] for j in markers])
    wanted = [columns] if isinstance(columns, str) else list(columns)
    positions: dict[int | str, int] = {j: j for j in range(len(names))}
    positions.update((channel, j) for j, channel in enumerate(channels))
    positions.update((name, j) for j, name in enumerate(names))
    if absent := [name for name in wanted if name not in positions]:
        raise ValueError(
            f"columns: there is no channel {listed(absent)}; it has {listed(names, most=60)}."
        )
    labels = [name if isinstance(name, str) else names[name] for name in wanted]
    return pd.DataFrame(events[:, [positions[name] for name in wanted]], columns=labels)


def _column_names(channels: list[str], stains: list[str]) -> list[str]:
    """Name each channel by its stain, unless another channel goes by that name too."""
    pairs = list(zip(channels, stains, strict=True))
    uses = Counter(stains)
    uses.update(channel for channel, stain in pairs if channel != stain)
    return [stain if stain and uses[stain] == 1 else channel for channel, stain in pairs]


def _is_compensated(spillover: str, channels: list[str]) -> bool:
    """Recognise FlowJo's export, which keeps the matrix that it has applied already."""
    raw = {name for name in channels if not name.startswith(_COMPENSATED)}
    return len(raw) < len(channels) and raw.isdisjoint(map(str.strip, spillover.split(",")))


def _parse_spillover(text: str, channels: list[str]) -> tuple[list[int], Floats]:
    """Read a count, that many channels, and the matrix by rows."""
    try:
        count, *cells = (cell.strip() for cell in text.split(","))
        n = int(count)
        if len(cells) == n**2:
            raise ValueError("it is in FCS 3.0's $COMP form, which names no channels")
        mixed = [channels.index(name) if name in channels else int(name) - 1 for name in cells[:n]]
        matrix = np.array(cells[n:], float).reshape(n, n)
        np.linalg.inv(matrix)  # Raises if it is singular.
    except ValueError as error:
        raise ValueError(
            f"its spillover matrix cannot be used ({error}). Pass compensate=False."
        ) from error
    return mixed, matrix
