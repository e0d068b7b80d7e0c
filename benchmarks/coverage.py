"""How often 90% bootstrap and posterior intervals hold the truth, at a realistic size.

Each data set gets a default fit, 200 replicates and one chain of 500 draws. A parameter is interior
if it is at least 0.05 from any limit and the data bear on it more than once, which leaves out the
``initial`` of a single series.

    python -m benchmarks.coverage [MODEL ...]
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import seqzoo as sz
from seqzoo.inference.relabelling import Reference

SLOW = {
    "initial": [0.6, 0.3, 0.1],
    "transition": [[0.85, 0.14, 0.01], [0.1, 0.8, 0.1], [0.06, 0.14, 0.8]],
    "emission": [[0.75, 0.15, 0.09, 0.01], [0.1, 0.7, 0.1, 0.1], [0.06, 0.1, 0.24, 0.6]],
}
MIXTURE = {
    "weights": [0.6, 0.4],
    "initial_0": [0.7, 0.3],
    "transition_0": [[0.9, 0.1], [0.15, 0.85]],
    "emission_0": [[0.8, 0.12, 0.08], [0.08, 0.22, 0.7]],
    "initial_1": [0.4, 0.6],
    "transition_1": [[0.25, 0.75], [0.85, 0.15]],
    "emission_1": [[0.1, 0.8, 0.1], [0.7, 0.1, 0.2]],
}
REGIMES = {
    "initial": [0.3, 0.3, 0.4],
    "omega": [[0, 0.7, 0.3], [0.4, 0, 0.6], [0.5, 0.5, 0]],
    "beta": [[-3.5, 0.1, 0.5], [-2.5, 0.05, -0.4], [-2.0, 0.0, 0.0]],
    "mu": [[3.1, 0.0], [-1.0, 2.0], [1.0, -2.0]],
    "kappa": [[0.8, 0.7], [0.7, 0.8], [0.6, 0.7]],
    "rho": [0.3, -0.4, 0.5],
}
BLOCKS = {
    "initial": [0.75, 0.25],
    "mean_0": [[0.0, 0.0], [3.0, 2.5]],
    "covariance_0": [[[1.0, 0.5], [0.5, 1.0]], [[0.6, -0.2], [-0.2, 1.2]]],
    "transition_1": [[0.7, 0.29, 0.01], [0.2, 0.3, 0.5]],
    "mean_1": [[0.0], [4.0], [-5.0]],
    "covariance_1": [[[1.0]], [[0.5]], [[1.5]]],
}
CHAIN = {
    "assignment": np.arange(30) % 3,
    "transition": [[0.7, 0.29, 0.01], [0.1, 0.3, 0.6], [0.4, 0.1, 0.5]],
    "within": np.linspace(0.06, 0.14, 10).repeat(3),
}
SPEED = {"covariates": {"speed": np.random.default_rng(0).normal(size=1000)}}

# The model, the truth, the size, the number of data sets, and keywords of simulate.
STUDIES: dict[str, tuple[Any, dict[str, Any], Any, int, dict[str, Any]]] = {
    "categorical": (sz.CategoricalHMM(3), SLOW, (300, 20), 100, {}),
    "mixture": (sz.HMMMixture([2, 2]), MIXTURE, (300, 20), 100, {}),
    "blocks": (sz.VariableBlockHMM([[0, 1], [2]], [2, 3]), BLOCKS, 1000, 100, {}),
    "chain": (sz.BlockMarkovChain(3, degree_corrected=True), CHAIN, 3000, 100, {}),
    "toroidal": (sz.ToroidalHSMM(3, max_dwell=40), REGIMES, 1000, 50, SPEED),
}


def trial(name: str, seed: int) -> pd.DataFrame:
    model, truth, size, _, options = STUDIES[name]
    rng, shared = np.random.default_rng(seed), {"progress": False}
    fit = sz.fit(model, model.simulate(truth, size, seed=rng, **options), seed=rng, **shared)
    table = sz.summary(
        fit,
        bootstrap=sz.bootstrap(fit, 200, seed=rng, **shared),
        posterior=sz.sample(fit, 500, tune=300, chains=1, seed=rng, **shared),
        ci_prob=0.9,
    )
    reference = Reference.at(model, fit.arrays(), fit.data)
    layout, aligned = reference.layout, reference.align(model.read_params(truth, fit.data)).params
    true = np.concatenate([aligned[parameter] for parameter in layout.continuous], axis=None)
    names = table.index.str.split("[").str[0]
    low, high = layout.scalar_limits()
    interior = np.minimum(true - low, high - true) >= 0.05
    covered = {
        method: (table[f"{method}_lower"] <= true) & (true <= table[f"{method}_upper"])
        for method in ("bootstrap", "posterior")
    }
    kind = np.where(interior, "interior", "near a limit")
    kind = np.where((names == "initial") & (name == "toroidal"), "seen once", kind)
    result = pd.DataFrame(covered | {"kind": kind, "family": names.str.rstrip("_01"), "seed": seed})
    return result[table["posterior_sd"] > 0]


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", sz.SeqzooWarning)  # Every data set counts, whatever it does.
    for name in names or STUDIES:
        table = pd.concat([trial(name, seed) for seed in range(STUDIES[name][3])])
        methods = ["bootstrap", "posterior"]
        by_seed = table[table["kind"] == "interior"].groupby("seed")[methods].mean()
        print(
            f"\n{name}, interior: {by_seed.mean().round(3).to_dict()}, se {by_seed.sem().max():.3f}"
        )
        print(table.groupby(["kind", "family"])[methods].mean().round(3), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
