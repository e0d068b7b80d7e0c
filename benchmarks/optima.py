"""Posteriors with several optima, and the evidence, against exact values.

python -m benchmarks.optima [groups] [exact] [evidence] [sizes] [calibration] [-n N]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import seqzoo as sz
from benchmarks import calibration
from benchmarks.measuring import FIRST_SEED
from tests import shared, two_optima

QUIET: dict[str, Any] = {"progress": False}


def groups(n: int) -> None:
    """Sample a small group that may join either of two clusters."""
    errors = []
    for seed in range(FIRST_SEED, FIRST_SEED + n):
        rows, exact = shared.misleading().undecided_group(seed)
        fit = sz.fit(sz.HMMMixture([1, 1]), rows, seed=seed, **QUIET)
        case = two_optima.Case(fit.model, rows, 188, exact, np.nan)
        found = two_optima.share_together(case, fit, sz.sample(fit, seed=seed, **QUIET), 4000)
        errors.append(abs(found - exact))
    print(f"groups: {np.sum(np.less(errors, 0.06))} of {n} within 0.06; worst {max(errors):.3f}")


def exact(n: int) -> None:
    """Do the same for a series and for HMM-VB, with the evidence too."""
    for name in ("series", "blocks"):
        rows = []
        for seed in range(FIRST_SEED, FIRST_SEED + max(1, n // 4)):
            case = getattr(two_optima, name)(seed)
            fit = sz.fit(case.model, case.data, seed=seed, **QUIET)
            posterior = sz.sample(fit, seed=seed, **QUIET)
            found = sz.evidence(fit, posterior, **QUIET)
            share = two_optima.share_together(case, fit, posterior, 4000)
            rows.append((case.together, share, found.log_evidence - case.log_evidence, found.se))
        table = pd.DataFrame(rows, columns=["exact", "sampled", "evidence's error", "stated"])
        print(f"{name}:\n{table.round(3)}", flush=True)


def evidence(n: int) -> None:
    """Weigh short sequences, whose evidence is a sum over all paths."""
    for n_states in (1, 2, 3):
        errors, stated = [], []
        for seed in range(FIRST_SEED, FIRST_SEED + max(1, n // 2)):
            rng = np.random.default_rng(seed)
            sequence = rng.permutation([0, 1, 2, *rng.integers(3, size=2)]).repeat(2)
            fit = sz.fit(sz.CategoricalHMM(n_states), [sequence], seed=seed, **QUIET)
            found = sz.evidence(fit, sz.sample(fit, seed=seed, **QUIET), seed=seed, **QUIET)
            errors.append(
                found.log_evidence - shared.misleading().exact_evidence(sequence, n_states, 3)
            )
            stated.append(found.se)
        scores = np.divide(errors, stated)
        print(
            f"{n_states} states: worst error {np.abs(errors).max():.3f} in {len(errors)}; "
            f"errors are {np.sqrt(np.mean(scores**2)):.2f} of the stated ones, by root mean square",
            flush=True,
        )


def random_series(rng: np.random.Generator) -> tuple[int, Any, Any]:
    """One to three sticky states of counts or of levels, some two to four sds apart."""
    k = int(rng.choice([1, 2, 2, 3, 3]))
    levels = np.cumsum(rng.uniform(2, 4, k))
    stay = rng.uniform(0.75, 0.97, (k, 1))
    onward = rng.dirichlet(np.full(k, 2.0), k)
    truth = {"initial": np.full(k, 1 / k), "transition": stay * np.eye(k) + (1 - stay) * onward}
    family: Any = sz.emissions.Normal()
    if rng.random() < 0.5:
        family, truth["rate"] = sz.emissions.Poisson(), (0.5 + levels / 2) ** 2
    else:
        truth |= {"mean": levels, "sd": rng.lognormal(0, 0.25, k)}
    return k, family, sz.HMM(k, family).simulate(truth, int(rng.integers(250, 600)), seed=rng)


def sizes(n: int) -> None:
    """Choose the number of states, from one to four."""
    n_right = 0
    for seed in range(FIRST_SEED, FIRST_SEED + n):
        k, family, data = random_series(np.random.default_rng(seed))
        models = [sz.HMM(size, family) for size in (1, 2, 3, 4)]
        table = sz.select(models, data, criterion="evidence", draws=250, seed=seed, **QUIET).table
        n_right += table["probability"][k - 1] > 0.5
        shown = table[["probability", "log_evidence_se"]].to_numpy().T.round(2).tolist()
        print(f"  {k} of {family}: probabilities and errors {shown}", flush=True)
    print(f"sizes: over half of the mass is on the true number of states in {n_right} of {n}")


def calibrate(n: int) -> None:
    """Calibrate a mixture of one state and two, where either cluster might have the two.

    Parameters come from the default priors. Each posterior is thinned to 100 draws.
    """
    model, rng = sz.HMMMixture([1, 2]), np.random.default_rng(FIRST_SEED)
    blank = sz.fit(model, rng.integers(4, size=(50, 16)), seed=rng, n_starts=1, **QUIET)
    layout = model.layout(blank.data)
    ranks: dict[str, list[Any]] = {"all": [], "best": []}
    n_apart, sizes = 0, []

    def statistics(params: Any, data: Any) -> dict[str, float]:
        named = {"weight": params["weights"][0], "first symbol": params["emission_0"][0, 0]}
        return named | calibration.statistics(model, params, data)

    for truth in layout.draws(sz.sample_prior(blank, 5 * n, seed=rng)["prior"].to_dataset()):
        data = model.replicate(truth, blank.data, rng)
        fit = sz.fit(model, data, seed=rng, **QUIET)
        for optima, rows in ranks.items():
            result = sz.sample(fit, 400, tune=300, chains=2, optima=optima, seed=rng, **QUIET)
            draws = layout.draws(result["posterior"].to_dataset(), 100)
            table = pd.DataFrame([statistics(params, data) for params in draws])
            below = (table < pd.Series(statistics(truth, data))).sum()
            rows.append((below + rng.random(len(below))) / (len(table) + 1))
            if optima == "all":
                n_apart += result["optima"]["mass"].max().item() < 0.95
                sizes.append(np.median(array_stats.ess(table.to_numpy().T[:, None])))
    print(
        f"calibration: {n_apart} of {5 * n} posteriors have over 5% of their mass in other optima"
    )
    print(f"  the 100 draws are as good as {np.median(sizes):.0f} independent ones, by the median")
    for optima, rows in ranks.items():
        p, worst = calibration.p_value(pd.DataFrame(rows))
        print(f'  optima="{optima}": p = {p:.2g}, least for {worst}', flush=True)


PARTS = {
    "groups": groups,
    "exact": exact,
    "evidence": evidence,
    "sizes": sizes,
    "calibration": calibrate,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Several optima, and the evidence.")
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument("-n", type=int, default=20, help="Scales the number of data sets.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    for part in options.parts or PARTS:
        PARTS[part](options.n)
