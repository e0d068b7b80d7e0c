"""``sample`` and ``sample_prior``: draws from a fit's PyMC model, under the fit's labels."""

import contextlib
import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from seqzoo.arguments import Seed, generator, resolve_seed, whole_number
from seqzoo.arrays import Floats
from seqzoo.cores import count_cores
from seqzoo.exceptions import warn
from seqzoo.inference.analysis.loo import Pointwise
from seqzoo.inference.coords import membership_group, seed_attrs
from seqzoo.inference.diagnostics import sampling_concerns
from seqzoo.inference.draws import Draws, origin_attrs
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Fit, require_fit
from seqzoo.inference.tasks import Workers
from seqzoo.memory import require_memory
from seqzoo.models.base import LatentLabelModel, Priors
from seqzoo.models.parameters import Layout, Params

_DEFAULT_TUNE = 1000
_PRIOR_DRAWS = 200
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
    unit: str | None = None,
    progress: bool = True,
    executor: Any = None,
    **sampler: Any,
) -> xr.DataTree:
    """Sample the posterior of ``fit.model.to_pymc(fit.data)``, starting from the estimate.

    Survey weights are first scaled to sum to their effective sample size.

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
    unit : str, optional
        What ``az.loo`` leaves out, as in ``seqzoo.log_likelihood``.
    progress : bool
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the relabelling. The chains run on this machine's cores.
    **sampler
        Keywords of ``pm.sample``, such as ``target_accept`` or ``nuts_sampler``.

    Returns
    -------
    DataTree
        With ``posterior``, ``sample_stats``, ``log_likelihood``, ``observed_data`` and a few
        draws of the ``prior``. Draws are under the fit's labels, with angles unwrapped around the
        estimate. ``membership`` holds ``fit.predict_proba()`` averaged over the posterior.

    Warns
    -----
    SeqzooWarning
        On divergences, R-hat above 1.01, an effective sample size under 100 per chain, or when
        EM found a different optimum of comparable likelihood.
    """
    require_fit(fit, "sample")
    settings = Sampler.read(
        draws=draws, tune=tune, chains=chains, priors=priors, progress=progress, keywords=sampler
    )
    seed = resolve_seed(seed)
    workers = Workers(executor, progress)
    rng = generator(seed)
    pointwise = Pointwise.plan(fit, unit, settings.draws * settings.chains)
    sampled = with_effective_weights(fit)
    graph = fit.model.to_pymc(sampled.data, priors=priors)
    result = settings.run(sampled, rng, graph)
    postprocess_draws(result, fit, workers, pointwise)
    result["posterior"].attrs.update(seed_attrs(seed) | origin_attrs(fit.arrays()))
    with contextlib.suppress(NotImplementedError):  # An improper prior has no draws.
        result["prior"] = _prior_group(graph, fit.model.layout(fit.data), _PRIOR_DRAWS, rng)
    for concern in sampling_concerns(fit, result):
        warn(concern)
    return result


def with_effective_weights(fit: Fit) -> Fit:
    """Scale survey weights to their effective sample size, since a likelihood counts their sum."""
    if not fit.data.has_survey_weights:
        return fit
    return replace(fit, data=fit.data.with_weights(fit.data.weight_scale * fit.data.weights))


def sample_prior(
    fit: Fit, draws: int = 500, *, seed: Seed = None, priors: Priors = None
) -> xr.DataTree:
    """Draw parameters from the priors of ``sample``, as a ``prior`` group.

    Pass the result to ``check`` or ``predictive`` to see what data the priors expect. Only the
    fit's model and data are used.
    """
    require_fit(fit, "sample_prior")
    draws = whole_number("draws", draws)
    rng = generator(seed)
    graph = fit.model.to_pymc(fit.data, priors=priors)
    try:
        group = _prior_group(graph, fit.model.layout(fit.data), draws, rng)
    except NotImplementedError as error:
        raise ValueError(f"priors: an improper prior has no draws ({error}).") from error
    return xr.DataTree.from_dict({"prior": group})


def _prior_group(graph: Any, layout: Layout, draws: int, rng: np.random.Generator) -> xr.Dataset:
    from seqzoo.models.pymc.priors import draw_prior  # noqa: PLC0415 (slow to import)

    values = draw_prior([graph[name] for name in layout.dims], draws, rng)
    return layout.group(dict(zip(layout.dims, values, strict=True)), 1)


