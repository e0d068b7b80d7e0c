"""The data of a result, in a sentence and a table."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.data import (
    Angles,
    MultichannelSequences,
    Points,
    Sequences,
    TimeSeries,
    TransitionCounts,
)
from seqzoo.data.covariates import Covariates, is_factor
from seqzoo.data.steps import Steps
from seqzoo.inference.results import Fit
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.model import HMM
from seqzoo.plots.columns import all_columns
from seqzoo.plots.report.parts import Part, Table, Text

_MAX_SYMBOLS = 20
_MAX_LABELS = 6


def describe_fitted_data(fit: Fit) -> list[Part]:
    """Describe a fit's data. Only an HMM says which columns are angles, or covariates in use."""
    if not isinstance(fit.model, HMM):
        return describe_data(fit.data)
    columns = all_columns(fit.model.design(fit.data))
    angles = [column.name for column in columns if column.domain is Domain.CIRCLE]
    of_chain, of_emissions = fit.model.covariate_columns(fit.data)
    covariates = fit.data.covariates.frame[list(dict.fromkeys(of_chain + of_emissions))]
    return _describe_time_series(fit.data, angles, covariates)


def describe_data(data: Any) -> list[Part]:
    """Give the parts of the section on the data."""
    match data:
        case Angles():
            return _describe_angles(data)
        case MultichannelSequences():
            return _describe_channels(data)
        case Sequences():
            return _describe_sequences(data)
        case TransitionCounts():
            return _describe_counts(data)
        case Points():
            return _describe_points(data)
        case _:
            return [Text(repr(data))]


def _describe_time_series(
    data: TimeSeries, angles: Collection[Hashable], covariates: pd.DataFrame
) -> list[Part]:
    text = _count_steps(data)
    if data.states is not None:
        text += f" The state is known at {(data.states >= 0).sum():,} steps."
    parts: list[Part] = [Text(text)]
    frame = data.to_frame()
    is_angle = np.array([name in angles for name in data.columns])
    is_label = np.array([name in data.categories for name in data.columns])
    parts += _number_tables("The channels of numbers.", frame.loc[:, ~is_angle & ~is_label])
    if is_angle.any():
        parts.append(_angle_table("The angles, in radians.", data, np.flatnonzero(is_angle)))
    parts += _label_tables("The channels of categories.", frame.loc[:, is_label])
    is_label = np.array([is_factor(column.dropna()) for _, column in covariates.items()], bool)
    parts += _number_tables("The covariates.", covariates.loc[:, ~is_label])
    return parts + _label_tables("The categorical covariates.", covariates.loc[:, is_label])


def _count_steps(data: Steps) -> str:
    series = "one series" if len(data.series) == 1 else f"{len(data.series):,} series"
    text = f"{len(data):,} steps in {series}"
    if data.index.dtype.kind == "M" or isinstance(data.index, pd.PeriodIndex):
        first, last = pd.Index([data.index.min(), data.index.max()]).astype(str)
        text += f", from {first} to {last}"
    return text + "."


def _number_tables(caption: str, frame: pd.DataFrame) -> list[Table]:
    if frame.empty:
        return []
    numbers = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    table = numbers.agg(["mean", "std", "min", "median", "max"]).T.rename(columns={"std": "sd"})
    return [Table.from_frame(caption, table.assign(missing=numbers.isna().sum()))]


def _label_tables(caption: str, frame: pd.DataFrame) -> list[Table]:
    if frame.empty:
        return []
    rows = []
    for _, column in frame.items():
        shares = column.value_counts(normalize=True)
        named = [f"{label} ({share:.0%})" for label, share in shares.head(_MAX_LABELS).items()]
        rows.append((column.nunique(), ", ".join(named), column.isna().sum()))
    table = pd.DataFrame(rows, frame.columns, ["categories", "commonest", "missing"])
    return [Table.from_frame(caption, table)]


def _describe_angles(data: Angles) -> list[Part]:
    text = f"{_count_steps(data)} The angles are in {data.unit}."
    if data.unit == "degrees":
        text += " The model's parameters are in radians."
    table = _angle_table("The angles.", data, np.arange(len(data.columns)))
    return [Text(text), table, *_covariate_tables(data.covariates)]


def _angle_table(caption: str, data: Steps, positions: np.ndarray) -> Table:
    unit_vectors = np.exp(1j * data.values[:, positions])
    n_observed = (~np.isnan(unit_vectors)).sum(axis=0)
    means = np.nansum(unit_vectors, axis=0) / np.maximum(n_observed, 1)
    frame = pd.DataFrame(
        {
            "mean direction": data.in_unit(np.angle(means)),
            "resultant length": np.abs(means),
            "missing": len(data) - n_observed,
        },
        index=pd.Index([str(data.columns[j]) for j in positions], name="angle"),
    )
    return Table.from_frame(caption, frame)


def _describe_sequences(data: Sequences) -> list[Part]:
    observed = data.codes >= 0
    step_weights = data.weights.repeat(data.lengths)
    counts = np.bincount(
        data.codes[observed], weights=step_weights[observed], minlength=len(data.alphabet)
    )
    shortest, longest = data.lengths.min(), data.lengths.max()
    steps = f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}"
    sequences = "One sequence" if len(data) == 1 else f"{len(data):,} sequences"
    text = f"{sequences} of {steps} steps, over {len(data.alphabet):,} symbols."
    if not observed.all():
        text += f" {(~observed).sum():,} cells are missing."
    return [
        Text(text + _weights_note(data.weights)),
        _symbol_table(counts, data.alphabet),
        *_covariate_tables(data.covariates),
    ]


def _describe_channels(data: MultichannelSequences) -> list[Part]:
    parts: list[Part] = []
    for name, channel in zip(data.channels, data.by_channel, strict=True):
        parts += [Text(f"Channel {name}:"), *_describe_sequences(channel.without_covariates())]
    return [*parts, *_covariate_tables(data.covariates)]


def _describe_counts(data: TransitionCounts) -> list[Part]:
    text = f"{data.total:,.0f} transitions between {len(data.alphabet):,} symbols."
    return [Text(text), _symbol_table(data.arrivals, data.alphabet)]


def _describe_points(data: Points) -> list[Part]:
    mean, sd = data.moments
    frame = pd.DataFrame({"mean": mean, "sd": sd}, index=data.columns)
    text = f"{len(data):,} rows of {listed(data.columns, most=12)}."
    return [
        Text(text + _weights_note(data.weights)),
        Table.from_frame("The columns.", frame.rename_axis("column")),
    ]


def _weights_note(weights: np.ndarray) -> str:
    return f" The weights sum to {weights.sum():,.1f}." if (weights != 1).any() else ""


def _symbol_table(counts: np.ndarray, alphabet: pd.Index) -> Table:
    frame = pd.DataFrame({"share": counts / counts.sum()}, index=alphabet.rename("symbol"))
    if len(frame) <= _MAX_SYMBOLS:
        return Table.from_frame("The symbols.", frame)
    return Table.from_frame("The ten commonest symbols.", frame.nlargest(10, "share"))


def _covariate_tables(covariates: Covariates) -> list[Table]:
    if not covariates.terms:
        return []
    frame = pd.DataFrame(covariates.values, columns=pd.Index(covariates.terms, name="covariate"))
    return [Table.from_frame("The covariates.", frame.agg(["mean", "std", "min", "max"]).T)]
