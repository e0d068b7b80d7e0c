"""The posterior of a model whose sampler itself jumps between partitions.

Its chains give each optimum its share of the draws, so the masses are only counted.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from seqzoo.inference.diagnostics import convergence_of
from seqzoo.inference.optima.masses import Covered, OptimumRow, label_draws
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Fit
from seqzoo.inference.sampler import Sampler
from seqzoo.models.base import PartitionModel


def cover_partitions(fit: Fit, graph: Any, sampler: Sampler, rng: np.random.Generator) -> Covered:
    """Run chains from the fit's optima and from what the model's own search finds."""
    assert isinstance(fit.model, PartitionModel)
    optima = [fit.arrays(), *(rival.arrays() for rival in fit.rivals)]
    jumping = fit.model.jumping_sampler(graph, fit.data, optima, sampler.chains, rng)
    result = replace(sampler, keywords=jumping.keywords | sampler.keywords).run(fit, rng, graph)
    optima += jumping.other_optima
    if len(optima) == 1:
        return Covered(result, [], jumping.concerns)

    references = [Reference.at(fit.model, params, fit.data) for params in optima]
    nearest = []
    for params in references[0].layout.draws(result["posterior"].to_dataset()):
        evaluation = fit.model.evaluate(params, fit.data)
        nearest.append(np.argmin([reference.disagreement(evaluation) for reference in references]))
    labels = np.array(nearest)
    label_draws(result, labels)
    rows = [
        _row(references[0], reference, (labels == k).reshape(sampler.chains, -1))
        for k, reference in enumerate(references)
    ]
    return Covered(result, rows, jumping.concerns)


def add_disputes(result: xr.DataTree, fit: Fit) -> None:
    """Add the group that marks what the chains of such a model disagree on."""
    if isinstance(fit.model, PartitionModel):
        result["disputes"] = fit.model.disputes(result["posterior"].to_dataset(), fit.data)


def _row(estimate: Reference, optimum: Reference, is_there: np.ndarray) -> OptimumRow:
    """Describe an optimum by whether each draw (chain, draw) is nearest to it."""
    ((r_hat, ess),) = convergence_of(is_there[..., None].astype(float)).to_numpy()
    mass = is_there.mean()
    return OptimumRow(
        mass=mass,
        mass_se=float(np.sqrt(mass * (1 - mass) / (ess if ess > 0 else 1))),
        log_likelihood=optimum.evaluation.log_likelihood,
        disagreement=estimate.disagreement(optimum.evaluation),
        n_maxima=1,
        n_draws=int(is_there.sum()),
        r_hat=r_hat,
        ess_bulk=ess,
        n_divergent=0,
    )
