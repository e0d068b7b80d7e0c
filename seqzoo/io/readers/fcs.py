"""Flow and mass cytometry files: one data set's markers, compensated and transformed."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, non_negative, shown
from seqzoo.arrays import Floats
from seqzoo.exceptions import warn
from seqzoo.io.readers import fcs_segments
from seqzoo.io.readers.fcs_channels import Channel, read_channels
from seqzoo.io.readers.fcs_segments import DataSet
from seqzoo.io.readers.source import Source

_SPILLOVER_KEYWORDS = ("$SPILLOVER", "SPILLOVER", "SPILL", "$SPILL", "$COMP", "COMP")
# How FlowJo starts the name of a channel that it has compensated.
_COMPENSATED = ("Comp-", "FJComp-", "<")


def is_fcs(source: Source) -> bool:
    """Recognise the first bytes."""
    return bool(fcs_segments.MAGIC.match(source.start(10)))


def read_fcs(
    source: Source,
    *,
    columns: Any,
    compensate: bool,
    cofactor: float | None,
    table: str | int | None = None,
) -> pd.DataFrame:
    """Give some channels, by default the markers, named by marker where that is unambiguous."""
    if cofactor is not None:
        non_negative("cofactor", cofactor)
    data_set = _choose_data_set(fcs_segments.data_sets(source.contents(), source.encoding), table)
    events = fcs_segments.read_events(data_set)
    channels = read_channels(data_set)
    for j, channel in enumerate(channels):
        events[:, j] = channel.linearise(events[:, j])
    if compensate and (spillover := _read_spillover(data_set, channels)):
        mixed, matrix = spillover
        events[:, mixed] = events[:, mixed] @ np.linalg.inv(matrix)

    positions, labels = _choose_channels(channels, columns)
    markers = [j for j in dict.fromkeys(positions) if channels[j].is_marker]
    if cofactor is None:
        for j in markers:
            events[:, j] = np.arcsinh(events[:, j] / channels[j].cofactor)
        if markers and all(np.abs(events[:, j]).max() < 0.1 for j in markers):
            warn(
                f"{source.path}: the markers are all far below the default cofactor, which "
                "flattens them. Pass a smaller one, or cofactor=0 if they are transformed already."
            )
    elif cofactor:
        events[:, markers] = np.arcsinh(events[:, markers] / cofactor)
    return pd.DataFrame(events[:, positions], columns=labels, copy=False)


def _choose_data_set(data_sets: list[DataSet], table: str | int | None) -> DataSet:
    """Take the data set of that number, which counts from 1, or else the first."""
    numbered = {str(number): data_set for number, data_set in enumerate(data_sets, start=1)}
    offered = "; ".join(
        f"{number} has {data_set.keywords.get('$TOT', 'its')} events"
        for number, data_set in list(numbered.items())[:8]
    )
    if table is None:
        if len(data_sets) > 1:
            warn(
                f"The FCS file holds {len(data_sets)} data sets ({offered}), and data set 1 was "
                "read. Pass table=1 to confirm this, or the number of another."
            )
        return data_sets[0]
    if str(table) not in numbered:
        raise ValueError(
            f"it has no data set {shown(table)}. Pass table= with a number from 1 to "
            f"{len(data_sets)} ({offered})."
        )
    return numbered[str(table)]


def _choose_channels(channels: list[Channel], columns: Any) -> tuple[list[int], list[str]]:
    """Give the positions of the wanted channels, and the name that each is to go by."""
    names = _column_names(channels)
    if columns is None:
        markers = [j for j, channel in enumerate(channels) if channel.is_marker]
        if not markers:
            raise ValueError(
                f"none of its channels {listed(names, most=60)} is a marker. Name some with "
                "columns=."
            )
        return markers, [names[j] for j in markers]

    known: dict[int | str, int] = {j: j for j in range(len(names))}
    known.update((channel.name, j) for j, channel in reversed(list(enumerate(channels))))
    known.update((name, j) for j, name in enumerate(names))
    wanted = []
    for name in columns if pd.api.types.is_list_like(columns) else [columns]:
        ends = [known.get(end) for end in str(name).split(":")]
        if name not in known and len(ends) == 2 and ends[0] is not None and ends[1] is not None:
            wanted += names[min(ends[0], ends[1]) : max(ends[0], ends[1]) + 1]
        else:
            wanted.append(name)
    if absent := [name for name in wanted if name not in known]:
        raise ValueError(
            f"columns: there is no channel {listed(absent)}; it has {listed(names, most=60)}."
        )
    labels = [name if isinstance(name, str) else names[name] for name in wanted]
    return [known[name] for name in wanted], labels


def _column_names(channels: list[Channel]) -> list[str]:
    """Name each channel by its stain, unless another channel goes by that name too."""
    uses = Counter(channel.stain for channel in channels)
    uses.update(channel.name for channel in channels if channel.name != channel.stain)
    names: list[str] = []
    for n, channel in enumerate(channels, start=1):
        name = channel.stain if channel.stain and uses[channel.stain] == 1 else channel.name
        names.append(f"{name} (P{n})" if name in names else name)
    return names


def _read_spillover(data_set: DataSet, channels: list[Channel]) -> tuple[list[int], Floats] | None:
    """Give the channels that spill into each other and their matrix, if any is left to undo."""
    for keyword in _SPILLOVER_KEYWORDS:
        cells = [cell.strip() for cell in data_set.keywords.get(keyword, "").rstrip(",").split(",")]
        if len(cells) == 1 or _is_compensated(cells, channels):
            continue
        try:
            spillover = _parse_spillover(cells, channels)
        except ValueError as error:
            raise ValueError(
                f"its spillover matrix cannot be used ({error}). Pass compensate=False."
            ) from error
        if spillover is not None:
            return spillover
    return None


def _is_compensated(spillover: list[str], channels: list[Channel]) -> bool:
    """Recognise FlowJo's export, which keeps the matrix that it has applied already."""
    raw = {channel.name for channel in channels if not channel.name.startswith(_COMPENSATED)}
    any_compensated = any(channel.name.startswith(_COMPENSATED) for channel in channels)
    return any_compensated and raw.isdisjoint(spillover)


def _parse_spillover(cells: list[str], channels: list[Channel]) -> tuple[list[int], Floats] | None:
    """Read a count, that many channels, and the matrix by rows. Miltenyi omits the matrix."""
    n = int(cells[0])
    n_cells = len(cells) - 1
    if n_cells == n or n == 0:
        return None
    if n_cells not in (n**2, n + n**2):
        raise ValueError(f"it has {n_cells} entries, where {n} channels need {n + n**2}")
    matrix = np.array(cells[-(n**2) :], float).reshape(n, n)
    if (np.diag(matrix) == 100).all():
        matrix /= 100
    if not matrix.any() or np.array_equal(matrix, np.eye(n)):
        return None
    if n_cells == n**2:
        raise ValueError("it is in FCS 3.0's $COMP form, which names no channels")
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < n:
        raise ValueError("it has no inverse")

    # The standard asks for the detectors' names, but Beckman Coulter gives their numbers.
    known = {str(j + 1): j for j in range(len(channels))}
    known.update((name, j) for j, name in enumerate(_column_names(channels)))
    known.update((channel.name, j) for j, channel in enumerate(channels))
    names = cells[1 : n + 1]
    if absent := [name for name in names if name not in known]:
        raise ValueError(f"it names the channel {listed(absent)}, which the file lacks")
    mixed = [known[name] for name in names]
    if len(set(mixed)) < n:
        raise ValueError("it names a channel twice")
    return mixed, matrix
