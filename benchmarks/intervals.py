"""Whether estimates are at the maximum, and intervals wide enough, on data that make that hard.

    python -m benchmarks.intervals [STUDY ...]

``short``: a million short sequences, against exact standard errors.
``overlapping``: a large case of each other model. The yardstick is Newton's method on differences
of ``log_likelihood``, which shares nothing with EM or its gradient.
``warning``: how often a fit warns of autocorrelation.
``blocks``: coverage of the mean directions when angles wander inside true regimes.
``survey``: standard errors under log-normal weights.
"""

import functools
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import seqzoo as sz
from benchmarks import designs
from benchmarks.coverage import DESIGNS
from benchmarks.measuring import FIRST_SEED, for_each_seed
from seqzoo.arrays import Floats

N_REPLICATES = 200


def ratios(fit: sz.Fit, estimate: pd.Series, errors: pd.Series, methods: list[str]) -> str:
    """Compare with the true maximum and its standard errors."""
    table = sz.summary(fit, wald=True).loc[errors.index]
    found = {"Wald": table["wald_se"]}
    for method in methods:
        replicates = sz.bootstrap(fit, N_REPLICATES, seed=1, method=method, progress=False)
        found[method] = sz.summary(fit, bootstrap=replicates)["bootstrap_sd"][errors.index]
    distance = ((table["em"] - estimate) / errors).abs().max()
    spans = [f"{k} {min(sds / errors):.3f} to {max(sds / errors):.3f}" for k, sds in found.items()]
    return f"{distance:.1g} se from the maximum; {', '.join(spans)}"


def short() -> None:
    for n in (50_000, 1_000_000):
        panel = designs.short_sequences(n, FIRST_SEED)
        fit = sz.fit(sz.CategoricalHMM(2), sz.Sequences(panel.rows, weights=panel.counts), seed=1)
        truth = pd.Series(panel.estimate), pd.Series(panel.errors)
        print(f"{n:,} sequences: {ratios(fit, *truth, ['parametric', 'resample'])}", flush=True)


def newton(fit: sz.Fit) -> tuple[pd.Series, pd.Series]:
    """Take one Newton step from the estimate, and give where it leads and the errors there."""
    layout = fit.model.layout(fit.data)
    params = fit.arrays()
    moves = {}
    for name in layout.continuous:
        for label, entry in zip(
            layout.scalar_names(name), np.ndindex(params[name].shape), strict=True
        ):
            move = np.zeros(params[name].shape)
            move[entry] = 1.0
            if name.startswith("covariance"):
                if entry[1] > entry[2]:
                    continue
                move[entry[0], entry[2], entry[1]] = 1.0
            elif name.startswith(("initial", "transition", "emission", "weights", "omega")):
                row = params[name][entry[:-1]]
                if entry[-1] == row.argmax() or row[entry[-1]] < 1e-6:
                    continue
                move[(*entry[:-1], row.argmax())] = -1.0
            moves[label] = name, move

    def log_likelihood(steps: Floats) -> float:
        moved = dict(params)
        for step, (name, move) in zip(steps, moves.values(), strict=True):
            moved[name] = moved[name] + step * move
        return fit.model.log_likelihood(moved, fit.data)

    gradient, hessian = differences(log_likelihood, len(moves))
    step = pd.Series(np.linalg.solve(-hessian, gradient), list(moves))
    errors = pd.Series(np.sqrt(np.linalg.inv(-hessian).diagonal()), list(moves))
    return layout.scalars(params)[step.index] + step, errors


def differences(function: Callable[[Floats], float], size: int) -> tuple[Floats, Floats]:
    """Give the gradient and the Hessian at zero."""
    step = 1e-4
    steps = step * np.eye(size)
    gradient = np.array([function(a / 10) - function(-a / 10) for a in steps]) / (step / 5)
    hessian = np.empty((size, size))
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        a, b = steps[i], steps[j]
        across = function(a + b) - function(a - b) - function(b - a) + function(-a - b)
        hessian[i, j] = hessian[j, i] = across / (4 * step**2)
    return gradient, hessian