@dataclass(frozen=True)
class Sampler:
    """The checked settings of MCMC. ``keywords`` are the user's, for ``pm.sample``."""

    draws: int
    tune: int
    chains: int
    priors: Priors
    progress: bool
    keywords: dict[str, Any]

    @classmethod
    def read(
        cls,
        *,
        draws: int,
        tune: int | None,
        chains: int,
        priors: Priors,
        progress: bool,
        keywords: dict[str, Any],
    ) -> Self:
        """Check the counts."""
        tune = _DEFAULT_TUNE if tune is None else whole_number("tune", tune, minimum=0)
        return cls(
            draws=whole_number("draws", draws),
            tune=tune,
            chains=whole_number("chains", chains),
            priors=priors,
            progress=progress,
            keywords=keywords,
        )

    def run(self, fit: Fit, rng: np.random.Generator, graph: Any = None) -> xr.DataTree:
        """Sample the fit's PyMC model, which may be built already, starting at the estimate."""
        start = fit.model.interior(fit.arrays(), fit.data)
        n_scalars = sum(value.size for value in start.values())
        n_values = self.chains * (self.draws + self.tune) * n_scalars
        require_memory(16 * n_values, "The posterior", "Take fewer draws or chains.")
        import pymc as pm  # noqa: PLC0415 (slow to import)

        from seqzoo.inference import nuts  # noqa: PLC0415 (slow to import)

        graph = graph or fit.model.to_pymc(fit.data, priors=self.priors)
        counts: dict[str, Any] = {"draws": self.draws, "tune": self.tune, "chains": self.chains}
        options: dict[str, Any] = {"cores": min(self.chains, count_cores())}
        options |= _model_defaults(fit, graph, self.keywords) | self.keywords
        if options.keys() <= nuts.KEYWORDS:
            options |= {"seed": int(rng.integers(2**63)), "progress": self.progress}
            return nuts.run(fit, graph, self.priors, start, **counts, **options)
        defaults = {
            "initvals": {rv.name: start[rv.name] for rv in graph.free_RVs},
            "random_seed": rng,
            "progressbar": self.progress,
            "quiet": not self.keywords.get("progressbar", self.progress),
            "compute_convergence_checks": False,  # They are made after relabelling.
        }
        return pm.sample(model=graph, **counts, **_without_jitter(defaults | options))


def _model_defaults(fit: Fit, graph: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """Give the model's settings, less any that the user's would clash with."""
    if "step" in keywords:
        return {}
    nuts_keywords = keywords.get("nuts", {})
    defaults = fit.model.sampler_defaults(graph, fit.data)
    return {key: value for key, value in defaults.items() if key not in nuts_keywords}


def _without_jitter(options: dict[str, Any]) -> dict[str, Any]:
    """Start the chains exactly at ``initvals``: jitter of one unit can reach another optimum."""
    suits_nutpie = isinstance(options["initvals"], dict) and not _NOT_FOR_NUTPIE & options.keys()
    default_backend = "nutpie" if suits_nutpie else "pymc"
    backend = options.get("nuts_sampler") or default_backend
    options = options | {"nuts_sampler": backend}
    if backend == "nutpie":
        options["compile_kwargs"] = {"jitter_rvs": set()} | options.get("compile_kwargs", {})
    elif backend == "pymc":
        options.setdefault("init", "adapt_diag")
    return options


def postprocess_draws(
    result: xr.DataTree, fit: Fit, workers: Workers, pointwise: Pointwise | None = None
) -> None:
    """Align the draws in place, and add the groups that the same pass gives."""
    reference = Reference.at(fit.model, fit.arrays(), fit.data)
    posterior = result["posterior"].to_dataset()
    draws = Draws("posterior", reference.layout.draws(posterior))
    task = functools.partial(_align, reference, pointwise)
    aligned, terms, probability_sum = draws.sum(task, generator(0), workers, "Relabelling")

    names = list(reference.params)
    for name in names:
        stacked = np.reshape([params[name] for params in aligned], posterior[name].shape)
        posterior[name] = posterior[name].copy(data=stacked)
    other_names = [name for name in posterior if name not in names]
    result["posterior"] = posterior[[*names, *other_names]]
    if isinstance(fit.model, LatentLabelModel):
        table = fit.model.membership_table(probability_sum / len(aligned), fit.data)
        result["membership"] = membership_group(table, fit.model.membership_dim(table))
    if pointwise is not None:
        result["log_likelihood"] = pointwise.group(terms, posterior)


class _Relabelled(NamedTuple):
    """One draw's part of the result, in the form that ``Draws.sum`` adds up."""

    params: list[Params]
    log_likelihood_terms: list[Floats]
    probabilities: Floats


def _align(
    reference: Reference, pointwise: Pointwise | None, params: Params, _rng: object
) -> _Relabelled:
    aligned = reference.align(params)
    log_likelihoods = aligned.unaligned.log_likelihoods
    terms = [] if pointwise is None else [pointwise(params, log_likelihoods=log_likelihoods)]
    return _Relabelled([aligned.params], terms, aligned.probabilities)
