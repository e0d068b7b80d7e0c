"""Block Markov chains on random designs with clusters, and on noise and random walks.

Each seed draws a design: 6 to 300 symbols, 5 to 500 steps per symbol, and one sequence or many.
Even seeds are fitted by the plain chain, and odd ones with degree correction.

Where ``select`` misses the true number of clusters, ``bmc_evidence`` tells whether the data hold
it: ``truth_lead`` is the log Bayes factor of the true number, annealed from the true partition,
over the best of the smaller numbers and the choice. It errs in favour of the truth.
``dependence`` is that of the true partition, given free, over independent symbols of any frequency.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks import bmc_evidence
from benchmarks.measuring import hardware
from seqzoo.models.chance import chance_concern

MAX_CLUSTERS = 7
# Designs with this many steps per symbol are counted apart from the rest.
DENSE = 50
WARNINGS_OF_A_WALK = "The symbols of a cluster do not move alike", "The residuals have autocorr"


class Case(NamedTuple):
    """Data, and the parameters that made them if they have clusters."""

    data: sz.Sequences
    truth: dict[str, Any] | None = None


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_shape(n_symbols: int, rng: np.random.Generator) -> tuple[int, int]:
    n_steps = max(200, round(n_symbols * log_uniform(5, 500, rng)))
    length = n_steps if rng.random() < 0.5 else round(log_uniform(5, 100, rng))
    return n_steps // length, length


def draw_frequencies(n_symbols: int, rng: np.random.Generator) -> np.ndarray:
    """Give Zipf's law, log-normal frequencies, or a few levels."""
    weights = [
        np.arange(1.0, n_symbols + 1) ** -rng.uniform(0.3, 1.3),
        rng.lognormal(0, rng.uniform(0.2, 1.2), n_symbols),
        rng.choice(rng.lognormal(0, 1, 3), n_symbols),
    ][rng.integers(3)]
    return rng.permutation(weights / weights.sum())


def uniform(n_symbols: int, corrected: bool, rng: np.random.Generator) -> Case:
    return Case(sz.Sequences(rng.integers(n_symbols, size=draw_shape(n_symbols, rng))))


def unequal(n_symbols: int, corrected: bool, rng: np.random.Generator) -> Case:
    frequencies = draw_frequencies(n_symbols, rng)
    return Case(sz.Sequences(rng.choice(n_symbols, draw_shape(n_symbols, rng), p=frequencies)))


