"""How often the default fit of ``HMM`` finds the best optimum, over random designs.

A design has a family, two to five states of unequal sizes and dwell times, and 300 to 2,000 steps.
The best optimum is the highest regular one among EM from the truth and two default fits.

    python -m benchmarks.hmm_search [N_DESIGNS]
"""

import sys
import warnings
from typing import Any

import numpy as np

import seqzoo as sz
from benchmarks.measuring import FIRST_SEED
from seqzoo import emissions

# A fit within this much log-likelihood of the best counts as having found it.
FOUND = 0.1


def emitting(n: int, rng: np.random.Generator) -> tuple[emissions.Emission, dict[str, Any]]:
    """Draw a family, and the parameters of its states."""
    levels, sizes = rng.normal(0, 2.5, n), rng.lognormal(0, 0.6, n)
    angles, slopes = rng.uniform(-np.pi, np.pi, n), rng.uniform(-0.8, 0.9, n)
    options = [
        (emissions.Normal(), {"mean": levels, "sd": sizes}),
        (emissions.Normal(), {"mean": 0 * levels, "sd": sizes**2}),
        (emissions.Normal(lags=1), {"mean_coef": np.c_[levels / 3, slopes], "sd": sizes}),
        (emissions.StudentT(shared="df"), {"location": levels, "scale": sizes, "df": 3}),
        (emissions.Gamma(), {"mean": np.exp(levels / 2), "sd": np.exp(levels / 2) * sizes / 2}),
        (emissions.Weibull(), {"scale": np.exp(levels / 2), "shape": 2 * sizes}),
        (emissions.Poisson(), {"rate": np.exp(1.5 + levels / 2)}),
        (emissions.VonMises(), {"mean": angles, "kappa": 4 * sizes}),
        (emissions.Categorical(), {"probability": rng.dirichlet(np.full(6, 0.4), n)}),
    ]
    return options[rng.integers(len(options))]


def shortfalls(seed: int) -> tuple[sz.HMM, np.ndarray]:
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    family, truth = emitting(n, rng)
    leaving = np.exp(rng.uniform(np.log(0.02), np.log(0.5), (n, 1)))
    onward = rng.dirichlet(np.ones(n), n) * (1 - np.eye(n))
    truth["transition"] = np.eye(n) * (1 - leaving) + leaving * onward / onward.sum(
        1, keepdims=True
    )
    truth["initial"] = np.full(n, 1 / n)
    model = sz.HMM(n, family)
    data = model.simulate(truth, int(rng.integers(300, 2000)), seed=rng)
    fits = [sz.fit(model, data, seed=s, progress=False) for s in (1, 2)]
    found = np.array([fit.log_likelihood for fit in fits])
    informed = sz.fit(model, data, init=truth, progress=False)
    best = max(
        found.max(), -np.inf if informed.starts["spurious"].all() else informed.log_likelihood
    )
    return model, best - found


def main(n_designs: int) -> None:
    warnings.simplefilter("ignore", sz.SeqzooWarning)
    gaps = []
    for seed in range(FIRST_SEED, FIRST_SEED + n_designs):
        model, short = shortfalls(seed)
        gaps += list(short)
        if short.max() > FOUND:
            print(f"seed {seed}, {model}: short by {short.round(2)}", flush=True)
    counts = [int((np.array(gaps) <= limit).sum()) for limit in (FOUND, 2.0)]
    print(f"Of {len(gaps)} fits, {counts[0]} found the best optimum and {counts[1]} came within 2.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
