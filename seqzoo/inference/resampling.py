"""``bootstrap``: the sampling distribution of an EM estimate."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from seqzoo.arguments import Seed, generator, one_of, whole_number
from seqzoo.exceptions import warn
from seqzoo.inference.em import Run, climb, steps_for
from seqzoo.inference.fitting import read_options
from seqzoo.inference.labelling import membership_group
from seqzoo.inference.relabelling import Reference
from seqzoo.inference.results import Fit, require_fit
from seqzoo.inference.tasks import Workers, describe_failures


def bootstrap(
    fit: Fit,
    n: int = 1000,
    *,
    seed: Seed = None,
    method: str = "parametric",
    max_iter: int | None = None,
    tol: float | None = None,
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
        draws whole sequences with replacement, and does not assume that the model is right.
    seed, max_iter, tol, progress, executor
        As in ``fit``.

    Returns
    -------
    DataTree
        Its ``bootstrap`` group holds the parameters by ``chain`` (always 0) and ``draw``, under
        the fit's labels and with angles unwrapped around the estimate. Failed replicates are
        left out and counted in that group's ``n_failed`` attribute. ``bootstrap_stats`` holds
        each replicate's ``log_likelihood``, ``n_iter``, ``converged``, ``spurious`` (a state
        collapsed) and ``unbounded`` (a coefficient ran off).
    """
    require_fit(fit, "bootstrap")
    n, options = whole_number("n", n), read_options(max_iter=max_iter, tol=tol)
    workers, streams = Workers(executor, progress), generator(seed).spawn(n)
    if one_of("method", method, ("parametric", "resample")) == "resample":
        fit.model.resample(fit.data, generator(0))  # Raises here if it cannot be done.
    reference = Reference.at(fit.model, fit.arrays(), fit.data)
    outcomes = workers.map(
        functools.partial(_refit, reference, method, options), streams, "Bootstrap"
    )

    runs = [outcome for outcome in outcomes if isinstance(outcome, Run)]
    if failures := describe_failures(outcomes, "replicates"):
        if not runs:
            raise RuntimeError(failures)
        warn(f"{failures} They are left out.")
    if tol != 0 and (unfinished := sum(not run.converged for run in runs)):
        warn(f"{unfinished} of {n} replicates did not converge. They are kept; raise max_iter.")
    if spurious := sum(run.spurious for run in runs):
        warn(
            f"In {spurious} of {n} replicates a state collapsed onto a few values. They are kept; "
            "that state is too rare for a reliable bootstrap."
        )
    if unbounded := sum(run.unbounded for run in runs):
        warn(
            f"In {unbounded} of {n} replicates a coefficient had no finite maximum. They are kept, "
            "and inflate its standard deviation; read its interval instead."
        )

    estimates = {name: np.array([[run.params[name] for run in runs]]) for name in fit.arrays()}
    replicates = reference.layout.dataset(estimates, leading=("chain", "draw"))
    statistics = {
        name: (("chain", "draw"), [[getattr(run, name) for run in runs]])
        for name in ("log_likelihood", "n_iter", "converged", "spurious", "unbounded")
    }
    groups = {
        "bootstrap": replicates.assign_attrs(n_requested=n, n_failed=n - len(runs)),
        "bootstrap_stats": xr.Dataset(statistics, replicates[["chain", "draw"]].coords),
    }
    # Labels have no mean to summarise, so give the share of replicates that chose each.
    for name in reference.layout.discrete:
        table = fit.predict_proba()
        table[:] = np.transpose([(estimates[name][0] == k).mean(axis=0) for k in table.columns])
        groups["membership"] = membership_group(table)
    return xr.DataTree.from_dict(groups)


def _refit(
    reference: Reference, method: str, options: dict[str, Any], rng: np.random.Generator
) -> Run:
    model = reference.model
    if method == "resample":
        data = model.resample(reference.data, rng)
    else:
        data = model.replicate(reference.params, reference.data, rng)
    steps = steps_for(model, data)
    schedule = replace(steps.schedule(), **options)
    run = climb(steps, Run(model.restart(reference.params, data)), schedule.max_iter, schedule.tol)
    return replace(run, params=reference.align(run.params).params)
