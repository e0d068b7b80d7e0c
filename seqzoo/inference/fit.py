"""``fit``: from a model and data to an estimate, with everything that the analyst should know."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import (
    Seed,
    generator,
    non_negative,
    recordable_seed,
    resolve_seed,
    whole_number,
)
from seqzoo.data.partitions import PartitionedPoints
from seqzoo.data.tables import frozen
from seqzoo.exceptions import warn
from seqzoo.inference.em import Run, Schedule, ranked, run_em, search, steps_for
from seqzoo.inference.relabelling import Reference, in_canonical_order
from seqzoo.inference.results import Fit
from seqzoo.inference.rivals import find_rivals
from seqzoo.inference.tasks import Failure, Workers, describe_failures
from seqzoo.models.base import Model
from seqzoo.models.evaluation import Evaluation
from seqzoo.models.parameters import ParamsLike


def fit(
    model: Model[Any],
    data: Any,
    *,
    seed: Seed = None,
    n_starts: int | None = None,
    init: ParamsLike | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    progress: bool = True,
    executor: Any = None,
) -> Fit:
    """Find the maximum-likelihood estimate by EM.

    Every start gets a short run, and the best few run to convergence.

    Parameters
    ----------
    model : Model
    data : container, or what its constructor takes
    seed : int or Generator, optional
        Gives the same result whatever the number of workers.
    n_starts : int, optional
        Make just this many starts. By default their number grows with the model, and some
        models go on to try moves, such as splitting a state, from the best optimum.
    init : mapping, optional
        Parameters to run once from. The result keeps their order of states.
    max_iter : int, optional
        The most iterations of a run, 1,000 by default. With 0, the start is only evaluated.
    tol : float, optional
        A run ends when an iteration gains less than this share of the log-likelihood, 1e-8 by
        default. With 0, it makes exactly ``max_iter`` iterations.
    progress : bool
    executor : concurrent.futures.Executor or Dask client, optional
        The default is a thread per core.

    Warns
    -----
    SeqzooWarning
        If starts failed, EM did not converge, a state is empty, or the model has a concern of
        its own. ``Fit.concerns`` keeps the messages.
    """
    options = read_options(n_starts=n_starts, max_iter=max_iter, tol=tol)
    if init is not None and options.get("n_starts", 1) != 1:
        raise ValueError("init gives the only start; leave out either init or n_starts.")
    seed, workers = resolve_seed(seed), Workers(executor, progress)
    return warn_and_record_seed(
        estimate(model, data, generator(seed), workers, options, init), seed
    )


def warn_and_record_seed(result: Fit, seed: Seed) -> Fit:
    """Give a fit's warnings, and record the settled seed of the call that ends with it."""
    for concern in result.concerns:
        warn(concern)
    return replace(result, seed=recordable_seed(seed))


def read_options(
    *, n_starts: int | None = None, max_iter: int | None = None, tol: float | None = None
) -> dict[str, Any]:
    """Check the user's changes to a model's ``Schedule``."""
    options: dict[str, Any] = {}
    if n_starts is not None:
        options |= {"n_starts": whole_number("n_starts", n_starts), "n_moves": 0}
    if max_iter is not None:
        options["max_iter"] = whole_number("max_iter", max_iter, minimum=0)
    if tol is not None:
        options["tol"] = non_negative("tol", tol)
    return options


def require_model(value: object) -> None:
    """Say what to do when something else is passed for a model."""
    if not isinstance(value, Model):
        raise ValueError(
            f"Expected a model, such as seqzoo.ToroidalHSMM(3), not {type(value).__name__}."
        )


def estimate(
    model: Model[Any],
    data: Any,
    rng: np.random.Generator,
    workers: Workers,
    options: dict[str, Any],
    init: ParamsLike | None = None,
) -> Fit:
    """Do the work of ``fit``, keeping its warnings in the result instead of giving them."""
    require_model(model)
    start, data = (None, model.read_data(data)) if init is None else model.read(init, data)
    data = data.on(workers.executor) if isinstance(data, PartitionedPoints) else data
    model.layout(data)
    if options.get("max_iter") != 0:
        model.check_estimable(data)
    steps = steps_for(model, data)
    schedule = replace(steps.schedule(), **options)

    runs: Sequence[Run | Failure]
    searched = data
    if start is None:
        steps.prepare()
        sample = steps.coreset(rng)
        searched = data if sample is None else sample
        runs = search(model, searched, schedule, rng, workers)
        if not ranked(runs):
            raise RuntimeError(describe_failures(runs, "starts"))
        best = ranked(runs)[0][1]
        if sample is not None or schedule.rough_tol > schedule.tol > 0:
            resumed = best if sample is None else Run(best.params)
            best = run_em(steps, resumed, schedule.max_iter, schedule.tol)
        params = in_canonical_order(model, best.params, data)
    else:
        if not np.isfinite(steps.e_step(start)[0]):
            raise ValueError("init gives the data a likelihood of zero, so EM cannot start there.")
        best = run_em(steps, Run(start), schedule.max_iter, schedule.tol)
        runs, params = [best], best.params

    evaluation = model.evaluate(params, data)
    reference = Reference(model, data, model.layout(data), params, evaluation)
    concerns = _search_concerns(runs, best, schedule) + _empty_states(evaluation)
    if best.n_iter:
        concerns += steps.concerns(params)
    return Fit(
        model=model,
        data=data,
        params=reference.layout.frozen_dataset(params),
        log_likelihood=best.log_likelihood,
        n_parameters=model.count_parameters(data),
        criteria=model.criteria(params, data, evaluation),
        converged=best.converged,
        trace=frozen(np.array(best.trace)),
        starts=_tabulate(runs),
        rivals=find_rivals(runs, searched, schedule, reference),
        concerns=tuple(concerns),
    )


def _search_concerns(runs: Sequence[Run | Failure], best: Run, schedule: Schedule) -> list[str]:
    concerns = []
    if failures := describe_failures(runs, "starts"):
        concerns.append(f"{failures} The rest finished; see fit.starts.")
    if not best.converged and schedule.tol > 0 and schedule.max_iter > 0:
        concerns.append(
            f"EM did not converge in {schedule.max_iter} iterations. Raise max_iter, or go on "
            "with init=fit.params."
        )
    return concerns


def _empty_states(evaluation: Evaluation) -> list[str]:
    empty: list[str] = []
    inside_empty: set[str] = set()
    for name, labelling in evaluation.memberships.items():
        for k in [] if name in inside_empty else np.flatnonzero(~labelling.totals.used):
            inside_empty.update(labelling.inner[k : k + 1])
            empty.append(labelling.name.format(k))
    if not empty:
        return []
    others = (
        f", and so {'is' if len(empty) == 2 else 'are'} " + ", ".join(empty[1:6])
        if empty[1:]
        else ""
    )
    more = f" and {len(empty) - 6} more" if empty[6:] else ""
    return [
        f"{empty[0]} is empty{others}{more}: it is the likeliest for no observation. Its estimates "
        "mean little; try a smaller model."
    ]


def _tabulate(runs: Sequence[Run | Failure]) -> pd.DataFrame:
    rows = [
        (run.log_likelihood, run.n_iter, run.converged, run.spurious, "")
        if isinstance(run, Run)
        else (np.nan, 0, False, False, run.reason)
        for run in runs
    ]
    columns = ["log_likelihood", "n_iter", "converged", "spurious", "error"]
    return pd.DataFrame(rows, columns=columns).rename_axis("start")
