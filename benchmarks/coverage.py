"""How often 90% intervals hold the truth, for each kind of parameter.

At the usual size, each data set gets a default fit, Wald errors and 200 replicates; with
``--posterior``, one chain of 500 draws too. At a hundred times that size, EM starts at the truth
and each data set gets one replicate. Their errors are pooled over the data sets, which estimates
the same coverage where the error's distribution hardly depends on the estimate (the "warp-speed"
method). A parameter within 0.05 of a limit is listed apart. One with no Wald interval is left out
of that column. ``random-toroidal`` draws new parameters for each data set, and has no large form.

    python -m benchmarks.coverage [MODEL ...] [--large] [--posterior] [--data-sets N]
"""

import argparse
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import seqzoo as sz
from benchmarks.measuring import for_each_seed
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


class Design(NamedTuple):
    """A model, its true parameters, and the usual number of sequences, steps or rows."""

    model: Any
    truth: dict[str, Any]
    size: int
    length: int | None = None

    def simulate(self, factor: int, rng: np.random.Generator) -> Any:
        size = factor * self.size
        if isinstance(self.model, sz.ToroidalHSMM):
            speed = {"speed": rng.normal(size=size)}
            return self.model.simulate(self.truth, size, seed=rng, covariates=speed)
        return self.model.simulate(
            self.truth, (size, self.length) if self.length else size, seed=rng
        )


DESIGNS = {
    "categorical": Design(sz.CategoricalHMM(3), SLOW, 300, length=20),
    "mixture": Design(sz.HMMMixture([2, 2]), MIXTURE, 300, length=20),
    "blocks": Design(sz.VariableBlockHMM([[0, 1], [2]], [2, 3]), BLOCKS, 1000),
    "chain": Design(sz.BlockMarkovChain(3, degree_corrected=True), CHAIN, 3000),
    "toroidal": Design(sz.ToroidalHSMM(3, max_dwell=40), REGIMES, 1000),
}


def random_regimes(rng: np.random.Generator) -> Design:
    """Draw two or three regimes, with spells of about 5 to 30 steps, in 600 to 1,500 steps."""
    n_states = int(rng.integers(2, 4))
    switches = rng.uniform(1, 3, (n_states, n_states)) * (1 - np.eye(n_states))
    places = 2 * np.pi * np.arange(n_states) / n_states
    truth = {
        "initial": np.full(n_states, 1 / n_states),
        "omega": switches / switches.sum(axis=1, keepdims=True),
        "beta": rng.uniform([-3.5, 0.0, -0.7], [-1.8, 0.12, 0.7], (n_states, 3)),
        "mu": np.c_[places, rng.permutation(places)] + rng.uniform(-np.pi, -2.0, (n_states, 2)),
        "kappa": rng.uniform(0.5, 0.85, (n_states, 2)),
        "rho": rng.uniform(-0.6, 0.6, n_states),
    }
    return Design(sz.ToroidalHSMM(n_states, max_dwell=40), truth, int(rng.integers(600, 1500)))


def trial(name: str, options: argparse.Namespace, seed: int, **quiet: Any) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    design = random_regimes(rng) if name == "random-toroidal" else DESIGNS[name]
    model = design.model
    data = design.simulate(100 if options.large else 1, rng)
    fit = sz.fit(model, data, seed=rng, init=design.truth if options.large else None, **quiet)
    results = {"bootstrap": sz.bootstrap(fit, 1 if options.large else 200, seed=rng, **quiet)}
    if options.posterior:
        results["posterior"] = sz.sample(fit, 500, tune=300, chains=1, seed=rng, **quiet)
    table = sz.summary(fit, **results, wald=True, ci_prob=0.9)
    plain = sz.summary(fit, bootstrap=results["bootstrap"], ci_prob=0.9, correct_bias=False)
    if not options.large:
        table[["percentile_lower", "percentile_upper"]] = plain.iloc[:, -2:]

    reference = Reference.at(model, fit.arrays(), fit.data)
    layout = reference.layout
    table["truth"] = layout.scalars(reference.align(model.read_params(design.truth, data)).params)
    lower, upper = layout.scalar_limits()
    is_near = np.minimum(table["truth"] - lower, upper - table["truth"]) < 0.05
    table["kind"] = table.index.str.extract(r"([a-z]+)", expand=False)
    table.loc[is_near, "kind"] += " near a limit"
    return table[layout.scalar_is_free()].assign(seed=seed).reset_index()


def with_pooled_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Give each estimate the interval that the single replicates of all data sets make."""
    errors = (table["bootstrap_lower"] - table["em"]).groupby(table["parameter"])
    # Unlike the default, these quantiles hold 90% on average however few the errors are.
    lower, upper = (errors.transform(np.nanquantile, q, method="weibull") for q in (0.05, 0.95))
    return table.assign(bootstrap_lower=table["em"] + lower, bootstrap_upper=table["em"] + upper)


def coverage(table: pd.DataFrame) -> pd.DataFrame:
    """Give each kind's coverage in per cent, and the bootstrap's standard error over data sets."""
    covered = table[["kind", "seed"]].copy()
    methods = [name.removesuffix("_lower") for name in table if name.endswith("_lower")]
    for method in methods:
        lower, upper = table[f"{method}_lower"], table[f"{method}_upper"]
        covered[method] = (100.0 * table["truth"].between(lower, upper)).where(lower.notna())
    by_data_set = covered.groupby(["kind", "seed"]).mean().groupby("kind")
    return by_data_set.mean().assign(se=by_data_set["bootstrap"].sem()).round(1)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(DESIGNS))
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--posterior", action="store_true")
    parser.add_argument("--data-sets", type=int, default=100)
    options = parser.parse_args()
    for name in options.models:
        task = functools.partial(trial, name, options)
        table = pd.concat(for_each_seed(task, options.data_sets), ignore_index=True)
        if options.large:
            table = with_pooled_errors(table)
        print(f"\n{name}\n{coverage(table)}", flush=True)


if __name__ == "__main__":
    main()