def overlapping() -> None:
    rng = np.random.default_rng(FIRST_SEED)
    mixture = sz.HMMMixture([1, 2])
    truth: dict[str, Any] = {f"{name}_1": value for name, value in designs.OVERLAPPING_HMM.items()}
    truth |= {"weights": [0.4, 0.6], "initial_0": [1], "transition_0": [[1]]}
    truth |= {"emission_0": [[0.2, 0.6, 0.2]]}
    cases = {"mixture": (mixture, mixture.simulate(truth, (100_000, 6), seed=rng))}

    blocks = sz.VariableBlockHMM([[0], [1]], 2)
    truth = {"initial": [0.6, 0.4], "transition_1": [[0.8, 0.2], [0.3, 0.7]]}
    for t in range(2):
        truth |= {f"mean_{t}": [[0], [1.6]], f"covariance_{t}": [[[1]], [[1]]]}
    cases["blocks"] = blocks, blocks.simulate(truth, 200_000, seed=rng)

    toroidal = sz.ToroidalHSMM(2, max_dwell=8)
    truth = {"initial": [0.5, 0.5], "omega": [[0, 1], [1, 0]], "beta": [[-2, 0.1], [-1.5, 0.05]]}
    truth |= {"mu": [[0, 0], [0.8, -0.6]], "kappa": [[0.5, 0.4], [0.4, 0.5]], "rho": [0.3, -0.2]}
    cases["toroidal"] = toroidal, toroidal.simulate(truth, (200, 200), seed=rng)

    chain = sz.BlockMarkovChain(2)
    truth = {"assignment": np.arange(40) % 2, "transition": [[0.53, 0.47], [0.46, 0.54]]}
    cases["chain"] = chain, chain.simulate(truth, (2000, 250), seed=rng)

    for name, (model, data) in cases.items():
        fit = sz.fit(model, data, seed=1)
        print(f"{name}: {ratios(fit, *newton(fit), ['parametric', 'resample'])}", flush=True)


def warns(kind: str, seed: int, **quiet: Any) -> bool:
    if kind == "random walks":
        model, data = sz.ToroidalHSMM(4), designs.random_walks(1300, seed)
    elif kind == "buoy":
        model, data = sz.ToroidalHSMM(4, covariate_lag=1), sz.datasets.simulate_buoy(seed=seed)
    else:
        model, data = DESIGNS[kind].model, DESIGNS[kind].simulate(1, np.random.default_rng(seed))
    return "autocorrelation" in " ".join(sz.fit(model, data, seed=1, **quiet).concerns)


def warning() -> None:
    for kind in ("random walks", "buoy", "toroidal", "categorical", "mixture", "chain"):
        print(f"{kind}: {sum(for_each_seed(functools.partial(warns, kind), 20))} of 20", flush=True)


def covers_means(
    n_states: int, dwell: float, persistence: float, seed: int, **quiet: Any
) -> dict[str, float]:
    means = 2 * np.pi * np.outer(np.arange(n_states) / n_states, [1, -1])
    data = designs.persistent_regimes(1300, seed, means=means, dwell=dwell, persistence=persistence)
    fit = sz.fit(sz.ToroidalHSMM(n_states, max_dwell=40), data, seed=1, n_starts=6, **quiet)
    estimate = fit.params["mu"].to_numpy()
    offsets = np.angle(np.exp(1j * (means[None] - estimate[:, None])))
    nearest = np.abs(offsets).sum(axis=2).argmin(axis=1)
    truth = (estimate + offsets[np.arange(n_states), nearest]).ravel()
    covered = {}
    for method in ("blocks", "parametric"):
        replicates = sz.bootstrap(fit, 100, seed=1, method=method, **quiet)
        rows = sz.summary(fit, bootstrap=replicates, ci_prob=0.9).filter(like="mu", axis=0)
        inside = (rows["bootstrap_lower"] <= truth) & (truth <= rows["bootstrap_upper"])
        covered[method] = 100 * inside.mean()
    return covered


def covers_means_of_random_design(seed: int, **quiet: Any) -> dict[str, float]:
    rng = np.random.default_rng([seed, 1])
    design = int(rng.integers(2, 4)), rng.uniform(20, 80), rng.uniform(0.5, 0.9)
    return covers_means(*design, seed, **quiet)


def blocks() -> None:
    tasks = {"random designs": covers_means_of_random_design} | {
        "{} states, spells of {}, persistence {}".format(*design): functools.partial(
            covers_means, *design
        )
        for design in [(2, 40, 0.8), (3, 25, 0.6), (2, 80, 0.9)]
    }
    for name, task in tasks.items():
        table = pd.DataFrame(for_each_seed(task, 40))
        print(f"{name}: {table.mean().round(1).to_dict()}, se {table.sem().max():.1f}", flush=True)


def survey() -> None:
    model, truth, size, length = DESIGNS["categorical"]
    rng = np.random.default_rng(FIRST_SEED)
    weights = rng.lognormal(-0.5, 1, 4 * size)
    samples = (model.simulate(truth, (4 * size, length), seed=rng) for _ in range(300))
    fits = [sz.fit(model, sample.with_weights(weights), init=truth) for sample in samples]
    true_sd = pd.DataFrame([sz.summary(fit)["em"] for fit in fits]).std()
    table = sz.summary(fits[0], posterior=sz.sample(fits[0], chains=2, seed=1), wald=True)
    print(table[["wald_se", "posterior_sd"]].div(true_sd, axis=0).median().round(2).to_dict())


if __name__ == "__main__":
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    studies = {study.__name__: study for study in (short, overlapping, warning, blocks, survey)}
    for name in sys.argv[1:] or studies:
        studies[name]()
