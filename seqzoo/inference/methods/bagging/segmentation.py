"""``bagging``: the twelve methods of Abramowicz, Sjöstedt de Luna and Strandberg."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, one_of, recordable_seed, resolve_seed, whole_number
from seqzoo.data import Sequences
from seqzoo.exceptions import warn
from seqzoo.inference.methods.bagging.results import Segmentation
from seqzoo.inference.methods.bagging.voting import Method, RunningCounts, Vote, normalised_entropy
from seqzoo.inference.tasks import Workers, progress_bar

_FAMILIES = ("BV", "BE", "aBV", "aBE")
#: For each name, the single methods that it chooses between.
METHODS = {f + k: (f + k,) for f in _FAMILIES for k in ("KM", "wKM")} | {
    f"C{{{f}}}": (f + "KM", f + "wKM") for f in _FAMILIES
}
# The paper's numbers of cells for 3,000 steps, where the shortest cells average 7.5 steps.
_GRID = np.array([15, 17, 20, 24, 30, 33, 37, 43, 50, 60, 75, 100, 120, 150, 200, 300, 400])
_SHORTEST_CELL = 7.5


def bagging(
    sequence: Any,
    n_states: int,
    *,
    method: str = "C{aBE}",
    seed: Seed = None,
    n_cells: int | Sequence[int] | None = None,
    n_replicates: int = 500,
    progress: bool = True,
    executor: Any = None,
) -> Segmentation:
    """Find slowly changing regimes in a series of symbols, with no model of their dynamics.

    Each replicate cuts the series into random cells and clusters their symbol frequencies by
    k-means. Each step then takes the majority's label.

    Parameters
    ----------
    sequence : Series, list, string, or ``Sequences`` that holds one
        ``None`` and NaN are missing.
    n_states : int
    method : str
        ``BV`` cuts Voronoi cells and ``BE`` cuts at random edges. A leading ``a`` runs again with
        shorter cells where the entropy was high. The ending ``KM`` counts all cells alike, and
        ``wKM`` weighs them by length. ``C{...}`` runs both endings and keeps the lower entropy.
    seed : int or Generator, optional
    n_cells : int or sequence of int, optional
        The numbers of cells to try; the lowest mean entropy wins. By default there are up to 17,
        from 15 to one for every 7.5 steps.
    n_replicates : int
    progress, executor
        As in ``fit``.

    References
    ----------
    Abramowicz, Sjöstedt de Luna and Strandberg, Nonparametric bagging clustering methods to
    identify latent structures from a sequence of dependent categorical data.

    Examples
    --------
    >>> bagging("a" * 300 + "b" * 200, 2, seed=1).segments[["state", "length"]].values.tolist()
    [[0, 300], [1, 200]]
    """
    names, seed = METHODS[one_of("method", method, METHODS)], resolve_seed(seed)
    found = run_methods(sequence, n_states, names, seed, n_cells, n_replicates, progress, executor)
    best = replace(lowest_entropy(found, method), seed=recordable_seed(seed))
    if len(best.frequencies) < n_states:
        warn(f"Only {len(best.frequencies)} of the {n_states} states ever won a step's vote.")
    return best


def lowest_entropy(found: Mapping[str, Segmentation], method: str) -> Segmentation:
    """Give a method's result from those of the single methods."""
    return min((found[name] for name in METHODS[method]), key=lambda result: result.mean_entropy)


def run_methods(
    sequence: Any,
    n_states: int,
    names: Sequence[str],
    seed: Seed = None,
    n_cells: int | Sequence[int] | None = None,
    n_replicates: int = 500,
    progress: bool = True,
    executor: Any = None,
) -> dict[str, Segmentation]:
    """Run single methods. An adaptive one goes on from its plain form, which is given too."""
    n_states, count = whole_number("n_states", n_states), whole_number("n_replicates", n_replicates)
    data, rng, workers = _read_series(sequence), generator(seed), Workers(executor, False)
    grid, tally = _read_grid(n_cells, data, n_states), RunningCounts.of(data)
    plain = list(dict.fromkeys(name.removeprefix("a") for name in names))
    votes: dict[str, Vote] = {}
    rows: list[tuple[str, int, float]] = []
    total = len(plain) * len(grid) + sum(name.startswith("a") for name in names)
    with progress_bar("Bagging", total, progress) as advance:

        def vote(name: str, cells: int, guide: Any = None) -> Vote:
            method = Method(tally, n_states, count, "BV" in name, "wKM" in name)
            result = method.vote(cells, guide, rng, workers)
            rows.append((name, cells, result.mean_entropy))
            advance(1)
            return result

        for name in plain:
            votes[name] = best = min((vote(name, n) for n in grid), key=lambda v: v.mean_entropy)
            if f"a{name}" in names:
                votes[f"a{name}"] = vote(f"a{name}", best.n_cells, best.entropy)
    search = pd.DataFrame(rows, columns=["method", "n_cells", "mean_entropy"])
    return {name: _labelled(name, own, search, data) for name, own in votes.items()}


