"""Replicates of each step with that step left out, in the groups that ``az.loo_pit`` reads."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from seqzoo.arguments import generator
from seqzoo.arrays import Bools, Floats
from seqzoo.data.plain_labels import plain_name
from seqzoo.exceptions import warn
from seqzoo.inference.analysis.loo import Pointwise, break_ties
from seqzoo.inference.coords import axis_coords, for_arviz
from seqzoo.inference.draws import Draws, draws_group
from seqzoo.inference.results import Fit
from seqzoo.inference.tasks import Workers
from seqzoo.memory import require_memory
from seqzoo.models.parameters import Params

# ArviZ fits the Pareto tail to a fifth of the draws, and needs five.
_MIN_DRAWS = 25
# The test of ``az.plot_loo_pit`` can detect the error of PITs from too few draws. On exact
# replicates its 1% level rejected 1 of 60 data sets at five cases per draw, 3 of 29 at ten, and
# 8 of 8 at fifty.
_CASES_PER_DRAW = 5
# The work grows with the square of the number of cases, so only ``n`` raises the draws past this.
_MAX_DRAWS_UNASKED = 1000


def leave_one_out_groups(
    fit: Fit, result: Any, *, n: int, scale: str, rng: np.random.Generator, workers: Workers
) -> xr.DataTree:
    """Give some of a posterior's draws, and under each a replicate and a term for every value.

    The distribution of a step given the others is the mean of that under each draw, weighted by
    the inverse of the step's term. So the replicates and the terms must be given the same data,
    which the replicates of whole data sets are not.
    """
    if not isinstance(result, xr.DataTree) or "posterior" not in result.children:
        raise ValueError(
            "leave_one_out=True needs the result of seqzoo.sample(fit) as draws. For each value's "
            "place in its forecast under the estimate, use seqzoo.residuals(fit)."
        )
    pointwise = _choose_cases(fit, max_cases=_CASES_PER_DRAW * max(n, _MAX_DRAWS_UNASKED))
    posterior = _choose_draws(draws_group(fit, result), n, pointwise)
    table = pointwise.predictor.case_values().iloc[pointwise.chosen]
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(table)
    require_memory(32 * math.prod(shape) * len(table.columns), "The replicates", "Lower n.")

    draws = Draws("posterior", fit.model.layout(fit.data).draws(posterior))
    outcomes = draws.map(functools.partial(_hold_out, pointwise), rng, workers, "Drawing")
    terms = break_ties(np.reshape([terms for terms, _ in outcomes], shape))
    replicates = np.reshape([values for _, values in outcomes], (*shape, -1))

    names = _variable_names(fit.model.observed_name, table.columns)
    is_seen = table.notna().to_numpy()
    dims = _case_dims(pointwise.unit, names, is_seen)
    observed, drawn, log_likelihood = {}, {}, {}
    coords: dict[str, Any] = {}
    for j, (name, dim) in enumerate(zip(names, dims, strict=True)):
        rows = is_seen[:, j]
        values = table.iloc[rows, j].to_numpy()
        redrawn = replicates[:, :, rows, j].astype(values.dtype)
        attrs = pointwise.predictor.column_attrs(j)
        if scale == "normal":
            values, redrawn = _normal_scores(values, redrawn, rng)
            attrs = {}
        observed[name] = dim, values, attrs
        drawn[name] = ("chain", "draw", dim), redrawn, attrs
        log_likelihood[name] = ("chain", "draw", dim), terms[:, :, rows]
        if dim not in coords:
            coords |= axis_coords(dim, table.index[rows], taken=[*names, *dims, *coords])
    with_draws = {"chain": posterior["chain"], "draw": posterior["draw"]} | coords
    groups = {
        "posterior": posterior,
        "posterior_predictive": xr.Dataset(drawn, with_draws),
        "log_likelihood": xr.Dataset(log_likelihood, with_draws),
        "observed_data": xr.Dataset(observed, coords),
    }
    return for_arviz(xr.DataTree.from_dict(groups))


def _choose_cases(fit: Fit, max_cases: int) -> Pointwise:
    every = Pointwise.plan(fit, fit.predictor().smallest_unit, 1)
    if len(every.chosen) <= max_cases:
        return every
    warn(
        f"The result holds {max_cases:,} of the {every.n_cases:,} {every.unit}s, chosen at random. "
        f"A larger n keeps {_CASES_PER_DRAW} for each draw."
    )
    kept = np.sort(generator(0).choice(len(every.chosen), max_cases, replace=False))
    return replace(every, chosen=every.chosen[kept], weights=every.weights[kept])


def _choose_draws(posterior: xr.Dataset, n: int, pointwise: Pointwise) -> xr.Dataset:
    """Keep at least ``n``, and enough for the cases, evenly spaced in every chain."""
    n_chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
    if n_chains * length < _MIN_DRAWS:
        raise ValueError(
            f"leave_one_out=True needs a posterior of at least {_MIN_DRAWS} draws, not "
            f"{n_chains * length}. Sample for longer."
        )
    n_needed = math.ceil(len(pointwise.chosen) / _CASES_PER_DRAW)
    if n_chains * length < n_needed:
        warn(
            f"With {n_chains * length:,} draws for {len(pointwise.chosen):,} {pointwise.unit}s, "
            f"az.plot_loo_pit may reject a true model. Sample at least {n_needed:,} draws."
        )
    n_kept = min(length, math.ceil(max(n, n_needed, _MIN_DRAWS) / n_chains))
    return posterior.isel(draw=np.arange(n_kept) * length // n_kept)


def _hold_out(
    pointwise: Pointwise, params: Params, rng: np.random.Generator
) -> tuple[Floats, np.ndarray]:
    log_density, replicates = pointwise.predictor.hold_out(params, pointwise.chosen, rng)
    return pointwise.weights * log_density, replicates


def _normal_scores(
    observed: np.ndarray, replicates: np.ndarray, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Rank each case's value among its replicates, with ties in random order, on a normal scale.

    A PIT depends only on that order. But ``az.plot_loo_pit`` fits Pareto tails to the replicates,
    and so rejects true models of symbols, counts, angles, or values with a mass at zero.
    """
    pooled = np.vstack([observed, replicates.reshape(-1, len(observed))]).T
    order = np.lexsort((rng.random(pooled.shape), pooled))
    quantiles = (np.arange(pooled.shape[1]) + rng.random(pooled.shape)) / pooled.shape[1]
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, special.ndtri(quantiles), axis=1)
    return scores[:, 0].copy(), scores[:, 1:].T.reshape(replicates.shape)


def _variable_names(observed_name: str, columns: pd.Index) -> list[str]:
    if len(columns) == 1:
        return [observed_name]
    names: list[str] = []
    for column in columns:
        names.append(plain_name(f"{observed_name}_{column}", taken=names))
    return names


def _case_dims(unit: str, names: list[str], is_seen: Bools) -> list[str]:
    """Give a column with gaps an axis to itself, since ArviZ gives a NaN a PIT of zero."""
    return [
        unit if rows.all() else plain_name(f"{name}_{unit}", taken=names)
        for name, rows in zip(names, is_seen.T, strict=True)
    ]
