"""``summary``: EM, bootstrap and posterior estimates in one table."""

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import listed, probability
from seqzoo.inference.diagnostics import convergence, scalar_draws
from seqzoo.inference.results import Fit, require_fit
from seqzoo.models.layout import Layout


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
    tails = (1 + np.array([-1, 1]) * probability("ci_prob", ci_prob)) / 2
    layout, estimate = fit.model.layout(fit.data), fit.arrays()
    names = pd.Index([label for name in layout.continuous for label in layout.scalar_names(name)])
    table = pd.DataFrame(
        {"em": np.concatenate([estimate[name].ravel() for name in layout.continuous])}
    )
    table.index = names.rename("parameter")

    for name, result in [("bootstrap", bootstrap), ("posterior", posterior)]:
        if result is None:
            continue
        group = draws_group(layout, result, name)
        draws = pd.DataFrame(scalar_draws(layout, group).reshape(-1, len(names)), columns=names)
        if name == "posterior":
            table["posterior_mean"] = draws.mean()
        table[f"{name}_sd"] = draws.std()
        table[f"{name}_lower"], table[f"{name}_upper"] = draws.quantile(tails).to_numpy()
        if name == "posterior":
            table[["r_hat", "ess_bulk"]] = convergence(layout, group)
    return table


def draws_group(layout: Layout, result: xr.DataTree, name: str | None = None) -> xr.Dataset:
    """Give the ``bootstrap`` or ``posterior`` group of a result, if it goes with the layout."""
    name = name or ("bootstrap" if "bootstrap" in getattr(result, "children", ()) else "posterior")
    maker = "seqzoo.bootstrap(fit)" if name == "bootstrap" else "seqzoo.sample(fit)"
    if not isinstance(result, xr.DataTree) or name not in result.children:
        raise ValueError(f"{name}= takes the result of {maker}, which has a {name!r} group.")
    group = result[name].to_dataset()
    unlike = [parameter for parameter in layout.dims if parameter not in group] or [
        dim
        for dim, labels in layout.coords.items()
        if list(group.indexes.get(dim, [])) != list(labels)
    ]
    if unlike:
        raise ValueError(
            f"{name}= comes from another model or data set: it differs in {listed(unlike)}. "
            f"Pass the result of {maker} for this fit."
        )
    return group
