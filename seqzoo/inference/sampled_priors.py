"""The priors of a posterior: its ``log_prior`` group, and the way back from it to the priors."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from seqzoo.arguments import listed
from seqzoo.exceptions import warn
from seqzoo.inference.analysis.loo import break_ties
from seqzoo.models.base import Priors
from seqzoo.settings import holding, pytensor_lock

# A distribution cannot be saved with the draws, so the latest are kept here, by their densities.
_MOST_KEPT = 256
_kept: dict[str, Priors] = {}


@holding(pytensor_lock)
def log_prior_group(graph: Any, posterior: xr.Dataset, priors: Priors) -> xr.Dataset:
    """Give each free parameter's log prior at each draw, which must not be relabelled yet."""
    from seqzoo.models.pymc.chart import LogPrior  # noqa: PLC0415 (slow to import)

    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    arrays = {rv.name: posterior[rv.name].to_numpy() for rv in graph.free_RVs}
    terms = LogPrior(graph)({name: a.reshape(-1, *a.shape[2:]) for name, a in arrays.items()})
    # ArviZ cannot power-scale by a term that is constant, as that of a flat Dirichlet is.
    spread = {name: break_ties(each.reshape(*shape, 1).copy()) for name, each in terms.items()}
    group = xr.Dataset(
        {name: (("chain", "draw"), values[..., 0]) for name, values in spread.items()},
        coords={"chain": posterior["chain"], "draw": posterior["draw"]},
        attrs={"replaced": _names(priors)},
    )
    if priors:
        group.attrs["key"] = hashlib.sha256(np.array(list(terms.values()))).hexdigest()[:16]
        _kept[group.attrs["key"]] = dict(priors)
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return group


def priors_of(result: xr.DataTree, given: Priors) -> Priors:
    """Give the priors under which a posterior was sampled, or ask for them."""
    if "log_prior" not in result.children:
        if given is None:
            warn(
                "This posterior does not record its priors, so the defaults are assumed. If it "
                "had others, pass them as priors=."
            )
        return given
    attrs = result["log_prior"].attrs
    priors = _kept.get(attrs.get("key", "")) if given is None else given
    if _names(priors) != attrs.get("replaced", _names(priors)):
        replaced = attrs["replaced"].split("\n")
        which = f"its own priors for {listed(replaced)}" if any(replaced) else "the default priors"
        raise ValueError(
            f"The posterior was sampled with {which}. Pass the same priors= as to seqzoo.sample."
        )
    return priors


def _names(priors: Priors) -> str:
    return "\n".join(sorted(priors or ()))
