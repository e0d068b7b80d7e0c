"""What a search found, as the ``Selection`` that ``dbhc`` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import generator
from seqzoo.data import Sequences
from seqzoo.inference.examination import misfit_concerns
from seqzoo.inference.fit import estimate
from seqzoo.inference.methods.dbhc.criteria import Rules, count_states
from seqzoo.inference.methods.dbhc.partitions import Partition, Problem
from seqzoo.inference.relabelling import in_canonical_order
from seqzoo.inference.results import Fit
from seqzoo.inference.select import Selection
from seqzoo.inference.tasks import Workers
from seqzoo.models.mixture.model import HMMMixture
from seqzoo.models.parameters import Params


@dataclass(frozen=True)
class Outcome:
    """The best partition for each K, those that tie with the chosen one, and the result.

    ``to_maximum`` says whether the result is to be taken to the maximum of the likelihood.
    """

    path: list[Partition]
    ties: list[Partition]
    final: Partition
    search_states: int
    final_states: int
    to_maximum: bool
    concerns: list[str]


def as_selection(
    outcome: Outcome, problem: Problem, data: Sequences, workers: Workers
) -> Selection:
    """Give each partition a row and a fit. The last fit has its own concerns and the search's."""
    others = outcome.path + [tie for tie in outcome.ties if tie not in outcome.path]
    fits = [_as_it_stands(partition, data, workers) for partition in others]
    if outcome.to_maximum:
        final, best = _at_maximum(outcome.final, problem, data, workers)
    else:
        final, best = outcome.final, _as_it_stands(outcome.final, data, workers)
        misfit = misfit_concerns(best.model, best.arrays(), data)
        best = replace(best, concerns=(*best.concerns, *misfit))
    tied = [others.index(tie) for tie in outcome.ties]
    concerns = _tie_concerns(final, outcome.ties, tied) + outcome.concerns
    best = replace(best, concerns=(*concerns, *best.concerns))

    rows = []
    for step, partition in enumerate(others):
        stage = "search" if partition in outcome.path else "tie"
        row = _table_row(partition, problem.rules, stage, outcome.search_states)
        rows.append(row | {"ties": step in tied})
    rows.append(_table_row(final, problem.rules, "final", outcome.final_states) | {"ties": False})
    table = pd.DataFrame(rows).rename_axis("step")
    return Selection(table=table, best=best, fits=(*fits, best), criterion="criterion")


def _tie_concerns(final: Partition, ties: Sequence[Partition], steps: Sequence[int]) -> list[str]:
    if not ties:
        return []
    counts = ", ".join(map(str, sorted({tie.n_clusters for tie in ties})))
    return [
        f"The choice is close: several partitions tie. The data support others, with K = {counts}, "
        f"about as well as this one with K = {final.n_clusters}, and another seed or sample may "
        f"choose one of them. Compare fits[i] for i in {sorted(steps)}."
    ]


def _as_mixture(partition: Partition, data: Sequences) -> tuple[HMMMixture, Params]:
    order = np.argsort(-partition.sizes, kind="stable")
    hmms = [partition.hmms[k] for k in order]
    model = HMMMixture([count_states(hmm) for hmm in hmms])
    params = {"weights": partition.prior[order]}
    for component, hmm in zip(model.components(), hmms, strict=True):
        params |= dict(zip(component.names, hmm, strict=True))
    return model, in_canonical_order(model, params, data)


def _as_it_stands(partition: Partition, data: Sequences, workers: Workers) -> Fit:
    model, params = _as_mixture(partition, data)
    fit = estimate(model, data, generator(0), workers, options={"max_iter": 0}, init=params)
    return replace(fit, converged=partition.converged)


def _at_maximum(
    partition: Partition, problem: Problem, data: Sequences, workers: Workers
) -> tuple[Partition, Fit]:
    """Run EM to the end, and then again from there, since the order by size may have changed."""
    model, params = _as_mixture(partition, data)
    params = estimate(model, data, generator(0), workers, {}, params, diagnose=False).arrays()
    reached = problem.assign(model.hmms(params), params["weights"])
    model, params = _as_mixture(reached, data)
    fit = estimate(model, data, generator(0), workers, {}, params)
    return replace(reached, criterion=partition.criterion, converged=fit.converged), fit


def _table_row(partition: Partition, rules: Rules, stage: str, state_limit: int) -> dict[str, Any]:
    order = np.argsort(-partition.sizes, kind="stable")
    paper_rules = replace(rules, membership=False)
    equation_22 = paper_rules.criterion(partition.hmms, partition.log_likelihood, partition.sizes)
    return {
        "stage": stage,
        "n_clusters": partition.n_clusters,
        "state_limit": state_limit,
        "n_states": tuple(count_states(partition.hmms[k]) for k in order),
        "sizes": tuple(round(size) for size in partition.sizes[order].tolist()),
        "log_likelihood": partition.log_likelihood,
        "n_parameters": rules.count_mixture_parameters(partition.hmms),
        "criterion": partition.criterion,
        "equation_22": equation_22,
        "converged": partition.converged,
    }
