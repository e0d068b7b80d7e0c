"""The emissions of ``seqzoo series``: each column's family, from the flags or from its values."""

import re
from argparse import Namespace
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from seqzoo import emissions
from seqzoo.arguments import listed, shown
from seqzoo.data import TimeSeries
from seqzoo.data.formulas import formula_columns
from seqzoo.emissions import Domain, Emission

FAMILIES: dict[str, type[Emission]] = {
    "normal": emissions.Normal,
    "student-t": emissions.StudentT,
    "multivariate-normal": emissions.MultivariateNormal,
    "gamma": emissions.Gamma,
    "weibull": emissions.Weibull,
    "poisson": emissions.Poisson,
    "negative-binomial": emissions.NegativeBinomial,
    "bernoulli": emissions.Bernoulli,
    "categorical": emissions.Categorical,
    "von-mises": emissions.VonMises,
    "wrapped-cauchy": emissions.WrappedCauchy,
    "bivariate-wrapped-cauchy": emissions.BivariateWrappedCauchy,
}

_ANGLE = re.compile(r"angle|bearing|heading|direction|(?<![a-z])(w?dir|gdr|[msw]wd|turn)(?![a-z])")
# Conventions, which only choose a default that is printed. Whole numbers from 1 up to the first
# are a rating scale or codes, and those that pass the second are rounded measurements.
_MAX_CODE = 5
_MAX_COUNT = 100

type Channel = tuple[Hashable, ...]


def read_family(text: str) -> tuple[str | None, type[Emission]]:
    """Read ``FAMILY`` or ``COL=FAMILY``, however the family's words are joined."""
    column, _, name = text.rpartition("=")
    for known, family in FAMILIES.items():
        if re.sub(r"[-_ ]", "", name).casefold() == known.replace("-", ""):
            return column or None, family
    raise ValueError(f"{name!r} is not one of {', '.join(FAMILIES)}")


def read_lags(text: str) -> tuple[str | None, int]:
    """Read ``N`` or ``COL=N``."""
    column, _, count = text.rpartition("=")
    if not count.strip().isdecimal():
        raise ValueError(f"expected a whole number, or a column and one as in step=1, not {text!r}")
    return column or None, int(count)


def read_formula(text: str) -> tuple[str | None, str]:
    """Read ``~ TERMS`` or ``COL ~ TERMS``."""
    column, _, terms = text.rpartition("~")
    formula = f"~ {terms.strip()}"
    formula_columns(formula)
    return column.strip().strip("`") or None, formula


def guess_family(column: pd.Series, *, is_angle: bool) -> tuple[Emission, str]:
    """Give the usual family for a column, and the reason.

    >>> guess_family(pd.Series([0.0, 0.4, 7.5, 0.1]), is_angle=False)
    (Gamma(zero_mass=True), 'skewed, and never negative')
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return emissions.Categorical(), "categories"
    values = column.dropna().to_numpy()
    is_whole = Domain.COUNT.contains(values).all()
    is_in_radians = not is_whole and Domain.CIRCLE.contains(values).all()
    if is_angle or (is_in_radians and _ANGLE.search(str(column.name).casefold())):
        return emissions.VonMises(), "angles"
    if Domain.BINARY.contains(values).all():
        return emissions.Bernoulli(), "0 or 1"
    if is_whole and values.min() >= 1 and values.max() <= _MAX_CODE:
        return emissions.Categorical(), "a few codes"
    if is_whole and values.max() <= _MAX_COUNT:
        return emissions.Poisson(), "counts"
    # A normal distribution would put over 2% of such values below zero.
    if values.min() >= 0 and values.mean() < 2 * values.std():
        return emissions.Gamma(zero_mass=bool(values.min() == 0)), "skewed, and never negative"
    return emissions.Normal(), "measurements"


def choose_emission(data: TimeSeries, options: Namespace) -> Emission | dict[Hashable, Emission]:
    """Build the emission that the flags describe, and print each channel's family."""
    frame = data.to_frame()
    chosen, reasons = _families(frame, options)
    channels = list(chosen)
    formulas = _by_channel("--formula", options.formula, channels)
    lags = _by_channel("--lags", options.lags, channels)
    with_zero_mass = _with_zero_mass(frame, chosen, options.zero_mass)
    for channel, family in chosen.items():
        chosen[channel] = replace(
            family,
            formula=formulas.get(channel),
            lags=lags.get(channel, 0),
            zero_mass=family.zero_mass or channel in with_zero_mass,
        )
    for channel, names in _shared(chosen, options.shared).items():
        chosen[channel] = replace(chosen[channel], shared=names)

    for channel, family in chosen.items():
        guess = f", guessed from its values ({reasons[channel]})" if channel in reasons else ""
        print(f"{', '.join(map(str, channel))}: {family}{guess}")
    if reasons:
        print(f"To choose a family, add a flag such as --family {next(iter(reasons))[0]}=FAMILY.")
    if len(chosen) == 1:
        return chosen[channels[0]]
    return {key[0] if len(key) == 1 else key: family for key, family in chosen.items()}


