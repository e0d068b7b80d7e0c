"""Whether the modal clusters and the blocks are real, over random designs."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import seqzoo as sz
from benchmarks import blocks_designs as designs
from benchmarks.blocks_studies import best_f1
from benchmarks.measuring import hardware
from seqzoo.datasets.blocks import two_blocks


def random_blocks(rng: np.random.Generator, n_columns: int) -> list[range]:
    return designs.halves(n_columns) if rng.random() < 0.5 else [range(n_columns)]


def supports(fit: sz.Fit, seed: int) -> pd.DataFrame:
    replicates = sz.bootstrap(fit, 20, seed=seed, tol=1e-6, progress=False)
    return sz.stability(fit, replicates, progress=False).clusters


def noise(seeds: range) -> None:
    """How often one population, fitted with three to eight states, has a supported split."""
    for law in ("uniform", "normal", "gamma", "t"):
        rows = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            values = designs.one_population(rng, law)
            model = sz.VariableBlockHMM(random_blocks(rng, values.shape[1]), rng.integers(3, 9))
            table = supports(sz.fit(model, values, seed=seed, progress=False), seed)
            rows.append(
                {
                    "several modes": len(table) > 1,
                    "two recur in 95%": (table["recurrence"] >= 0.95).sum() > 1,
                    "any support of 95%": (table["support"] >= 0.95).any(),
                    "any support of 50%": (table["support"] >= 0.5).any(),
                }
            )
        print(f"{law}, of {len(rows)}: {pd.DataFrame(rows).sum().to_dict()}")


def rare(seeds: range) -> None:
    """Give the support of the three rare clusters of Section 5.1.1."""
    model, truth = two_blocks()
    for seed in seeds[: len(seeds) // 2]:
        data = model.simulate(truth, 10_000, seed=seed)
        fit = sz.fit(model, data, seed=seed, progress=False)
        true = sz.fit(model, data, init=truth, max_iter=0).predict()
        partners = pd.crosstab(true, fit.predict()).idxmax(axis=1).tail(3)
        table = supports(fit, seed)
        print(
            f"seed {seed}: F1 {best_f1(true, fit.predict()).tail(3).min():.2f} or more, support "
            f"{table['support'][partners].round(3).tolist()}; "
            f"{(table['support'] >= 0.95).sum()} of {len(table)} clusters have 95%"
        )


def ties(seeds: range) -> None:
    """Give the ARI after ``select``: by default, with modes merged, and by the paper's method."""
    for design in (
        designs.clipped,
        designs.counts,
        designs.arcsinh_counts,
        designs.log_counts,
        designs.rounded,
        designs.skewed,
    ):
        rows = []
        for seed in seeds[: len(seeds) // 2]:
            rng = np.random.default_rng(seed)
            values, truth = design(rng)
            blocks = random_blocks(rng, values.shape[1])
            models = [sz.VariableBlockHMM(blocks, k) for k in (2, 3, 5, 7)]
            fit = sz.select(models, values, seed=seed, progress=False).best
            published = sz.VariableBlockHMM(blocks, 7, resolution=0, penalty=0)
            labels = {
                "default": fit.predict(),
                "merged": sz.modal_clusters(fit, separability=0.5).labels,
                "paper": sz.fit(published, values, seed=seed, n_starts=6, progress=False).predict(),
            }
            rows.append({name: adjusted_rand_score(truth, found) for name, found in labels.items()})
        table = pd.DataFrame(rows)
        print(
            f"{design.__name__}, of {len(table)}: 0.9 or more in {(table >= 0.9).sum().to_dict()}, "
            f"least {table.min().round(2).to_dict()}"
        )


def search(seeds: range) -> None:
    """Whether ``search_blocks`` finds a random chain's blocks and numbers of states."""
    rows = []
    for seed in seeds:
        values, blocks, n_states = designs.chain_of_blocks(np.random.default_rng(seed))
        start = time.process_time()
        best = sz.search_blocks(values, seed=seed, progress=False).best
        seconds = time.process_time() - start
        found = dict(zip(best.model.blocks, best.model.n_states, strict=True))
        truth = dict(zip(map(tuple, blocks), n_states, strict=True))
        told = sz.fit(sz.VariableBlockHMM(blocks, n_states), values, seed=seed, progress=False)
        rows.append(
            {
                "blocks": set(found) == set(truth),
                "order": list(truth) in (list(found), list(found)[::-1]),
                "states": found == truth,
                "BIC above the truth's": best.bic - told.bic,
                "CPU seconds": seconds,
            }
        )
    print(pd.DataFrame(rows, seeds).round(1).to_string())


def penalty(seeds: range) -> None:
    """Five states for three populations, with and without the penalty on small states."""
    rows = []
    for seed in seeds:
        values, truth = designs.with_a_rare_population(np.random.default_rng(seed), 10_600)
        n_columns = values.shape[1]
        for weight in (0, 1):
            model = sz.VariableBlockHMM([range(n_columns)], 5, penalty=weight)
            fit = sz.fit(model, values[:600], seed=seed, progress=False)
            sizes = 600 * fit.arrays()["initial"]
            rows.append(
                {
                    "penalty": weight,
                    "states of under d + 3 rows": (sizes < n_columns + 3).sum(),
                    "F1 of the rare": best_f1(pd.Series(truth[:600]), fit.predict())[2],
                    "held-out log density": fit.score(values[600:]) / 10_000,
                }
            )
    print(pd.DataFrame(rows).groupby("penalty").mean().round(3).to_string())


if __name__ == "__main__":
    studies = {f.__name__: f for f in (noise, rare, ties, search, penalty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=studies, help="by default, all")
    parser.add_argument("--first-seed", type=int, default=20_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    print(hardware())
    for name in options.names or studies:
        studies[name](range(options.first_seed, options.first_seed + 20))
