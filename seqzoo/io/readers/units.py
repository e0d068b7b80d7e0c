"""The rows of units that ERDDAP, data loggers and gauges put under a table's names."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from seqzoo.io.readers.numbers import NA_STRINGS, is_number

# Single capitals are left out, since W and M are more often a state and a code for a gap.
_UNIT = re.compile(
    r"[(\[].*[)\]]|°.*|%|\w+/\w+|\w+([ .]\w+-\d)+|[kcmµ]?[msgl]|[hk]?Pa|[km]W|Hz|ppm|ft|kts?"
    r"|(?i:utc|deg(ree)?s?([_ ]?[ctf]|[_ ]\w+)?|rad(ian)?s?|met(er|re)s?|sec(ond)?s?|min|knots"
    r"|mph|mbar|dbar|psu|percent|celsius|volts|avg|smp)"
)
_TIMESTAMP = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{1,4}([ T].*)?")
# In the CF conventions, these are the units of a ratio.
_RATIOS = ("1", "1e-3", "0.001", "1e-6")


def is_units_row(row: Sequence[Any], body: Sequence[Sequence[Any]]) -> bool:
    """Recognise a row that has no number or date where the rows below do, and names a unit."""
    above_numbers = []
    above_dates = []
    lacks_key = False
    for j, cell in enumerate(row):
        column = [body_row[j] if j < len(body_row) else "" for body_row in body]
        below = [value for value in column if value not in NA_STRINGS]
        if cell == "UTC" and below and all(map(_is_date, below)):
            return True
        if cell == "":
            lacks_key = lacks_key or len(below) == len(column)
        elif _is_value(cell, column):
            return False
        elif sum(map(_is_date, below)) > len(below) / 2:
            above_dates.append(cell)
        elif sum(map(is_number, below)) > len(below) / 2:
            above_numbers.append(str(cell))

    words = [cell for cell in above_numbers if cell not in (*NA_STRINGS, *_RATIOS)]
    if above_dates and words:
        return True
    if lacks_key and set(above_numbers) == {"-"}:
        return True
    units = [cell for cell in words if _UNIT.fullmatch(cell)]
    # Single letters are states or codes as often as they are units.
    return any(len(unit) > 1 or not unit.isalpha() for unit in units)


def _is_value(cell: Any, column: Sequence[Any]) -> bool:
    if is_number(cell):
        return cell not in _RATIOS
    return _is_date(cell) or cell in column


def _is_date(cell: Any) -> bool:
    return isinstance(cell, pd.Timestamp) or bool(_TIMESTAMP.fullmatch(str(cell)))
