"""The data of a result, in a sentence and a table."""

from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.data import Angles, MultichannelSequences, Points, Sequences, TransitionCounts
from seqzoo.data.covariates import Covariates
from seqzoo.plots.report.parts import Part, Table, Text

_MAX_SYMBOLS = 20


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


def _describe_angles(data: Angles) -> list[Part]:
    unit_vectors = np.exp(1j * data.values)
    n_observed = (~np.isnan(unit_vectors)).sum(axis=0)
    means = np.nansum(unit_vectors, axis=0) / np.maximum(n_observed, 1)
    frame = pd.DataFrame(
        {
            "mean direction": data.in_unit(np.angle(means)),
            "resultant length": np.abs(means),
            "missing": np.isnan(data.values).sum(axis=0),
        },
        index=pd.Index(data.columns, name="angle"),
    )
    series = "one series" if len(data.series) == 1 else f"{len(data.series):,} series"
    text = f"{len(data):,} steps in {series}"
    if data.index.dtype.kind == "M":
        text += f", from {data.index.min()} to {data.index.max()}"
    text += f". The angles are in {data.unit}."
    if data.unit == "degrees":
        text += " The model's parameters are in radians."
    return [Text(text), Table.from_frame("The angles.", frame), *_covariate_tables(data.covariates)]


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
