"""What each subcommand reads and fits."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import seqzoo as sz
from seqzoo.arguments import listed
from seqzoo.cli.families import choose_emission
from seqzoo.cli.folder import OutputFolder
from seqzoo.cli.pipeline import run
from seqzoo.data import preprocessing
from seqzoo.data.formulas import formula_columns
from seqzoo.io.readers.dispatch import open_table, opened
from seqzoo.io.readers.sequences import tracks
from seqzoo.io.readers.table import Dialect

_DIALECT_FLAGS = [field.name for field in fields(Dialect)]
_SEQUENCE_FLAGS = [
    "columns",
    "id",
    "time",
    "state",
    "end",
    "end_inclusive",
    "alphabet",
    "weights",
    "gaps",
    "ignore_case",
    "joiner",
    "tokens",
    "min_count",
    "cell_km",
]
_SERIES_FLAGS = [
    *("columns", "angles", "unit", "xy", "lonlat", "categorical", "ignore_case"),
    *("time", "series", "gaps", "interpolate"),
]


def series(options: Namespace) -> None:
    """Fit ``HMM``."""
    dynamics = _dynamics(options)
    formulas = [dynamics.formula, *(formula for _, formula in options.formula)]
    covariates = list(dict.fromkeys(name for text in formulas for name in formula_columns(text)))
    models: list[sz.HMM] = []

    def read() -> sz.TimeSeries:
        roles = {"covariates": covariates or None, "states": options.known_states}
        data = _read(sz.read_series, options, *_SERIES_FLAGS, **roles)
        emission = choose_emission(data, options)
        models.extend(sz.HMM(k, emission, dynamics) for k in options.states)
        return data

    def fit(data: sz.TimeSeries, **kwargs: Any) -> Any:
        return _fit_or_select(models)(data, **kwargs)

    run(options, read, fit)


def _dynamics(options: Namespace) -> sz.dynamics.Markov | sz.dynamics.SemiMarkov:
    common = _keywords(options, "initial", "covariate_lag")
    of_dwell = _keywords(options, "dwell", "max_dwell", "link")
    of_dwell = {name: value for name, value in of_dwell.items() if value is not None}
    if options.dynamics == "semi-markov":
        return sz.dynamics.SemiMarkov(options.dynamics_formula, **common, **of_dwell)
    if of_dwell:
        flag = next(iter(of_dwell)).replace("_", "-")
        raise ValueError(f"--{flag} needs --dynamics semi-markov.")
    return sz.dynamics.Markov(options.dynamics_formula, **common)


def toroidal(options: Namespace) -> None:
    """Fit ``ToroidalHSMM``."""
    settings = _keywords(options, "max_dwell", "covariate_lag", "link")
    models = [sz.ToroidalHSMM(k, **settings) for k in options.states]
    names = "angles", "covariates", "unit", "time", "series", "gaps", "interpolate"
    run(options, lambda: _read(sz.read_angles, options, *names), _fit_or_select(models))


def hmm(options: Namespace) -> None:
    """Fit ``CategoricalHMM``."""
    allowed = "left-to-right" if options.left_to_right else None
    models = [sz.CategoricalHMM(k, allowed=allowed) for k in options.states]
    run(options, lambda: _read_sequences(options), _fit_or_select(models))


def mixture(options: Namespace) -> None:
    """Fit ``HMMMixture``."""
    if len(options.states) < 2:
        raise ValueError("--states takes the number of states of each cluster, such as 2 2 3.")
    allowed = "left-to-right" if options.left_to_right else None
    model = sz.HMMMixture(options.states, allowed=allowed)
    run(options, lambda: _read_sequences(options, "covariates"), _fit_or_select([model]))


def dbhc(options: Namespace) -> None:
    """Run ``dbhc``."""
    settings = _keywords(options, "method", "max_clusters", "max_states", "min_share")

    def fit(data: sz.Sequences, **kwargs: Any) -> sz.Selection:
        return sz.dbhc(data, **settings, **kwargs)

    run(options, lambda: _read_sequences(options), fit)


def blocks(options: Namespace) -> None:
    """Fit ``VariableBlockHMM``, or search for its blocks."""
    states = options.states or [None]
    if options.block and options.columns:
        raise ValueError("Give either --block, or --columns to search among.")
    if not options.block and len(states) > 1:
        raise ValueError("Several --states need as many --block.")

    def read() -> sz.Points:
        columns = options.columns
        if options.block:
            columns = [name for block in options.block for name in block]
        names = "id", "weights", "drop_missing", "compensate", "cofactor"
        return _read(sz.read_points, options, *names, columns=columns)

    def fit(data: sz.Points, **kwargs: Any) -> Any:
        covariance = options.covariance
        if not options.block:
            return sz.search_blocks(data, n_states=states[0], covariance=covariance, **kwargs)
        n_states = states if len(states) > 1 else (states[0] or 10)
        block_columns = _split_into_blocks(data.columns, options.block)
        model = sz.VariableBlockHMM(block_columns, n_states, covariance=covariance)
        return sz.fit(model, data, **kwargs)

    run(options, read, fit)


def _split_into_blocks(columns: pd.Index, blocks: Sequence[Sequence[str]]) -> list[list[Any]]:
    """Share the columns, which were read in the order given, among blocks that may hold ranges."""
    known = [str(name).casefold() for name in columns]
    last = -1
    edges = []
    for block in blocks:
        for name in block:
            endpoints = [part.strip().casefold() for part in name.split(":")]
            is_range = len(endpoints) == 2 and name.casefold() not in known
            if is_range:
                last = max(map(known.index, endpoints))
            else:
                last += 1
        edges.append(last + 1)
    return [list(part) for part in np.split(columns.to_numpy(), edges[:-1])]


def bmc(options: Namespace) -> None:
    """Fit ``BlockMarkovChain``."""
    settings = _keywords(options, "order", "degree_corrected")
    models = [sz.BlockMarkovChain(k, **settings) for k in options.clusters]
    cells: pd.DataFrame | None = None

    def read() -> sz.Sequences:
        nonlocal cells
        if options.cell_km is None:
            data = _read_sequences(options)
        else:
            with opened(options.file, _keywords(options, *_DIALECT_FLAGS)) as (source, dialect):
                data, cells = tracks(
                    open_table(source, dialect, options.id), options.cell_km, options.id
                )
        return preprocessing.without_self_jumps(data) if options.no_self_jumps else data

    run(options, read, _fit_or_select(models), grid=lambda: cells)


def bagging(options: Namespace) -> None:
    """Run ``bagging``."""

    def read() -> sz.Sequences:
        data = _read_sequences(options)
        chosen = np.flatnonzero(data.index.map(str) == options.sequence)
        if len(chosen) == 1:
            return data.take(chosen)
        if len(data) > 1 or options.sequence is not None:
            raise ValueError(
                f"Choose one of the file's sequences with --sequence: {listed(data.index)}."
            )
        return data

    def fit(data: sz.Sequences, **kwargs: Any) -> sz.Segmentation:
        return sz.bagging(data, options.states, method=options.method, **kwargs)

    run(options, read, fit)


def demo(options: Namespace) -> None:
    """Fit simulated data all three ways."""
    note = (
        "The data are simulated: wind and wave directions drawn from Table 5 of Lagona and "
        "Mingione (2023), with a made-up wind speed."
    )
    print(note)
    # The demo's own folder holds nothing of the user's, so running it twice is no error.
    options.overwrite = options.overwrite or options.output is None
    model = sz.ToroidalHSMM(4, covariate_lag=1)

    def simulate() -> sz.Angles:
        return sz.datasets.simulate_buoy(seed=options.seed)

    run(options, simulate, _fit_or_select([model]), note=note)


def report(options: Namespace) -> None:
    """Write the report of saved results."""
    folder = OutputFolder(options.output, options.overwrite)
    folder.rewrite_report(progress=not options.quiet)


def _keywords(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _read(reader: Callable[..., Any], options: Namespace, *names: str, **kwargs: Any) -> Any:
    if Path(options.file).is_dir():
        raise ValueError(f"{options.file} is a folder, and the command reads one file.")
    return reader(options.file, **_keywords(options, *names, "missing", *_DIALECT_FLAGS), **kwargs)


def _read_sequences(options: Namespace, *names: str) -> sz.Sequences:
    return _read(sz.read_sequences, options, *_SEQUENCE_FLAGS, *names)


def _fit_or_select(models: Sequence[Any]) -> Callable[..., Any]:
    if len(models) == 1:
        return lambda data, **kwargs: sz.fit(models[0], data, **kwargs)
    return lambda data, **kwargs: sz.select(models, data, **kwargs)
