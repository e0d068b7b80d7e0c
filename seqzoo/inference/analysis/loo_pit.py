"""Replicates of each step with that step left out, in the groups that ``az.loo_pit`` reads."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arrays import Bools, Floats
from seqzoo.data.plain_labels import plain_name
from seqzoo.inference.analysis.loo import Pointwise, break_ties
from seqzoo.inference.coords import axis_coords, for_arviz
from seqzoo.inference.draws import Draws, draws_group
from seqzoo.inference.results import Fit
from seqzoo.inference.tasks import Workers
from seqzoo.memory import require_memory
from seqzoo.models.parameters import Params

# ArviZ fits the Pareto tail to a fifth of the draws, and needs five.
_MIN_DRAWS = 25


def leave_one_out_groups(
    fit: Fit, result: Any, n: int, rng: np.random.Generator, workers: Workers
) -> xr.DataTree:
    """Give about ``n`` of a posterior's draws, and under each a replicate and a term per value.

    The distribution of a step given the others is the mean of that under each draw, weighted by
    the inverse of the step's term. So the replicates and the terms must be given the same data,
    which the replicates of whole data sets are not.
    """
    posterior = _thinned(fit, result, n)
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    pointwise = Pointwise.plan(fit, fit.predictor().smallest_unit, n_draws)
    predictor = pointwise.predictor
    table = predictor.case_values().iloc[pointwise.chosen]
    require_memory(32 * n_draws * table.size, f"{n_draws} replicates", "Lower n.")

    draws = Draws("posterior", fit.model.layout(fit.data).draws(posterior))
    outcomes = draws.map(functools.partial(_hold_out, pointwise), rng, workers, "Drawing")
    shape = posterior.sizes["chain"], posterior.sizes["draw"], len(table)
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
        observed[name] = dim, values, predictor.column_attrs(j)
        by_draw = "chain", "draw", dim
        drawn[name] = by_draw, replicates[:, :, rows, j].astype(values.dtype)
        log_likelihood[name] = by_draw, terms[:, :, rows]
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


def _thinned(fit: Fit, result: Any, n: int) -> xr.Dataset:
    """Keep equally many evenly spaced draws of each chain."""
    if not isinstance(result, xr.DataTree) or "posterior" not in result.children:
        raise ValueError(
            "leave_one_out=True needs the result of seqzoo.sample(fit) as draws. For each value's "
            "place in its forecast under the estimate, use seqzoo.residuals(fit)."
        )
    posterior = draws_group(fit, result)
    n_chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
    n_kept = min(length, math.ceil(n / n_chains))
    if n_chains * n_kept < _MIN_DRAWS:
        raise ValueError(
            f"leave_one_out=True needs at least {_MIN_DRAWS} draws, not {n_chains * n_kept}. "
            "Raise n, or sample for longer."
        )
    return posterior.isel(draw=np.arange(n_kept) * length // n_kept)


def _hold_out(
    pointwise: Pointwise, params: Params, rng: np.random.Generator
) -> tuple[Floats, np.ndarray]:
    log_density, replicates = pointwise.predictor.hold_out(params, pointwise.chosen, rng)
    return pointwise.weights * log_density, replicates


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
