"""Autoregressive circular models on Ancona: chosen on the first half, and scored on the second.

The BIC chooses one or two lags and one to six states for the bivariate wrapped Cauchy. It then
compares that model with its semi-Markov form, and with a wrapped Cauchy or a von Mises for each
angle. A score is the mean log density of a step's two angles, given all earlier steps. Nothing is
fitted or chosen on the second half.
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

import seqzoo as sz
from benchmarks.measuring import data_file, hardware
from benchmarks.toroidal_ancona import MODEL as PAPER
from seqzoo import dynamics, emissions
from seqzoo.arrays import Floats

ANGLES = ["wind_dir_rad", "wave_dir_rad"]
# The scores of nearby steps are correlated, so their standard error comes from batch means.
BATCHES = 13


def as_angles(table: pd.DataFrame) -> sz.Angles:
    return sz.Angles(table[ANGLES], covariates=table[["wind_speed_m_s"]])


def held_out(fit: sz.Fit, whole: sz.Angles) -> Floats:
    """Score each step that follows the fitted ones."""
    predictor = fit.series_predictor("held_out", whole)
    return predictor.one_step_log_prob(fit.arrays())[len(fit.data) :]


def last_angle(whole: sz.Angles, n_fitted: int) -> Floats:
    """Score a wrapped Cauchy around each angle's last value, with its best concentration."""

    def log_density(changes: Floats, rho: float) -> Floats:
        return stats.wrapcauchy.logpdf(changes % (2 * np.pi), rho)

    def scores(changes: Floats) -> Floats:
        early, late = np.split(changes, [n_fitted - 1])
        best = optimize.minimize_scalar(lambda rho: -log_density(early, rho).sum(), bounds=(0, 1))
        return log_density(late, best.x)

    return np.sum([scores(changes) for changes in np.diff(whole.values, axis=0).T], axis=0)


def mean_and_error(scores: Floats) -> str:
    means = [batch.mean() for batch in np.array_split(scores, BATCHES)]
    return f"{scores.mean():.3f} ± {stats.sem(means):.3f}"


def is_degenerate(fit: sz.Fit) -> bool:
    return bool(fit.starts["spurious"].all())


def describe(fit: sz.Fit, whole: sz.Angles) -> dict[str, Any]:
    """Give a fit's row. Autocorrelations are those of the first half's residuals."""
    model: Any = fit.model
    residuals = sz.residuals(fit)
    row = {
        "family": type(model.emission).__name__,
        "lags": model.emission.lags,
        "dynamics": type(model.dynamics).__name__,
        "K": model.n_states,
        "bic": fit.bic,
        "score": held_out(fit, whole).mean(),
        "converged": fit.converged,
        "degenerate runs": f"{fit.starts['spurious'].sum()} of {len(fit.starts)}",
    }
    for name, column in zip(["wind", "wave"], ANGLES, strict=True):
        values = np.array([residuals[column].autocorr(lag) for lag in range(1, 11)])
        row |= {f"{name} r1": values[0], f"{name} largest r": values[np.abs(values).argmax()]}
    return row


def select(models: Iterable[sz.HMM], data: sz.Angles) -> sz.Selection:
    selection = sz.select(models, data, criterion="bic", seed=1, progress=False)
    for error in filter(None, selection.table["error"]):
        print(f"A candidate failed: {error}")
    return selection


def main() -> None:
    print(hardware())
    warnings.simplefilter("ignore", sz.SeqzooWarning)  # Each fit's concerns are printed below.
    table = pd.read_csv(data_file("ancona_buoy.csv"))
    whole, first = as_angles(table), as_angles(table[: len(table) // 2])
    repeats = (np.diff(first.values, axis=0) == 0).sum(axis=0)
    print(f"{len(first)} steps, of which {repeats} repeat the last wind and wave directions")

    sizes = select(
        [
            sz.HMM(k, emissions.BivariateWrappedCauchy(lags=lags), presample=2)
            for lags in (1, 2)
            for k in range(1, 7)
        ],
        first,
    )
    best: Any = sizes.best.model
    variants = select(
        [
            replace(best, dynamics=dynamics.SemiMarkov()),
            replace(best, emission=emissions.WrappedCauchy(lags=best.emission.lags)),
            replace(best, emission=emissions.VonMises(lags=best.emission.lags)),
        ],
        first,
    )
    chosen = min(sizes.best, variants.best, key=lambda fit: (is_degenerate(fit), fit.bic))

    fits = [fit for fit in (*sizes.fits, *variants.fits) if fit is not None]
    print(pd.DataFrame([describe(fit, whole) for fit in fits]).round(3).to_string())
    for fit in fits:
        for concern in fit.concerns:
            print(f"{fit.model}: {concern.split('. ')[0]}")
    scores, baseline = held_out(chosen, whole), last_angle(whole, len(first))
    paper = held_out(sz.fit(PAPER, first, seed=1, progress=False), whole)
    print(f"{chosen.model}\n{sz.summary(chosen)}")
    print(f"The chosen model: {mean_and_error(scores)}")
    print(f"The last angle: {mean_and_error(baseline)}")
    print(f"The gain over it: {mean_and_error(scores - baseline)}")
    print(f"The paper's model: {mean_and_error(paper)}")


if __name__ == "__main__":
    main()
