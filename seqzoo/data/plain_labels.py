"""Labels and names of the kinds that netCDF can hold."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

_NUMBERS = "integer", "floating", "boolean"
# xarray reads times back in nanoseconds, which reach only these years.
_FIRST_YEAR = 1678
_LAST_YEAR = 2261


def plain_labels(labels: pd.Index) -> pd.Index:
    """Give labels as numbers, times without a zone, or else text. Zoned times become UTC.

    >>> plain_labels(pd.period_range("2024-01", periods=2, freq="M")).tolist()
    ['2024-01', '2024-02']
    >>> plain_labels(pd.Index([1, "1", (2, 3)])).tolist()
    ['1', "'1'", '(2, 3)']
    """
    labels = _with_narrowest_dtype(labels)
    if isinstance(labels, pd.DatetimeIndex):
        years = labels.dropna().year
        if ((years >= _FIRST_YEAR) & (years <= _LAST_YEAR)).all():
            return labels if labels.tz is None else labels.tz_convert(None)
    elif isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufm":
        return labels
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    texts = [_printable(str(label)) for label in distinct]
    if len(set(texts)) < len(texts):
        texts = [_printable(repr(label)) for label in distinct]
    return pd.Index(np.array(texts, object)[codes], object, name=labels.name)


def time_zone(labels: pd.Index) -> str | None:
    """Name the zone of labels that are times, if they have one."""
    zone = getattr(_with_narrowest_dtype(labels), "tz", None)
    return None if zone is None else str(zone)


def plain_name(name: object, taken: Collection[str] = ()) -> str:
    """Give a name that is not ``taken``, with no space or slash.

    netCDF lists a variable's coordinates with spaces between them, and a slash parts its groups.

    >>> plain_name("speed m/s", taken=["speed_m_s"])
    'speed_m_s_'
    """
    plain = re.sub(r"[\s/]", "_", _printable(str(name)))
    while not plain.strip(".") or plain in taken:
        plain += "_"
    return plain


def _with_narrowest_dtype(labels: pd.Index) -> pd.Index:
    """Unwrap categories, and numbers or times that are held as objects or in a nullable type."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind != "O":
        return labels
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    objects = labels.to_flat_index().astype(object)
    kind = pd.api.types.infer_dtype(objects, skipna=False)
    if kind in (*_NUMBERS, "datetime", "timedelta"):
        return objects.infer_objects()
    return objects


def _printable(text: str) -> str:
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()
