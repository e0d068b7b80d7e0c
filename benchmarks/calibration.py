"""Simulation-based calibration of each PyMC model (Talts and others, 2018).

Parameters are drawn from the prior, data from the model's own simulator, and the posterior by
``sample``'s sampler from an EM fit. The rank of the truth among the draws must then be uniform, for
the log-likelihood and for sums over states, which ignore labels. ArviZ's ECDF test judges each
statistic, at 1% for all of a model's together. The control counts every observation twice.

Ranks are uniform only among independent draws. So, as in their Algorithm 2, a chain is run again
for longer until each statistic has as many effective draws as are kept.

    python -m benchmarks.calibration [MODEL ...]
"""

import sys
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats

import seqzoo as sz
from seqzoo.inference.mcmc import Sampler
from seqzoo.models.parameters import Params

LEVEL, KEPT, LENGTHS = 0.01, 20, (400, 1200, 3600)


@dataclass(frozen=True)
class Problem:
    """A model, and data whose shape the simulated ones take."""

    model: Any
    template: Any
    priors: dict[str, Any] = field(default_factory=dict)


def problems() -> dict[str, Problem]:
    rng = np.random.default_rng(0)
    angles = sz.Angles(rng.uniform(-3, 3, (40, 2)), covariates={"speed": rng.normal(5, 2, 40)})
    symbols = rng.integers(3, size=(12, 6))
    # The default priors of this model are scaled to the data, which calibration does not allow.
    fixed = {f"mean_{t}": pm.Normal.dist(0, 1.5) for t in (0, 1)}
    fixed |= {f"covariance_{t}": {"scale": 1.0, "spread": 0.5} for t in (0, 1)}
    walks = sz.Sequences(rng.integers(6, size=(3, 12)), alphabet=range(6))
    return {
        "toroidal": Problem(sz.ToroidalHSMM(3, max_dwell=8), angles),
        "categorical": Problem(sz.CategoricalHMM(2), sz.Sequences(symbols)),
        "mixture": Problem(
            sz.HMMMixture([2, 2]), sz.Sequences(symbols, covariates={"age": rng.normal(size=12)})
        ),
        "blocks": Problem(
            sz.VariableBlockHMM([[0, 1], [2]], 2), sz.Points(rng.normal(size=(20, 3))), fixed
        ),
        "chain": Problem(sz.BlockMarkovChain(2), walks),
        "corrected_chain": Problem(sz.BlockMarkovChain(3, degree_corrected=True), walks),
    }


def statistics(model: Any, params: Params, data: Any) -> dict[str, float]:
    """Give functions of the parameters that are the same under every labelling."""
    values = {"log-likelihood": float(model.evaluate(params, data).terms.sum())}
    pooled: dict[str, float] = {}
    for name, value in params.items():
        family = name.rstrip("_01") if isinstance(model, sz.HMMMixture) else name
        if name == "assignment":
            values["pairs together"] = float((value == value[:, None]).sum())
            values["first two together"] = float(value[0] == value[1])
        elif name == "beta":
            values |= {f"beta {j}": entries for j, entries in enumerate(value.sum(axis=0))}
        else:
            entries = np.cos(value) if name == "mu" else value**2
            pooled[family] = pooled.get(family, 0.0) + float(entries.sum())
    return values | pooled


def twice(data: Any) -> Any:
    if not isinstance(data, sz.Angles):
        return data.with_weights(2 * data.weights)
    covariates = pd.concat([data.covariates.frame] * 2, ignore_index=True)
    series = np.repeat([0, 1], len(data))
    return sz.Angles(np.vstack([data.values] * 2), covariates=covariates, series=series)


def independent_draws(
    fit: sz.Fit, data: Any, problem: Problem, rng: np.random.Generator
) -> pd.DataFrame:
    # With so few steps a state is often unused, and trees of the default depth take minutes.
    limits = {"max_treedepth": 6} if isinstance(fit.model, sz.ToroidalHSMM) else {}
    for length in LENGTHS:
        result = Sampler(length, 300, 1, problem.priors, False, limits).run(fit, rng)
        draws = fit.model.layout(data).draws(result["posterior"].to_dataset(), 5 * KEPT)
        table = pd.DataFrame([statistics(fit.model, params, data) for params in draws])
        if not (array_stats.ess(table.to_numpy().T[:, None]) < KEPT).any():
            break
    return table[::5]


def ranks(problem: Problem, n: int, *, wrong: bool = False) -> pd.DataFrame:
    """Give each statistic's rank as a number in (0, 1), with ties broken at random."""
    model, rng, rows = problem.model, np.random.default_rng(1), []
    quick = {"n_starts": 3, "max_iter": 20, "tol": 0, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.SeqzooWarning)  # Data from a prior are often awkward.
        blank = sz.fit(model, problem.template, seed=rng, **quick)
        prior = sz.sample_prior(blank, n, seed=rng, priors=problem.priors)
        for truth in model.layout(blank.data).draws(prior["prior"].to_dataset()):
            data = model.replicate(truth, blank.data, rng)
            fit = sz.fit(model, data, seed=rng, **quick)
            fit = replace(fit, data=twice(data)) if wrong else fit
            sampled = independent_draws(fit, data, problem, rng)
            gaps = (sampled - pd.Series(statistics(model, truth, data))).round(10)
            ties = ((gaps == 0).sum() + 1) * rng.random(gaps.shape[1])
            rows.append(((gaps < 0).sum() + ties) / (len(gaps) + 1))
    return pd.DataFrame(rows)


def p_value(table: pd.DataFrame) -> tuple[float, str]:
    """Give the least p-value times the number of statistics, and the statistic that has it."""
    each = array_stats.uniformity_test(table.to_numpy().T)[0]
    return min(1.0, each.min() * len(each)), table.columns[each.argmin()]


def main(names: list[str]) -> None:
    for name, problem in problems().items():
        if name in names or not names:
            table = ranks(problem, 200)
            (p, worst), (control, _) = p_value(table), p_value(ranks(problem, 60, wrong=True))
            print(
                f"{name}: {table.shape[1]} statistics, p = {p:.2f} (least for {worst}), "
                f"{'passes' if p > LEVEL else 'FAILS'}; wrong likelihood p = {control:.1g}, "
                f"{'fails' if control < LEVEL else 'PASSES'}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
