"""The data of a result, in a sentence and a table."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.data import Angles, Points, Sequences, TransitionCounts
from seqzoo.data.covariates import Covariates
from seqzoo.plots.report.parts import Grid, Text

_MOST_SYMBOLS = 20


@functools.singledispatch
def describe(data: Any) -> list[Any]:
    """Give the parts of the section on the data."""
    return [Text(repr(data))]


@describe.register
def _angles(data: Angles) -> list[Any]:
    points = np.exp(1j * data.values)
    means = np.nansum(points, axis=0) / np.maximum((~np.isnan(points)).sum(axis=0), 1)
    table = pd.DataFrame(
        {
            "mean direction": data.in_unit(np.angle(means)),
            "resultant length": np.abs(means),
            "missing": np.isnan(data.values).sum(axis=0),
        },
        pd.Index(data.columns, name="angle"),
    )
    series = "one series" if len(data.series) == 1 else f"{len(data.series):,} series"
    span = (
        f", from {data.index.min()} to {data.index.max()}" if data.index.dtype.kind == "M" else ""
    )
    sentence = f"{len(data):,} steps in {series}{span}. The angles are in {data.unit}."
    note = " The model's parameters are in radians." if data.unit == "degrees" else ""
    return [Text(sentence + note), Grid.of("The angles.", table), *_covariates(data.covariates)]


@describe.register
def _sequences(data: Sequences) -> list[Any]:
    seen, shortest, longest = data.codes >= 0, data.lengths.min(), data.lengths.max()
    counts = np.bincount(
        data.codes[seen], data.weights.repeat(data.lengths)[seen], len(data.alphabet)
    )
    steps = f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}"
    count = "One sequence" if len(data) == 1 else f"{len(data):,} sequences"
    sentence = f"{count} of {steps} steps, over {len(data.alphabet):,} symbols."
    sentence += f" {(~seen).sum():,} cells are missing." if not seen.all() else ""
    return [
        Text(sentence + _weights(data.weights)),
        _symbols(counts, data.alphabet),
        *_covariates(data.covariates),
    ]


@describe.register
def _counts(data: TransitionCounts) -> list[Any]:
    sentence = f"{data.total:,.0f} transitions between {len(data.alphabet):,} symbols."
    return [Text(sentence), _symbols(data.arrivals, data.alphabet)]


@describe.register
def _points(data: Points) -> list[Any]:
    table = pd.DataFrame(dict(zip(("mean", "sd"), data.moments, strict=True)), data.columns)
    sentence = f"{len(data):,} rows of {listed(data.columns, most=12)}."
    return [
        Text(sentence + _weights(data.weights)),
        Grid.of("The columns.", table.rename_axis("column")),
    ]


def _weights(weights: np.ndarray) -> str:
    return f" The weights sum to {weights.sum():,.1f}." if (weights != 1).any() else ""


def _symbols(counts: np.ndarray, alphabet: pd.Index) -> Grid:
    table = pd.DataFrame({"share": counts / counts.sum()}, alphabet.rename("symbol"))
    if len(table) <= _MOST_SYMBOLS:
        return Grid.of("The symbols.", table)
    return Grid.of("The ten commonest symbols.", table.nlargest(10, "share"))


def _covariates(covariates: Covariates) -> list[Grid]:
    table = pd.DataFrame(covariates.values, columns=pd.Index(covariates.terms, name="covariate"))
    return (
        [Grid.of("The covariates.", table.agg(["mean", "std", "min", "max"]).T)]
        if covariates.terms
        else []
    )
