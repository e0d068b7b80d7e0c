"""The ``optima`` group of a posterior: each optimum's mass, and how well it was sampled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arrays import Ints
from seqzoo.inference.results import Fit

# The error of a share of one half among 100 independent draws, the fewest that a chain should give.
_LARGE_ERROR = 0.05


class OptimumRow(NamedTuple):
    """One basin of the posterior, which holds ``n_maxima`` of EM's optima.

    The likelihood and the disagreement are those of the first of them. R-hat and the ESS are the
    worst over the parameters, in the chains that started there.
    """

    mass: float
    mass_se: float
    log_likelihood: float
    disagreement: float
    n_maxima: int
    n_draws: int
    r_hat: float
    ess_bulk: float
    n_divergent: int


def only_row(fit: Fit, result: xr.DataTree, convergence: pd.DataFrame) -> OptimumRow:
    """Describe chains that all started at the estimate."""
    sizes = result["posterior"].sizes
    return OptimumRow(
        mass=1.0,
        mass_se=0.0,
        log_likelihood=fit.log_likelihood,
        disagreement=0.0,
        n_maxima=1,
        n_draws=sizes["chain"] * sizes["draw"],
        r_hat=convergence["r_hat"].max(),
        ess_bulk=convergence["ess_bulk"].min(),
        n_divergent=int(divergences(result).sum()),
    )


def divergences(result: xr.DataTree) -> np.ndarray:
    """Mark the divergent draws, chain after chain."""
    if "sample_stats" in result.children and "diverging" in result["sample_stats"]:
        return np.ravel(result["sample_stats"]["diverging"])
    return np.zeros(result["posterior"].sizes["chain"] * result["posterior"].sizes["draw"], bool)


def add_optima(result: xr.DataTree, rows: Sequence[OptimumRow], *, is_complete: bool) -> None:
    """Add the group. It is complete if no optimum that EM found was left out."""
    group = xr.Dataset.from_dataframe(pd.DataFrame(rows).rename_axis("optimum"))
    result["optima"] = group.assign_attrs(complete=int(is_complete))
    if "sample_stats" in result.children and "optimum" not in result["sample_stats"]:
        label_draws(result, np.zeros(rows[0].n_draws, np.int64))


def label_draws(result: xr.DataTree, labels: Ints) -> None:
    """Record the optimum of each draw, given chain after chain."""
    by_chain = labels.reshape(result["posterior"].sizes["chain"], -1)
    result["sample_stats"]["optimum"] = xr.DataArray(by_chain, dims=("chain", "draw"))


def is_complete(result: xr.DataTree | None) -> bool:
    """Tell whether a posterior has weighed every optimum that EM found."""
    if result is None or "optima" not in result.children:
        return False
    return bool(result["optima"].attrs.get("complete", False))


def mass_concerns(result: xr.DataTree) -> list[str]:
    """Say if the optima's masses are too uncertain to use."""
    if "optima" not in result.children or result["optima"]["mass_se"].max() <= _LARGE_ERROR:
        return []
    optima = result["optima"].to_dataset()
    worst = optima.isel(optimum=int(optima["mass_se"].argmax("optimum")))
    return [
        f"The posterior has several optima, and their masses are uncertain: that of optimum "
        f"{int(worst['optimum'])} is {float(worst['mass']):.2f}, with an error of "
        f"{float(worst['mass_se']):.2f}. Take more draws, or use a smaller model."
    ]
