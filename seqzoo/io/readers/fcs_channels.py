"""A cytometer's channels: which are markers, and what scale each is on."""

import re
from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.exceptions import warn
from seqzoo.io.readers.fcs_segments import DataSet

_FLOW_COFACTOR = 150.0
_MASS_COFACTOR = 5.0
# The range of an 18-bit instrument, for which the flow cofactor is the custom.
_FLOW_RANGE = 2**18

# These are matched against names in lower case, with a space for each run of punctuation.
_SCATTER_OR_TIME = re.compile(
    r"\b([a-z]*[fs]sc|bsc|[sml]als)\d*([ahw]|lin[ahw]?|log[ahw]?)?\b"
    r"|scatter|\blight ?loss\b|^time(stamp)?\d*\b|^t[lm]sw$"
)
_OTHER_THAN_MARKER = re.compile(
    r"""
    ^[fs]s(0?\d)?\b | ^(ev|ext)(\ [ah])?$                   # Scatter, volume and extinction
    | \btime\b | ^hdr\b | ^t[01]$ | ^(event|cell)\ ?(length|id|index|count|number|no|info)?$
    | width | \ (lin|log)?w$ | \btof\b | ^doublet           # The shape of the pulse
    | ^(center|offset|residual|amplitude|bead\ ?dist)$      # A mass cytometer's checks
    | ^(bc\ separation|mahalanobis)\ dist$
    | ^(sort|drop|tray|plate|well|trigger)\b | \bbits\b     # A sorter's records
    | ^(index|info|saturated)$ | ^(sample|file)\ ?(id|num|number|index)$
    """,
    re.VERBOSE,
)
# Values of $PnTYPE, in FCS 3.2.
_OTHER_TYPES = re.compile(r".*scatter|time|index|classification|electronic volume")
_MARKER_FEATURES = ("", "area", "height")
_MASS_CYTOMETER = re.compile(r"cytof|helios|dvssciences", re.IGNORECASE)
_MASS_CHANNEL = re.compile(r"(?i:event|cell)_length|.*[A-Z][a-z]?\d{2,3}\)?D[id]")


@dataclass(frozen=True, kw_only=True)
class Channel:
    """What the keywords say of one parameter.

    Attributes
    ----------
    name, stain : str
        Those of the detector (``$PnN``), and of what it measures (``$PnS``), which may be empty.
    decades, lowest : float
        The span of a logarithmic amplifier, or 0 for a linear one; and the value at its foot.
    gain : float
        What a linear channel's stored values are divided by.
    cofactor : float
        The default for ``arcsinh(x / cofactor)``.
    """

    name: str
    stain: str
    is_marker: bool
    is_float: bool
    value_range: float
    decades: float
    lowest: float
    gain: float
    cofactor: float

    def linearise(self, stored: Floats) -> Floats:
        """Undo the amplifier, which gives the standard's scale values."""
        if not self.decades:
            return stored / self.gain
        if not self.is_float or ((stored % 1 == 0).all() and stored.max() <= self.value_range):
            return self.lowest * 10 ** (self.decades * stored / self.value_range)
        # The standard has no logarithmic floats. Guava's instruments store the decades themselves.
        if stored.max() <= 1.01 * self.decades:
            return self.lowest * 10**stored
        warn(
            f"Channel {self.name!r} is marked as logarithmic, but holds floating-point numbers, "
            "which were taken to be linear already."
        )
        return stored


def read_channels(data_set: DataSet) -> list[Channel]:
    """Describe each parameter."""
    numbers = range(1, int(data_set.number("$PAR")) + 1)
    is_mass = bool(_MASS_CYTOMETER.search(data_set.keywords.get("$CYT", ""))) or any(
        _MASS_CHANNEL.fullmatch(data_set.keywords.get(f"$P{n}N", ""))
        or _words(data_set, f"$P{n}TYPE") == "mass"
        for n in numbers
    )
    return [_read_channel(data_set, n, is_mass=is_mass) for n in numbers]


def _read_channel(data_set: DataSet, n: int, *, is_mass: bool) -> Channel:
    keywords = data_set.keywords
    stain = keywords.get(f"$P{n}S", "")
    name = keywords.get(f"$P{n}N", stain or f"P{n}")
    decades, lowest = _amplification(data_set, n)
    value_range = data_set.number(f"$P{n}R", default=0) or _FLOW_RANGE
    gain = data_set.number(f"$P{n}G", default=1) or 1
    if name.casefold() == "time":  # Its $PnG is no gain: BD repeats the time step there.
        gain = 1 / (data_set.number("$TIMESTEP", default=1) or 1)

    if decades:
        cofactor = lowest  # The arcsinh is then a logarithm over all of the amplifier's span.
    elif is_mass:
        cofactor = _MASS_COFACTOR
    elif keywords.get("$CYT", "").startswith("MACSQuant"):
        # It scales the same signal to a range of 1,000, 1,024 or 18 bits, by the kind of export.
        cofactor = _FLOW_COFACTOR * value_range / _FLOW_RANGE / gain
    else:
        cofactor = _FLOW_COFACTOR / gain
    return Channel(
        name=name,
        stain=stain,
        is_marker=_is_marker(data_set, n),
        is_float=data_set.data_type(n) != "I",
        value_range=value_range,
        decades=decades,
        lowest=lowest,
        gain=gain,
        cofactor=cofactor,
    )


def _amplification(data_set: DataSet, n: int) -> tuple[float, float]:
    """Give the decades and the lowest value. The standard says to read a lowest of 0 as 1."""
    if f"$P{n}E" not in data_set.keywords:
        return 0, 1
    numbers = data_set.numbers(f"$P{n}E")
    if not np.any(numbers):
        return 0, 1
    if len(numbers) != 2 or min(numbers) < 0:
        raise ValueError(
            f"its keyword $P{n}E is {data_set.text(f'$P{n}E')!r}, which is not a number of "
            "decades and a lowest value. Export the file again."
        )
    decades, lowest = numbers
    return decades, lowest or 1


def _is_marker(data_set: DataSet, n: int) -> bool:
    name = _words(data_set, f"$P{n}N")
    stain = _words(data_set, f"$P{n}S")
    return not (
        _OTHER_TYPES.fullmatch(_words(data_set, f"$P{n}TYPE"))
        or _words(data_set, f"$P{n}FEATURE") not in _MARKER_FEATURES
        or _SCATTER_OR_TIME.search(name)
        or _SCATTER_OR_TIME.search(stain)
        or _OTHER_THAN_MARKER.search(name or stain)
    )


def _words(data_set: DataSet, keyword: str) -> str:
    return re.sub(r"[\W_]+", " ", data_set.keywords.get(keyword, "")).strip().casefold()
