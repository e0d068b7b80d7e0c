"""``bootstrap``: the sampling distribution of an EM estimate."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from seqzoo.arguments import Seed, generator, one_of, whole_number
from seqzoo.data.container import require_in_memory
from seqzoo.exceptions import warn
from seqzoo.inference.checkpoints import Checkpoint
from seqzoo.inference.coords import membership_group, seed_attrs
from seqzoo.inference.diagnostics import bootstrap_concerns
from seqzoo.inference.draws import origin_attrs
from seqzoo.inference.em import Run, run_em
from seqzoo.inference.failures import Failure, describe_failures, failure_error
from seqzoo.inference.fit import read_options
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Fit, require_fit
from seqzoo.inference.tasks import Workers
from seqzoo.io.atomic import PathLike
from seqzoo.memory import require_memory
from seqzoo.models.base import LatentLabelModel

_STATISTICS = "log_likelihood", "n_iter", "converged", "spurious", "unbounded"


def bootstrap(
    fit: Fit,
    n: int = 1000,
    *,
    seed: Seed = None,
    method: str = "parametric",
    max_iter: int | None = None,
    tol: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    executor: Any = None,
) -> xr.DataTree:
    """Refit the model to data sets simulated from its estimate, or resampled from its data.

    EM runs once on each data set, from just inside the estimate, so the result describes that
    optimum and not the chance of finding it.

    Parameters
    ----------
    fit : Fit
    n : int
        The number of replicates. A larger ``n`` with the same seed extends a smaller one.
    method : {"parametric", "resample"}
        The first simulates data with the original's lengths, covariates and gaps. The second
        draws whole sequences or rows with replacement, and does not assume that the model is right;
        not every model has it.
    checkpoint : path, optional
        A file that keeps the finished replicates. The same call then goes on from there, and gives
        the result of an unbroken run. The file stays, and serves a larger ``n`` too.
    seed, max_iter, tol, progress, executor
        As in ``fit``.

    Returns
    -------
    DataTree
        Its ``bootstrap`` group holds the parameters by ``chain`` (always 0) and ``draw``, under
        the fit's labels and with angles unwrapped around the estimate. Failed replicates are
        left out and counted in that group's ``n_failed`` attribute. ``bootstrap_stats`` holds
        each replicate's ``log_likelihood``, ``n_iter``, ``converged``, ``spurious`` (a state
        is degenerate) and ``unbounded`` (separation left a coefficient without a finite maximum).
    """
    require_fit(fit, "bootstrap")
    n = whole_number("n", n)
    options = read_options(max_iter=max_iter, tol=tol)
    workers = Workers(executor, progress)
    if one_of("method", method, ("parametric", "resample")) == "resample":
        fit.model.resample(fit.data, generator(0))  # Raises here if it cannot be done.
    require_in_memory(fit.data, "bootstrap")
    estimate = fit.arrays()
    bytes_per_replicate = 2000 + 16 * sum(value.size for value in estimate.values())
    require_memory(n * bytes_per_replicate, f"{n:,} replicates", "Lower n.")
    done = Checkpoint.open(checkpoint, (fit.model, fit.data, estimate, method, options), seed)
    reference = Reference.at(fit.model, estimate, fit.data)
    streams = generator(done.seed).spawn(n)[len(done.outcomes) :]
    task = functools.partial(_refit, reference, method, options)
    with contextlib.closing(workers.stream(task, streams, "Bootstrap", max_pending=n)) as outcomes:
        done.extend(outcomes)

    runs = [outcome for outcome in done.outcomes[:n] if not isinstance(outcome, Failure)]
    if failures := describe_failures(done.outcomes[:n], "replicates"):
        if not runs:
            raise failure_error(done.outcomes[:n], "replicates")
        warn(f"{failures} They are left out.")
    estimates = {name: np.array([[run[name] for run in runs]]) for name in runs[0]}
    replicates = reference.layout.dataset(estimates, leading=("chain", "draw"))
    statistics = xr.Dataset(
        {name: (("chain", "draw"), estimates[name]) for name in _STATISTICS},
        replicates[["chain", "draw"]].coords,
    )
    for concern in bootstrap_concerns(statistics, to_converge=tol != 0):
        warn(concern)
    about = {"n_requested": n, "n_failed": n - len(runs), "method": method} | seed_attrs(done.seed)
    groups = {
        "bootstrap": replicates.assign_attrs(about | origin_attrs(estimate)),
        "bootstrap_stats": statistics,
    }
    # Labels have no mean to summarise, so give the share of replicates that chose each.
    if reference.layout.discrete and isinstance(fit.model, LatentLabelModel):
        (name,) = reference.layout.discrete
        table = fit.predict_proba()
        table[:] = np.transpose([(estimates[name][0] == k).mean(axis=0) for k in table.columns])
        groups["membership"] = membership_group(table, fit.model.membership_dim(table))
    return xr.DataTree.from_dict(groups)


def _refit(
    reference: Reference, method: str, options: dict[str, Any], rng: np.random.Generator
) -> dict[str, Any]:
    model = reference.model
    if method == "resample":
        data = model.resample(reference.data, rng)
    else:
        data = model.replicate(reference.params, reference.data, rng)
    steps = model.em_steps(data)
    schedule = replace(steps.schedule(), **options)
    run = run_em(
        steps, Run(model.warm_start(reference.params, data)), schedule.max_iter, schedule.tol
    )
    return reference.align(run.params).params | {name: getattr(run, name) for name in _STATISTICS}
