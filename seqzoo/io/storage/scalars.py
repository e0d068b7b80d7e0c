"""Labels of any common type as JSON: a plain value, or ``{"type": ..., ...}``."""

import datetime
import decimal
import fractions
import uuid
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.io.storage.errors import IncompatibleError

# Each is written with str, and read back by its function. A subclass precedes its base.
_AS_TEXT: dict[str, tuple[type, Any]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "fraction": (fractions.Fraction, fractions.Fraction),
    "complex": (complex, complex),
    "uuid": (uuid.UUID, uuid.UUID),
}


def encode_scalar(value: Any) -> Any:
    """Give JSON, or raise ``ValueError`` for a type that a file cannot hold."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if value is pd.NA:
        return {"type": "NA"}
    if value is pd.NaT:
        return {"type": "NaT"}
    match value:
        case pd.Timestamp():
            return {"type": "timestamp", "text": value.isoformat(), "zone": zone_name(value.tz)}
        case datetime.timedelta():
            return {"type": "timedelta", "text": pd.Timedelta(value).isoformat()}
        case pd.Period():
            return {"type": "period", "ordinal": value.ordinal, "freq": value.freqstr}
        case pd.Interval():
            ends = [encode_scalar(end) for end in (value.left, value.right)]
            return {"type": "interval", "ends": ends, "closed": value.closed}
        case bytes():
            return {"type": "bytes", "text": value.hex()}
        case range():
            return {"type": "range", "numbers": [value.start, value.stop, value.step]}
    for name, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {"type": name, "text": str(value)}
    raise ValueError(
        f"A {type(value).__name__} cannot be saved. seqzoo saves its own results, tables and "
        "arrays, with labels that are text, numbers, times or tuples of them."
    )


def decode_scalar(node: Any) -> Any:
    """Undo ``encode_scalar``."""
    if not isinstance(node, dict):
        return node
    match node["type"]:
        case "NA":
            return pd.NA
        case "NaT":
            return pd.NaT
        case "timestamp":
            stamp = pd.Timestamp(node["text"])
            return stamp.tz_convert(node["zone"]) if node["zone"] else stamp
        case "timedelta":
            return pd.Timedelta(node["text"])
        case "period":
            return pd.Period(ordinal=node["ordinal"], freq=node["freq"])
        case "interval":
            return pd.Interval(*map(decode_scalar, node["ends"]), node["closed"])
        case "bytes":
            return bytes.fromhex(node["text"])
        case "range":
            return range(*node["numbers"])
        case name if name in _AS_TEXT:
            _, parse = _AS_TEXT[name]
            return parse(node["text"])
    raise IncompatibleError(
        f"it holds a value of type {node['type']!r}, which this version does not know"
    )


def zone_name(zone: Any) -> str | None:
    """Name a time zone in a way that pandas reads back."""
    if zone is None:
        return None
    if isinstance(zone, datetime.timezone):
        return str(datetime.timezone(zone.utcoffset(None))) if zone.utcoffset(None) else "UTC"
    return str(pd._libs.tslibs.timezones.get_timezone(zone))
