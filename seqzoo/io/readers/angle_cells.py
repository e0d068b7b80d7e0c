"""Columns of angles: their unit, compass points, and codes for a missing value."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.data.angles import FULL_TURN
from seqzoo.exceptions import warn
from seqzoo.io.readers.numbers import LARGE_SENTINELS, NA_STRINGS, refuse_sentinel
from seqzoo.io.readers.table import Table, missing_advice

_UNITS = {"degrees": "deg|°", "radians": "rad"}
_POINTS = (
    *("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE"),
    *("S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW"),
)


def holds_compass_points(table: Table, name: Hashable) -> bool:
    """Tell whether most of a column's different cells are points such as NNE."""
    cells = set(table.values(name)[:200])
    if not cells:  # The column starts later than the sample.
        cells = set(table.load(numeric=(), labels=[name])[name].cat.categories) - {*NA_STRINGS}
    return bool(cells) and sum(_abbreviated(cell) in _POINTS for cell in cells) >= len(cells) / 2


def compass_degrees(column: pd.Series, missing: Sequence[Any]) -> pd.Series:
    """Turn a categorical column of compass points into degrees clockwise from north."""
    gaps = {*NA_STRINGS, *map(str, missing)}
    cells = [cell for cell in column.dropna().unique() if str(cell).strip() not in gaps]
    if unknown := [str(cell).strip() for cell in cells if _abbreviated(cell) not in _POINTS]:
        raise ValueError(
            f"column {shown(column.name)} holds {listed(unknown)}, which is not one of the 16 "
            "English compass points. Convert the column to degrees, or pass "
            f"{missing_advice([*missing, *unknown[:4]])} if there is no direction in those rows."
        )
    degrees = {cell: 22.5 * _POINTS.index(_abbreviated(cell)) for cell in cells}
    return column.astype(object).map(degrees).astype(float)


def _abbreviated(cell: Any) -> str:
    letters = re.sub(r"[\s-]", "", str(cell)).upper()
    return re.sub("NORTH|EAST|SOUTH|WEST", lambda word: word.group()[0], letters)


def in_one_unit(
    table: Table, angles: pd.DataFrame, compass: Sequence[Hashable], unit: str | None
) -> tuple[pd.DataFrame, str]:
    """Give the unit of the numeric columns, and put the degrees of ``compass`` columns in it."""
    if not unit:
        numeric = angles.drop(columns=list(compass))
        unit = _stated_unit(table, list(numeric))
        unit = unit or (infer_unit(numeric) if numeric.shape[1] else "degrees")
    if unit == "radians" and compass:
        angles = angles.copy()
        angles[compass] = np.radians(angles[compass])
    return angles, unit


def _stated_unit(table: Table, names: Sequence[Hashable]) -> str | None:
    stated = {
        unit
        for name in names
        for unit, pattern in _UNITS.items()
        if re.match(pattern, str(table.units.get(name)).strip("([ "), re.IGNORECASE)
    }
    if len(stated) > 1:
        raise ValueError(
            f"it gives some of {listed(names)} in degrees and some in radians. Convert them to one."
        )
    return next(iter(stated), None)


def mask_sentinels(angles: pd.DataFrame) -> pd.DataFrame:
    """Blank the sentinel values that no angle can be, and ask about those that one could."""
    extreme = np.fmax.reduce(_max_abs(angles)) >= min(map(abs, LARGE_SENTINELS))
    if extreme and (coded := angles.isin(LARGE_SENTINELS)).any(axis=None):
        found = ", ".join(f"{code:g}" for code in np.unique(angles.to_numpy()[coded]))
        warn(
            f"{coded.sum(axis=None)} angles are {found}, and were read "
            f"as missing. Pass missing=[{found}] to confirm it."
        )
        angles = angles.mask(coded)
    for _, column in angles.items():
        refuse_sentinel(column, positive=True)
    return angles


def _max_abs(angles: pd.DataFrame) -> list[float]:
    columns = [column.to_numpy() for _, column in angles.items()]
    return [max(np.fmax.reduce(column), -np.fmin.reduce(column)) for column in columns]


def infer_unit(angles: pd.DataFrame) -> str:
    """Tell degrees from radians, if the range of the angles leaves no doubt."""
    sizes = np.nan_to_num(_max_abs(angles))
    turn = 1.005 * FULL_TURN["radians"]
    in_tens = sizes.max() <= 36 and len(angles) > 20 and not (angles % 1 > 0).any(axis=None)
    if sizes.min() > 2 * turn and not in_tens:
        return "degrees"
    if sizes.max() <= turn and (angles.head(10_000).fillna(0) % 1 != 0).any(axis=None):
        return "radians"
    reach = " and ".join(f"{size:.3g}" for size in sizes)
    raise ValueError(
        f"the angles reach {reach}, which does not show their unit. Pass unit='degrees' or "
        "unit='radians'; all angles must be in the same one, and not in tens of degrees."
    )