def _labelled(name: str, vote: Vote, search: pd.DataFrame, data: Sequences) -> Segmentation:
    index = data.times if data.form == "flat" else data.times[data.time_codes]
    sizes = np.bincount(vote.shares.argmax(axis=1), minlength=vote.shares.shape[1])
    shares = vote.shares[:, np.argsort(-sizes, kind="stable")]
    if len(shares) < len(index):
        steps, seen = np.arange(len(index)), np.flatnonzero(data.codes >= 0)
        shares = np.transpose([np.interp(steps, seen, own) for own in shares.T])
    labels = pd.Series(shares.argmax(axis=1), index, name="state")
    probabilities = pd.DataFrame(shares, index).rename_axis(columns="state")
    entropy = pd.Series(normalised_entropy(shares), index, name="entropy")
    return Segmentation(labels, probabilities, entropy, vote.n_cells, name, search, data)


def _read_series(sequence: Any) -> Sequences:
    if isinstance(sequence, pd.DataFrame) and sequence.shape[1] == 1:
        sequence = sequence.iloc[:, 0]
    data = sequence if isinstance(sequence, Sequences) else Sequences(sequence)
    if len(data) > 1:
        raise ValueError(f"sequence holds {len(data)} sequences. Segment one at a time.")
    times = data.times
    ordered = times.is_monotonic_increasing or times.is_monotonic_decreasing
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) and not ordered:
        raise ValueError("sequence is not in the order of its dates. Sort it with .sort_index().")
    return data


def _read_grid(n_cells: Any, data: Sequences, n_states: int) -> list[int]:
    """Stretch the paper's grid on a log scale. Entropy tends to zero as cells shrink to a step."""
    n_seen = int((data.codes >= 0).sum())
    if n_seen < 2 * n_states:
        raise ValueError(
            f"sequence has {n_seen} observed steps, and {n_states} states need {2 * n_states}."
        )
    if n_cells is not None:
        grid = [whole_number("n_cells", n, minimum=n_states) for n in np.atleast_1d(n_cells)]
        if not grid or max(grid) > n_seen:
            raise ValueError(f"n_cells must be from {n_states} to the {n_seen} observed steps.")
        return grid
    fewest = max(2 * n_states, min(_GRID[0], n_seen / _SHORTEST_CELL / 2))
    power = np.log(max(n_seen / _SHORTEST_CELL / fewest, 1)) / np.log(_GRID[-1] / _GRID[0])
    return sorted({round(n) for n in fewest * (_GRID / _GRID[0]) ** power})


def bagging_states(
    sequence: Any, max_states: int = 6, *, method: str = "C{aBE}", seed: Seed = None, **options: Any
) -> pd.DataFrame:
    """Segment with 2, 3, ... states, to see when a new regime stops being distinct.

    ``least_distance`` is the total variation between the frequencies of the two most alike
    regimes, or 0 if a state wins no step. Choose the last K before it drops, as Section 2.3 of the
    paper suggests. The keywords are those of ``bagging``.
    """
    data, rng, rows = _read_series(sequence), generator(seed), {}
    names = METHODS[one_of("method", method, METHODS)]
    for k in range(2, whole_number("max_states", max_states, minimum=2) + 1):
        result = lowest_entropy(run_methods(data, k, names, rng, **options), method)
        pairs = itertools.combinations(result.frequencies.to_numpy(), 2)
        distance = min((np.abs(a - b).sum() / 2 for a, b in pairs), default=0.0)
        rows[k] = {
            "least_distance": distance * (len(result.frequencies) == k),
            "least_share": np.bincount(result.labels, minlength=k).min() / len(result.labels),
            "mean_entropy": result.mean_entropy,
            "n_cells": result.n_cells,
            "n_segments": len(result.segments),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n_states")
