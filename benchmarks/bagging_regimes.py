"""Bagging on random designs: how often it warns on noise, on random walks and on real regimes.

Each seed draws a design: 2 to 50 symbols, 300 to 10,000 steps, and 2 to 4 regimes to look for.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import seqzoo as sz
from benchmarks.bmc_selection import draw_frequencies, log_uniform
from benchmarks.measuring import hardware
from seqzoo.datasets.bagging import CASES, simulate, simulate_case


class Case(NamedTuple):
    """A series, the number of regimes to look for, and the true ones if there are any."""

    symbols: np.ndarray
    n_states: int
    truth: np.ndarray | None = None


def noise(n_symbols: int, length: int, n_states: int, rng: np.random.Generator) -> Case:
    frequencies = draw_frequencies(n_symbols, rng) if rng.random() < 0.5 else None
    return Case(rng.choice(n_symbols, length, p=frequencies), n_states)


def sticky(n_symbols: int, length: int, n_states: int, rng: np.random.Generator) -> Case:
    """Repeat the last symbol of noise with a probability of up to 0.6."""
    symbols = noise(n_symbols, length, n_states, rng).symbols
    is_fresh = rng.random(length) > rng.uniform(0.1, 0.6)
    return Case(symbols[np.maximum.accumulate(is_fresh * np.arange(length))], n_states)


def walk(n_symbols: int, length: int, n_states: int, rng: np.random.Generator) -> Case:
    """Walk round a ring with steps of one, or cut a Gaussian walk's range into equal bins."""
    if rng.random() < 0.5:
        steps = rng.choice([-1, 1] if rng.random() < 0.5 else [-1, 0, 1], length)
        return Case(steps.cumsum() % n_symbols, n_states)
    return Case(pd.cut(rng.normal(size=length).cumsum(), n_symbols, labels=False), n_states)


def regimes(n_symbols: int, length: int, n_states: int, rng: np.random.Generator) -> Case:
    """Draw spells of 20 steps to a tenth of the series, and frequencies from faint to distinct."""
    leaving = 1 / np.array([log_uniform(20, length / 10, rng) for _ in range(n_states)])
    transition = np.where(np.eye(n_states), 1 - leaving[:, None], leaving[:, None] / (n_states - 1))
    emission = rng.dirichlet(np.full(n_symbols, log_uniform(0.3, 5, rng)), n_states)
    table = simulate(transition, emission, length, seed=rng)
    return Case(table["symbol"].to_numpy(), n_states, table["state"].to_numpy())


def paper(n_symbols: int, length: int, n_states: int, rng: np.random.Generator) -> Case:
    """Draw one of the paper's 27 cases, which have sizes of their own."""
    table = simulate_case(rng.choice(CASES), seed=rng)
    return Case(table["symbol"].to_numpy(), 3, table["state"].to_numpy())


def measure(draw: Callable[..., Case], seed: int, n_replicates: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    n_symbols, length = round(log_uniform(2, 50, rng)), round(log_uniform(300, 10_000, rng))
    symbols, n_states, truth = draw(n_symbols, length, int(rng.integers(2, 5)), rng)
    result = sz.bagging(symbols, n_states, seed=seed, n_replicates=n_replicates, progress=False)
    row = {
        "symbols": len(result.data.alphabet),
        "steps": len(symbols),
        "n_states": n_states,
        "p_value": result.p_value,
        "drift": result.drift,
        "no_regimes": any("shows no regimes" in concern for concern in result.concerns),
        "drifts": any("drift" in concern for concern in result.concerns),
    }
    if truth is not None:
        comparison = sz.compare_segmentations({"truth": truth, "found": result})
        row["accuracy"] = comparison.agreement.iloc[0, 1]
    return row


if __name__ == "__main__":
    kinds = {draw.__name__: draw for draw in (noise, sticky, walk, regimes, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=kinds, help="by default, all")
    parser.add_argument("--first-seed", type=int, default=20000)
    parser.add_argument("--designs", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    print(hardware())
    seeds = range(options.first_seed, options.first_seed + options.designs)
    for name in options.names or kinds:
        rows = [measure(kinds[name], seed, options.replicates) for seed in seeds]
        table = pd.DataFrame(rows, seeds)
        print(f"\n{name}\n{table.round(3).to_string()}")
        print(table[["no_regimes", "drifts"]].sum().to_string())
