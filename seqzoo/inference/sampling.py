"""``sample``: the posterior by MCMC, under the labels of an EM fit."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from seqzoo.arguments import Seed, generator, whole_number
from seqzoo.arrays import Floats
from seqzoo.cores import count_cores
from seqzoo.exceptions import warn
from seqzoo.inference.diagnostics import sampling_concerns
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Fit, membership_group, require_fit
from seqzoo.inference.tasks import Failure, Workers, stop_if_abandoned
from seqzoo.models.base import LabellingModel, Priors
from seqzoo.models.layout import Params

_DEFAULT_TUNE = 1000
_DRAWS_PER_TASK = 100
_MOST_TERMS = 100_000_000
# With any of these keywords, ``pm.sample`` has to use its own sampler.
_NOT_FOR_NUTPIE = {"step", "init", "trace", "callback"}


def sample(
    fit: Fit,
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int = 4,
    seed: Seed = None,
    priors: Priors = None,
    progress: bool = True,
    executor: Any = None,
    **sampler: Any,
) -> xr.DataTree:
    """Sample the posterior of ``fit.model.to_pymc(fit.data)``, starting from the estimate.

    Parameters
    ----------
    fit : Fit
    draws : int
        Draws kept from each chain.
    tune : int, optional
        Warm-up draws of each chain, 1,000 by default.
    chains : int
    seed : int or Generator, optional
    priors : mapping, optional
        Replaces default priors by name, as in ``{"kappa": pm.Beta.dist(5, 2)}``.
    progress : bool
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the relabelling. The chains run on this machine's cores.
    **sampler
        Keywords of ``pm.sample``, such as ``target_accept`` or ``nuts_sampler``.

    Returns
    -------
    DataTree
        With ``posterior``, ``sample_stats``, ``log_likelihood`` and ``observed_data``. Draws are
        under the fit's labels, with angles unwrapped around the estimate. ``membership`` holds
        ``probability``, which is ``fit.predict_proba()`` averaged over the posterior.

    Warns
    -----
    SeqzooWarning
        On divergences, R-hat above 1.01, an effective sample size under 100 per chain, or when
        EM found a different optimum of comparable likelihood.
    """
    require_fit(fit, "sample")
    draws, chains = whole_number("draws", draws), whole_number("chains", chains)
    tune = _DEFAULT_TUNE if tune is None else whole_number("tune", tune, minimum=0)
    workers, rng = Workers(executor, progress), generator(seed)
    import pymc as pm  # noqa: PLC0415 (slow to import)

    model = fit.model.to_pymc(fit.data, priors=priors)
    start = fit.model.interior(fit.arrays(), fit.data)
    defaults = {
        "initvals": {rv.name: start[rv.name] for rv in model.free_RVs},
        "random_seed": rng,
        "cores": min(chains, count_cores()),
        "progressbar": progress,
        "quiet": not sampler.get("progressbar", progress),
        "compute_convergence_checks": False,  # They are made after relabelling.
    }
    options = _without_jitter(defaults | _model_defaults(fit, model, sampler) | sampler)
    result = pm.sample(draws, tune=tune, chains=chains, model=model, **options)

    _relabel(result, fit, workers)
    for concern in sampling_concerns(fit, result):
        warn(concern)
    return result


def _model_defaults(fit: Fit, graph: Any, sampler: dict[str, Any]) -> dict[str, Any]:
    """Give the model's settings, less any that the user's would clash with."""
    if "step" in sampler:
        return {}
    own = sampler.get("nuts", {})
    defaults = fit.model.sampler_defaults(graph, fit.data)
    return {key: value for key, value in defaults.items() if key not in own}


def _without_jitter(options: dict[str, Any]) -> dict[str, Any]:
    """Start the chains exactly at ``initvals``: jitter of one unit can reach another optimum."""
    suits_nutpie = isinstance(options["initvals"], dict) and not _NOT_FOR_NUTPIE & options.keys()
    backend = options.get("nuts_sampler") or ("nutpie" if suits_nutpie else "pymc")
    options = options | {"nuts_sampler": backend}
    if backend == "nutpie":
        options["compile_kwargs"] = {"jitter_rvs": set()} | options.get("compile_kwargs", {})
    elif backend == "pymc":
        options.setdefault("init", "adapt_diag")
    return options


def _relabel(result: xr.DataTree, fit: Fit, workers: Workers) -> None:
    """Align the draws in place, and add the two groups that the same pass gives."""
    reference = Reference.at(fit.model, fit.arrays(), fit.data)
    posterior = result["posterior"].to_dataset()
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    arrays = {name: posterior[name].to_numpy() for name in reference.params}
    draws = reference.layout.draws(posterior)
    batches = [draws[i : i + _DRAWS_PER_TASK] for i in range(0, len(draws), _DRAWS_PER_TASK)]

    units = fit.model.units(fit.data)
    stride = 1 + len(units) * len(draws) // _MOST_TERMS
    if stride > 1:
        warn(
            f"To fit in memory, the log_likelihood group holds only every {stride}th {units.name}."
        )
    units = units[::stride]

    aligned: list[tuple[Params, Floats]] = []
    probabilities = np.zeros_like(reference.evaluation.main.probabilities)
    for outcome in workers.map(
        functools.partial(_align, reference, stride), batches, "Relabelling"
    ):
        if isinstance(outcome, Failure):
            raise RuntimeError(f"The draws could not be relabelled: {outcome.reason}")
        aligned += outcome[0]
        probabilities += outcome[1] / len(draws)
    if isinstance(fit.model, LabellingModel):
        result["membership"] = membership_group(fit.model.membership_table(probabilities, fit.data))

    for name, values in arrays.items():
        stacked = np.reshape([params[name] for params, _ in aligned], values.shape)
        posterior[name] = posterior[name].copy(data=stacked)
    result["posterior"] = posterior[[*arrays, *(n for n in posterior if n not in arrays)]]
    terms = np.reshape([terms for _, terms in aligned], (*shape, len(units)))
    result["log_likelihood"] = xr.Dataset(
        {fit.model.observed_name: (("chain", "draw", units.name), terms)},
        coords={"chain": posterior["chain"], "draw": posterior["draw"], units.name: units},
    )


def _align(
    reference: Reference, stride: int, draws: list[Params]
) -> tuple[list[tuple[Params, Floats]], Floats]:
    """Give each draw with its log-likelihood terms, and the sum of their memberships."""
    results, summed = [], np.zeros_like(reference.evaluation.main.probabilities)
    for params in draws:
        stop_if_abandoned()
        aligned = reference.align(params)
        results.append((aligned.params, aligned.terms[::stride].copy()))
        summed += aligned.probabilities
    return results, summed