def clusters(n_symbols: int, corrected: bool, rng: np.random.Generator) -> Case:
    """Draw two to five clusters of unequal size, with rows uniform over the simplex."""
    k = rng.integers(2, min(5, n_symbols // 2) + 1)
    sizes = 2 + rng.multinomial(n_symbols - 2 * k, rng.dirichlet(np.full(k, 2)))
    assignment = rng.permutation(np.repeat(np.arange(k), sizes))
    truth = {"assignment": assignment, "transition": rng.dirichlet(np.ones(k), k)}
    if corrected:
        weights = draw_frequencies(n_symbols, rng)
        truth["within"] = weights / np.bincount(assignment, weights)[assignment]
    model = sz.BlockMarkovChain(k, degree_corrected=corrected)
    return Case(model.simulate(truth, draw_shape(n_symbols, rng), seed=rng), truth)


def walk(n_symbols: int, corrected: bool, rng: np.random.Generator) -> Case:
    """Walk round a ring with steps of one, or cut a Gaussian walk's range into equal bins."""
    shape = draw_shape(n_symbols, rng)
    if rng.random() < 0.5:
        steps = rng.choice([-1, 1] if rng.random() < 0.5 else [-1, 0, 1], np.prod(shape))
        path = steps.cumsum() % n_symbols
    else:
        path = pd.cut(rng.normal(size=np.prod(shape)).cumsum(), n_symbols, labels=False)
    return Case(sz.Sequences(path.reshape(shape)))


def truth_lead(case: Case, chosen: int, corrected: bool, rng: np.random.Generator) -> float:
    """Give the log Bayes factor of the true number of clusters over its best rival."""
    counts = case.data.transitions.matrix.toarray()
    labels = case.truth["assignment"]
    rivals = sorted({*range(1, labels.max() + 1), chosen})
    best_rival = max(bmc_evidence.from_the_prior(counts, k, corrected, rng) for k in rivals)
    return bmc_evidence.from_the_truth(counts, labels, corrected, rng) - best_rival


def choice_by(criterion: str, selection: sz.Selection) -> int:
    """Give the number of clusters that ``select`` takes from these fits by another criterion."""
    real = [fit for fit in selection.fits if chance_concern(fit.concerns) is None]
    return min(real, key=lambda fit: fit.criteria[criterion]).model.n_clusters


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Count the outcomes, apart for dense and sparse designs."""
    outcomes = {
        "designs": 1,
        "right": table["right"],
        "too_many": table["chosen"] > table["true_k"],
        "bic_right": table["by_bic"] == table["true_k"],
        "by_chance": table["by_chance"],
        "walk_warning": table["walk_warning"],
        "order": table["order"] > 0,
        "paper_order": table["paper_order"] > 0,
    }
    is_dense = (table["steps"] >= DENSE * table["symbols"]).rename("dense")
    return pd.DataFrame(outcomes).groupby(is_dense).sum()


def measure(draw: Callable[..., Case], seed: int, suggest: bool) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    corrected = seed % 2 == 1
    case = draw(round(log_uniform(6, 300, rng)), corrected, rng)
    data, truth = case
    n_symbols = len(data.alphabet)
    sizes = range(1, min(MAX_CLUSTERS, n_symbols) + 1)
    models = [sz.BlockMarkovChain(k, degree_corrected=corrected) for k in sizes]
    selection = sz.select(models, data, seed=seed, progress=False)
    true_k = 1 if truth is None else len(truth["transition"])
    fit = selection.fits[2 if truth is None else true_k - 1]
    row = {
        "corrected": corrected,
        "symbols": n_symbols,
        "steps": len(data.codes),
        "sequences": len(data),
        "true_k": true_k,
        "chosen": selection.best.model.n_clusters,
        "by_bic": choice_by("bic", selection),
        "right": selection.best.model.n_clusters == true_k,
        "by_chance": chance_concern(fit.concerns) is not None,
        "walk_warning": any(c.startswith(WARNINGS_OF_A_WALK) for c in selection.best.concerns),
        "order": sz.bmc.orders(fit, 2)["caic"].idxmin(),
        "paper_order": sz.bmc.orders(fit, 2, fixed_partition=True)["caic"].idxmin(),
    }
    if truth is not None:
        # Improving the true partition shows whether a miss is the search's or the data's.
        start = {"assignment": truth["assignment"]}
        oracle = sz.fit(fit.model, data, init=start, progress=False)
        row["ari"] = adjusted_rand_score(truth["assignment"], fit.predict())
        row["oracle_ari"] = adjusted_rand_score(truth["assignment"], oracle.predict())
        row["oracle_lead"] = selection.best.criteria["integrated"] - oracle.criteria["integrated"]
        if not row["right"]:
            row["truth_lead"] = truth_lead(case, row["chosen"], corrected, rng)
            counts = data.transitions.matrix.toarray()
            row["dependence"] = bmc_evidence.dependence(counts, truth["assignment"])
    if suggest:
        options = {"degree_corrected": corrected, "seed": seed, "progress": False}
        suggestion = sz.bmc.suggest_clusters(data, MAX_CLUSTERS, **options)
        row |= {"by_spectrum": suggestion.by_spectrum, "by_held_out": suggestion.by_held_out}
    return row


if __name__ == "__main__":
    kinds = {draw.__name__: draw for draw in (uniform, unequal, clusters, walk)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=kinds, help="by default, all")
    parser.add_argument("--first-seed", type=int, default=50000)
    parser.add_argument("--designs", type=int, default=40)
    parser.add_argument("--suggest", action="store_true", help="run suggest_clusters too")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    print(hardware())
    seeds = range(options.first_seed, options.first_seed + options.designs)
    for name in options.names or kinds:
        table = pd.DataFrame([measure(kinds[name], seed, options.suggest) for seed in seeds], seeds)
        print(f"\n{name}\n{table.round(2).to_string()}")
        print(summarise(table).to_string())
