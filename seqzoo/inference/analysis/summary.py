"""``summary`` and ``derived``: EM, bootstrap and posterior estimates in one table."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import generator, interval_quantiles
from seqzoo.arrays import Floats
from seqzoo.inference.diagnostics import convergence, scalar_draws
from seqzoo.inference.draws import Draws, draws_group
from seqzoo.inference.results import Fit, require_fit
from seqzoo.inference.tasks import Workers
from seqzoo.models.parameters import Layout, Params
from seqzoo.models.predictive import Predictor, layout_of


def summary(
    fit: Fit,
    *,
    bootstrap: xr.DataTree | None = None,
    posterior: xr.DataTree | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Put the estimates side by side, a row per scalar, named as in ``mu[0, wind]``.

    Parameters
    ----------
    fit : Fit
        Gives the column ``em``.
    bootstrap : DataTree, optional
        Adds ``bootstrap_sd``, ``bootstrap_lower`` and ``bootstrap_upper``.
    posterior : DataTree, optional
        Adds ``posterior_mean``, ``posterior_sd``, ``posterior_lower``, ``posterior_upper``,
        ``r_hat`` and ``ess_bulk``. The last two are NaN for an entry that the model fixes.
    ci_prob : float
        The probability of the intervals, which have equal tails. An angle's interval surrounds
        its estimate, so it may reach beyond pi.
    """
    require_fit(fit, "summary")
    levels = interval_quantiles(ci_prob)
    layout = fit.model.layout(fit.data)
    results = _given_results(bootstrap, posterior)
    groups = {name: draws_group(fit, result, name) for name, result in results.items()}
    return _side_by_side(layout, fit.arrays(), groups, levels).rename_axis("parameter")


def derived(
    fit: Fit,
    *,
    bootstrap: xr.DataTree | None = None,
    posterior: xr.DataTree | None = None,
    ci_prob: float = 0.95,
    progress: bool = True,
    executor: Any = None,
) -> pd.DataFrame:
    """Give the quantities that follow from the parameters, with the columns of ``summary``.

    ===================================  =======================================================
    ``mean_dwell``                       The mean length of a spell, under the covariates as
                                         they ran. It is infinite if a state is never left.
    ``stationary``                       The long-run share of time in each state
    ``hazard_ratio``                     The factor on a new spell's rate of ending, per step of
                                         dwell time or unit of a covariate
    ``cluster_share``, ``cluster_size``  The expected share and number of sequences or rows in
                                         each cluster; or its number of symbols
    ``state_share_t``                    The probability of each state of block ``t``
    ===================================  =======================================================
    """
    require_fit(fit, "derived")
    levels = interval_quantiles(ci_prob)
    predictor = fit.predictor()
    workers = Workers(executor, progress)
    parameter_layout = fit.model.layout(fit.data)
    layout = layout_of(predictor.derived(fit.arrays()))
    task = functools.partial(_derived_values, predictor)
    groups = {}
    for name, result in _given_results(bootstrap, posterior).items():
        group = draws_group(fit, result, name)
        parameter_draws = Draws(name, parameter_layout.draws(group))
        derived_draws = parameter_draws.map(task, generator(0), workers, "Deriving")
        arrays = {key: [values[key] for values in derived_draws] for key in layout.dims}
        groups[name] = layout.group(arrays, group.sizes["chain"])
    estimate = _derived_values(predictor, fit.arrays())
    return _side_by_side(layout, estimate, groups, levels).rename_axis("quantity")


def _given_results(
    bootstrap: xr.DataTree | None, posterior: xr.DataTree | None
) -> dict[str, xr.DataTree]:
    results = {"bootstrap": bootstrap, "posterior": posterior}
    return {name: result for name, result in results.items() if result is not None}


def _derived_values(predictor: Predictor[Any, Any], params: Params, _rng: object = None) -> Params:
    return {name: quantity.values for name, quantity in predictor.derived(params).items()}


def _side_by_side(
    layout: Layout, estimate: Params, groups: Mapping[str, xr.Dataset], levels: Floats
) -> pd.DataFrame:
    table = layout.scalars(estimate).to_frame("em")
    for name, group in groups.items():
        draws = scalar_draws(layout, group).reshape(-1, len(table))
        with np.errstate(invalid="ignore", over="ignore"):
            if name == "posterior":
                table["posterior_mean"] = draws.mean(axis=0)
            table[f"{name}_sd"] = pd.DataFrame(draws, columns=table.index).std()
            ends = np.quantile(draws, levels, axis=0)
        # Interpolating next to an infinite draw gives NaN.
        ends = np.where(np.isnan(ends), np.quantile(draws, levels, axis=0, method="higher"), ends)
        table[f"{name}_lower"], table[f"{name}_upper"] = ends
        if name == "posterior":
            table[["r_hat", "ess_bulk"]] = convergence(layout, group).to_numpy()
    return table
