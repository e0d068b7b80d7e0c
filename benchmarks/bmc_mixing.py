"""Whether a block chain's MCMC chains agree, and whether its evidence is as precise as it says.

    python -m benchmarks.bmc_mixing [STUDY ...]

``words`` and ``rare_words`` compare four chains on Austen's co-clustering of the hundred commonest
words. Each chain has an EM fit of its own, unless the row says otherwise. ``simulated`` gives the
cost and the false alarms on data with clear clusters, and ``evidence`` the error of the evidence.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import seqzoo as sz
from benchmarks.measuring import FIRST_SEED, hardware
from seqzoo.models.bmc.collapsed import CollapsedPosterior
from tests.oracles.bmc import enumerate_posterior, together

N_CHAINS = 4
DRAWS = 1000
TUNE = 200


def run(graph: pm.Model, keywords: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
    result = pm.sample(
        DRAWS,
        tune=TUNE,
        chains=len(keywords["initvals"]),
        model=graph,
        random_seed=rng,
        quiet=True,
        compute_convergence_checks=False,
        **keywords,
    )
    return result["posterior"].to_dataset()[["assignment"]]


def sweeps(fits: list[sz.Fit], graph: pm.Model, rng: np.random.Generator) -> xr.Dataset:
    """Run a chain of ``BlockGibbs`` from each estimate."""
    starts = [fit.model.interior(fit.arrays(), fit.data) for fit in fits]
    step = sz.bmc.BlockGibbs(fits[0].data, model=graph)
    return run(graph, {"step": step, "initvals": starts, "cores": 1}, rng)


def jumps(fit: sz.Fit, graph: pm.Model, chains: int, rng: np.random.Generator) -> xr.Dataset:
    """Run the default sampler."""
    optima = [optimum.arrays() for optimum in (fit, *fit.rivals)]
    jumping = fit.model.jumping_sampler(graph, fit.data, optima, chains, rng)
    for concern in jumping.concerns:
        warnings.warn(concern, sz.SeqzooWarning, stacklevel=1)
    return run(graph, jumping.keywords, rng)


def quiet_fit(model: sz.BlockMarkovChain, data: Any, rng: np.random.Generator) -> sz.Fit:
    with warnings.catch_warnings(action="ignore"):
        return sz.fit(model, data, seed=rng, progress=False)


def describe(fit: sz.Fit, graph: pm.Model, posterior: xr.Dataset) -> str:
    """Give the widest gap, the wide pairs, those of them with no word marked, and the levels."""
    draws = posterior["assignment"].to_numpy()
    commonest = np.argsort(-fit.data.transitions.arrivals, kind="stable")[:100]
    gaps = np.ptp([together(chain[:, commonest]).mean(axis=0) for chain in draws], axis=0)
    disputed = fit.model.disputes(posterior, fit.data)["disputed"].to_numpy()
    marked = disputed[commonest]
    wide = np.triu(gaps > 0.1)
    unmarked = wide & ~marked & ~marked[:, None]
    collapsed = CollapsedPosterior.from_graph(fit.data.transitions, graph)
    levels = np.array([np.mean([collapsed.log_joint(z) for z in chain[::20]]) for chain in draws])
    levels -= collapsed.log_joint(fit.arrays()["assignment"].astype(np.int64))
    return (
        f"{gaps.max():.2f} | {wide.sum()} | {unmarked.sum()} | {marked.sum()} / {disputed.sum()} | "
        + " ".join(f"{level:+.0f}" for level in levels)
    )


def austen(min_count: int, n_clusters: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    data = sz.datasets.austen(min_count=min_count).data
    model = sz.BlockMarkovChain(n_clusters, degree_corrected=True)
    fits = [quiet_fit(model, data, rng) for _ in range(N_CHAINS)]
    graph = model.to_pymc(data)
    samplers = {
        "sweeps": lambda: sweeps(fits, graph, rng),
        "jumps": lambda: xr.concat([jumps(fit, graph, 1, rng) for fit in fits], "chain"),
        "jumps, one fit": lambda: jumps(fits[0], graph, N_CHAINS, rng),
    }
    for name, sampler in samplers.items():
        start = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = sampler()
        seconds = time.process_time() - start
        n_lone = sum("Only one of the searches" in str(each.message) for each in caught)
        row = describe(fits[0], graph, posterior)
        print(f"| {seed} | {name} | {row} | {n_lone} | {seconds:.0f} |", flush=True)


def print_heading() -> None:
    print(
        "| Seed | Sampler | Widest gap | Pairs over 0.1 | with neither word marked | Marked, of "
        "100 / all | Log joint over the first estimate's | Warned of a lone search | Seconds |"
    )
    print("|---" * 9 + "|")


def words() -> None:
    print_heading()
    for seed in range(FIRST_SEED, FIRST_SEED + 4):
        austen(min_count=50, n_clusters=8, seed=seed)


def rare_words() -> None:
    print_heading()
    austen(min_count=10, n_clusters=12, seed=FIRST_SEED)


def clear_clusters(n: int, k: int, n_steps: int, rng: np.random.Generator) -> sz.Sequences:
    params = {"assignment": np.arange(n) % k, "transition": 0.5 * np.eye(k) + 0.5 / k}
    return sz.BlockMarkovChain(k).simulate(params, n_steps, seed=rng)


def simulated() -> None:
    print("| Symbols | Clusters | Steps | Seconds, sweeps | jumps | Runs with a warning |")
    print("|---" * 6 + "|")
    rng = np.random.default_rng(FIRST_SEED)
    for n, k, n_steps in [(30, 2, 3000), (100, 3, 1500), (300, 6, 30_000)]:
        seconds = np.zeros(2)
        n_warned, n_runs = 0, 3
        for _ in range(n_runs):
            fit = quiet_fit(sz.BlockMarkovChain(k), clear_clusters(n, k, n_steps, rng), rng)
            graph = fit.model.to_pymc(fit.data)
            start = time.process_time()
            sweeps([fit] * N_CHAINS, graph, rng)
            middle = time.process_time()
            with warnings.catch_warnings(record=True, action="always") as caught:
                posterior = jumps(fit, graph, N_CHAINS, rng)
            seconds += np.diff([start, middle, time.process_time()]) / n_runs
            if caught or fit.model.disputes(posterior, fit.data)["disputed"].any():
                n_warned += 1
        times = " | ".join(f"{each:.1f}" for each in seconds)
        print(f"| {n} | {k} | {n_steps} | {times} | {n_warned} of {n_runs} |", flush=True)


def evidence() -> None:
    """Repeat the sampling and the bridge on the same data, which have two clusters."""
    print("| Symbols | Fitted clusters | Mean | Exact | Sd over runs | Stated error |")
    print("|---" * 6 + "|")
    rng = np.random.default_rng(FIRST_SEED)
    for n, k, n_steps in [(9, 2, 80), (9, 3, 80), (60, 2, 700), (60, 3, 3000), (60, 4, 3000)]:
        fit = quiet_fit(sz.BlockMarkovChain(k), clear_clusters(n, 2, n_steps, rng), rng)
        with warnings.catch_warnings(action="ignore"):
            posteriors = (sz.sample(fit, chains=2, seed=rng, progress=False) for _ in range(12))
            runs = [sz.evidence(fit, posterior, seed=rng) for posterior in posteriors]
        values, errors = np.transpose([(found.log_evidence, found.se) for found in runs])
        exact = ""
        if n < 10:
            counts = fit.data.transitions.matrix.toarray()
            exact = f"{enumerate_posterior(counts, np.ones((k, k))).log_evidence:.3f}"
        spreads = f"{values.std(ddof=1):.3f} | {np.sqrt(np.mean(errors**2)):.3f}"
        print(f"| {n} | {k} | {values.mean():.3f} | {exact} | {spreads} |", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (words, rare_words, simulated, evidence)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=studies, help="by default, all")
    print(hardware())
    for name in parser.parse_args().names or studies:
        print(f"\n{name}\n")
        studies[name]()
