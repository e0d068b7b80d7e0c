"""The time from calling the sampler to its first draw, in a new environment and then again.

The peer has the same priors as plain PyMC distributions, and no likelihood. Ours follows the EM fit
that it needs, whose own time is printed too. Both have imported PyMC already.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator

import numpy as np

import seqzoo as sz
from benchmarks.measuring import Row, in_new_process
from seqzoo.datasets.blocks import two_blocks
from seqzoo.datasets.toroidal import simulate_buoy

MODELS = "HSMM", "HMM", "HMM-VB"


def first_draws() -> Iterator[Row]:
    for name in MODELS:
        with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
            # The second run has other data of another length.
            for seed, run in enumerate(["cold", "warm"]):
                (fitting, mine), (_, other) = (
                    map(
                        float,
                        in_new_process(
                            __name__,
                            name,
                            side,
                            seed,
                            NUMBA_CACHE_DIR=folder,
                            PYTENSOR_FLAGS=f"base_compiledir={folder}",
                        ).split(),
                    )
                    for side, folder in [("ours", ours), ("priors", theirs)]
                )
                label = f"First draw, {name}, {run} (the fit: {fitting:.0f} s)"
                yield Row(label, "its priors alone", mine, other)


def fit(name: str, seed: int) -> sz.Fit:
    size, options = 1000 + seed, {"seed": seed, "n_starts": 2}
    if name == "HSMM":
        return sz.fit(sz.ToroidalHSMM(4), simulate_buoy(size, seed=seed), **options)
    if name == "HMM":
        symbols = np.random.default_rng(seed).integers(8, size=(size, 4)).repeat(4, axis=1)
        return sz.fit(sz.CategoricalHMM(4), symbols, **options)
    rows = two_blocks()[0].simulate(two_blocks()[1], size, seed=seed).values
    return sz.fit(sz.VariableBlockHMM([[0, 1, 2], [3, 4]], 2), rows, **options)


def add_priors(name: str) -> None:
    import pymc as pm

    if name == "HMM-VB":
        pm.Dirichlet("initial", np.ones(2))
        pm.Dirichlet("transition", np.ones((2, 2)))
        for t, d in enumerate([3, 2]):
            pm.Normal(f"mean_{t}", shape=(2, d))
            for k in range(2):
                spread = pm.LogNormal.dist(0, 1)
                pm.LKJCholeskyCov(f"root_{t}{k}", n=d, eta=2, sd_dist=spread, compute_corr=False)
        return
    pm.Dirichlet("initial", np.ones(4))
    pm.Dirichlet("moves", np.ones((4, 3 if name == "HSMM" else 4)))
    if name == "HMM":
        pm.Dirichlet("emission", np.ones((4, 8)))
        return
    pm.Normal("beta", [-3, 0, 0], [3, 0.25, 2.5], shape=(4, 3))
    pm.Uniform("mu", -np.pi, np.pi, shape=(4, 2))
    pm.Uniform("kappa", 0, 1, shape=(4, 2))
    pm.Uniform("rho", -1, 1, shape=4)


def measure(name: str, side: str, seed: str) -> None:
    began = time.perf_counter()
    estimate = fit(name, int(seed)) if side == "ours" else None
    fitting = time.perf_counter() - began
    import nutpie  # noqa: F401
    import pymc as pm

    began = time.perf_counter()
    if estimate is not None:
        sz.sample(estimate, 1, tune=1, chains=1, progress=False)
    else:
        with pm.Model():
            add_priors(name)
            pm.sample(1, tune=1, chains=1, quiet=True, compute_convergence_checks=False)
    print(fitting, time.perf_counter() - began)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure(*sys.argv[1:])
