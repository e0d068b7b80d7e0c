"""What each subcommand reads and fits."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

import seqzoo as sz
from seqzoo.arguments import listed
from seqzoo.cli.running import Folder, run
from seqzoo.data import preprocessing
from seqzoo.io.readers.opening import open_table, opened
from seqzoo.io.readers.sequences import tracks
from seqzoo.io.readers.table import Dialect

_DIALECT = [field.name for field in fields(Dialect)]
_SYMBOLS = ["columns", "id", "time", "state", "weights", "gaps", "ignore_case", "joiner", "tokens"]


def toroidal(options: Namespace) -> None:
    """Fit ``ToroidalHSMM``."""
    settings = _picked(options, "max_dwell", "covariate_lag", "link")
    models = [sz.ToroidalHSMM(k, **settings) for k in options.states]
    names = "angles", "covariates", "unit", "time", "series", "gaps", "interpolate"
    run(options, lambda: _read(sz.read_angles, options, *names), _choosing(models))


def hmm(options: Namespace) -> None:
    """Fit ``CategoricalHMM``."""
    allowed = "left-to-right" if options.left_to_right else None
    models = [sz.CategoricalHMM(k, allowed=allowed) for k in options.states]
    run(options, lambda: _sequences(options), _choosing(models))


def mixture(options: Namespace) -> None:
    """Fit ``HMMMixture``."""
    if len(options.states) < 2:
        raise ValueError("--states takes the number of states of each cluster, such as 2 2 3.")
    model = sz.HMMMixture(
        options.states, allowed="left-to-right" if options.left_to_right else None
    )
    run(options, lambda: _sequences(options, "covariates"), _choosing([model]))


def dbhc(options: Namespace) -> None:
    """Run ``dbhc``."""
    settings = _picked(options, "max_clusters", "max_states", "min_share")
    run(options, lambda: _sequences(options), lambda data, **how: sz.dbhc(data, **settings, **how))


def blocks(options: Namespace) -> None:
    """Fit ``VariableBlockHMM``, or search for its blocks."""
    states, names = (
        options.states or [None],
        ["id", "weights", "drop_missing", "compensate", "cofactor"],
    )
    if options.block and options.columns:
        raise ValueError("Give either --block, or --columns to search among.")
    if not options.block and len(states) > 1:
        raise ValueError("Several --states need as many --block.")

    def read() -> sz.Points:
        wanted = [name for block in options.block or () for name in block] or options.columns
        return _read(sz.read_points, options, *names, columns=wanted)

    def fit(data: sz.Points, **how: Any) -> Any:
        if not options.block:
            return sz.search_blocks(data, n_states=states[0], covariance=options.covariance, **how)
        sizes = states if len(states) > 1 else states[0] or 10
        model = sz.VariableBlockHMM(
            _cut(data.columns, options.block), sizes, covariance=options.covariance
        )
        return sz.fit(model, data, **how)

    run(options, read, fit)


def _cut(columns: pd.Index, blocks: Sequence[Sequence[str]]) -> list[list[Any]]:
    """Share the columns, which were read in the order given, among blocks that may hold ranges."""
    spelt, end, edges = [str(name).casefold() for name in columns], 0, []
    for block in blocks:
        for name in block:
            ends = [own.strip().casefold() for own in name.split(":")]
            is_range = len(ends) == 2 and name.casefold() not in spelt
            end = 1 + (max(map(spelt.index, ends)) if is_range else end)
        edges.append(end)
    return [list(part) for part in np.split(columns.to_numpy(), edges[:-1])]


def bmc(options: Namespace) -> None:
    """Fit ``BlockMarkovChain``."""
    settings = _picked(options, "order", "degree_corrected")
    models, cells = [sz.BlockMarkovChain(k, **settings) for k in options.clusters], []

    def read() -> sz.Sequences:
        if options.cell_km is None:
            data = _sequences(options)
        else:
            with opened(options.file, _picked(options, *_DIALECT)) as (source, dialect):
                data, edges = tracks(open_table(source, dialect), options.cell_km)
            cells.append(edges)
        return preprocessing.without_self_jumps(data) if options.no_self_jumps else data

    def figures(fit: sz.Fit) -> dict[str, Any]:
        return {"The clusters on the map.": sz.plots.cell_map(fit, cells[0])} if cells else {}

    run(options, read, _choosing(models), figures=figures)


def bagging(options: Namespace) -> None:
    """Run ``bagging``."""

    def read() -> sz.Sequences:
        data = _sequences(options)
        chosen = np.flatnonzero(data.index.map(str) == options.sequence)
        if len(chosen) != 1 and (len(data) > 1 or options.sequence is not None):
            raise ValueError(
                f"Choose one of the file's sequences with --sequence: {listed(data.index)}."
            )
        return data.take(chosen) if len(chosen) else data

    def fit(data: sz.Sequences, **how: Any) -> sz.Segmentation:
        return sz.bagging(data, options.states, method=options.method, **how)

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
    run(
        options, lambda: sz.datasets.simulate_buoy(seed=options.seed), _choosing([model]), note=note
    )


def report(options: Namespace) -> None:
    """Write the report of saved results."""
    Folder(options.output, options.overwrite).report_again(progress=not options.quiet)


def _picked(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _read(reader: Callable[..., Any], options: Namespace, *names: str, **more: Any) -> Any:
    return reader(options.file, **_picked(options, *names, "missing", *_DIALECT), **more)


def _sequences(options: Namespace, *names: str) -> sz.Sequences:
    return _read(sz.read_sequences, options, *_SYMBOLS, "min_count", "cell_km", *names)


def _choosing(models: Sequence[Any]) -> Callable[..., Any]:
    if len(models) == 1:
        return lambda data, **how: sz.fit(models[0], data, **how)
    return lambda data, **how: sz.select(models, data, **how)