def _families(
    frame: pd.DataFrame, options: Namespace
) -> tuple[dict[Channel, Emission], dict[Channel, str]]:
    """Give each channel's family, in the order of the columns, and the reason for each guess."""
    columns = list(frame)
    chosen: dict[Channel, Emission] = {}

    def assign(names: Channel, family: type[Emission]) -> None:
        if repeated := [name for name in names if any(name in channel for channel in chosen)]:
            raise ValueError(f"--family gives {listed(repeated)} more than one family. Keep one.")
        groups = [names] if family.axis else [(name,) for name in names]
        chosen.update(dict.fromkeys(groups, family()))

    for text, family in options.family:
        if text is not None:
            assign(_columns_named("--family", text, columns), family)
    others = tuple(name for name in columns if not any(name in channel for channel in chosen))
    for text, family in options.family:
        if text is None and others:
            assign(others, family)

    reasons: dict[Channel, str] = {}
    angles = [name.casefold() for name in options.angles or ()]
    for name in others:
        if not any(name in channel for channel in chosen):
            is_angle = str(name).casefold() in angles
            chosen[name,], reasons[name,] = guess_family(frame[name], is_angle=is_angle)
    _refuse_degrees(frame, chosen)
    return dict(sorted(chosen.items(), key=lambda item: columns.index(item[0][0]))), reasons


def _refuse_degrees(frame: pd.DataFrame, chosen: Mapping[Channel, Emission]) -> None:
    circular = [c for names, f in chosen.items() if f.domain is Domain.CIRCLE for c in names]
    for name, column in frame[circular].select_dtypes("number").items():
        if not Domain.CIRCLE.contains(column.dropna().to_numpy()).all():
            raise ValueError(
                f"Column {shown(name)} has a family of angles, but is not in radians. Name it "
                "after --angles, which converts degrees."
            )


def _columns_named(flag: str, text: str, columns: Sequence[Hashable]) -> Channel:
    """Look up a column, or several between commas."""
    known = {str(name).casefold(): name for name in columns} | {str(name): name for name in columns}
    is_one = text in known or text.casefold() in known
    found = []
    for part in [text] if is_one else map(str.strip, text.split(",")):
        if part not in known and part.casefold() not in known:
            raise ValueError(
                f"{flag} names {part!r}, but the channels are {listed(columns, most=20)}. Correct "
                "the name, or add the column to --columns."
            )
        found.append(known[part if part in known else part.casefold()])
    return tuple(found)


def _channels_named(flag: str, text: str, channels: Sequence[Channel]) -> list[Channel]:
    names = _columns_named(flag, text, [name for channel in channels for name in channel])
    return [channel for channel in channels if set(channel) & set(names)]


def _by_channel[T](
    flag: str, settings: Sequence[tuple[str | None, T]], channels: Sequence[Channel]
) -> dict[Channel, T]:
    """Give each channel the setting that names it, or else the one that names none."""
    general = [value for text, value in settings if text is None]
    if len(general) > 1:
        raise ValueError(f"{flag} has several values for all the columns. Keep one.")
    named: dict[Channel, T] = {}
    for text, value in settings:
        for channel in [] if text is None else _channels_named(flag, text, channels):
            if named.setdefault(channel, value) != value:
                raise ValueError(f"{flag} has several values for {listed(channel)}. Keep one.")
    return {channel: value for channel in channels for value in general} | named


def _with_zero_mass(
    frame: pd.DataFrame, chosen: Mapping[Channel, Emission], named: Sequence[str] | None
) -> list[Channel]:
    """Give the channels named; for the bare flag, those of amounts or counts that hold a zero."""
    if named is None:
        return []
    if named:
        return [c for text in named for c in _channels_named("--zero-mass", text, list(chosen))]
    found = [
        channel
        for channel, family in chosen.items()
        if family.domain in (Domain.POSITIVE, Domain.COUNT)
        and np.any(frame[list(channel)].to_numpy() == 0)
    ]
    if not found:
        raise ValueError(
            "--zero-mass found no zero among amounts or counts. Name the columns after it, or "
            "leave it out."
        )
    return found


def _shared(
    chosen: Mapping[Channel, Emission], settings: Sequence[str]
) -> dict[Channel, list[str]]:
    """Share a bare name in the families that have it, or else as a regression's term."""
    shared: dict[Channel, list[str]] = {}
    for setting in settings:
        text, _, name = setting.rpartition("=")
        if text:
            channels = _channels_named("--shared", text, list(chosen))
        else:
            channels = [c for c, family in chosen.items() if name in family.parameters]
            channels = channels or [c for c, family in chosen.items() if family.has_regression]
        # If none has it, the model says which names there are.
        for channel in channels or chosen:
            shared.setdefault(channel, []).append(name)
    return shared
