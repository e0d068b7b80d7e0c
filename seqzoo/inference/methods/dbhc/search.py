"""``dbhc``: the search over the number of clusters."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, non_negative, one_of, resolve_seed, whole_number
from seqzoo.data import Sequences
from seqzoo.inference.failures import Failure, describe_failures, failure_error
from seqzoo.inference.fit import estimate, warn_and_record_seed
from seqzoo.inference.methods.dbhc.criteria import Rules, count_states
from seqzoo.inference.methods.dbhc.partitions import Partition, Problem
from seqzoo.inference.methods.dbhc.size_search import recurrent_size, search_size
from seqzoo.inference.relabelling import in_canonical_order
from seqzoo.inference.results import Fit
from seqzoo.inference.select import Selection
from seqzoo.inference.tasks import Workers
from seqzoo.models.hmm.categorical import CategoricalHMM
from seqzoo.models.mixture.model import HMMMixture
from seqzoo.models.mixture.packing import build_panel

_N_SEEDINGS = 4
_N_MOVES = 24
_MAX_ROUNDS = 20
# Moves end after this many rounds in a row that lower the criterion by no more than this much.
_PATIENCE = 3
_MIN_GAIN = 2.0
_N_TRIAL_SEEDS = 21
_MIN_SEARCH_STATES = 3


def dbhc(
    data: Any,
    *,
    seed: Seed = None,
    criterion: str = "membership",
    conventions: str = "paper",
    min_share: float = 0.05,
    max_clusters: int = 20,
    max_states: int = 12,
    search_states: int | None = None,
    seed_size: int = 3,
    progress: bool = True,
    executor: Any = None,
) -> Selection:
    """Cluster sequences by a mixture of HMMs, choosing the numbers of clusters and of states.

    For K = 1, 2, ... it grows a small seed for each cluster, then refits and reassigns until no
    sequence moves. It stops when the criterion no longer falls, and finally searches each
    cluster's number of states on all of its sequences. Covariates play no part.

    Parameters
    ----------
    data : Sequences, or what its constructor takes
    seed : int or Generator, optional
    criterion : {"membership", "equation-22"}
        The paper's equation 22 charges nothing for choosing each sequence's cluster, and so
        keeps falling as clusters are added. The default adds that charge.
    conventions : {"paper", "package"}
        The authors' R package smooths all three matrices, starts the size search from two
        states, and counts small initial probabilities as parameters. Their text does not.
    min_share : float
        The search also stops, with a warning, at a new cluster that holds less than this share
        of the sequences and lowers the criterion by less than this share. Real data offer many
        such clusters, and which come first depends on the seed. With 0, it goes on.
    max_clusters, max_states : int
    search_states : int, optional
        The most states that a cluster may have while K is chosen. One large HMM can imitate any
        mixture, so a lower limit gives more clusters, and simpler ones. The default is the size
        of a typical seed, and at least 3; or, if sequences return to earlier states, the size
        that an HMM of all the data needs.
    seed_size : int
        The number of sequences in a seed.
    progress, executor
        As in ``fit``.

    Returns
    -------
    Selection
        ``table`` has a row for each K tried, then one for the final size search. ``best`` is a
        ``Fit`` of ``HMMMixture``, largest cluster first, whose ``predict`` gives the partition.
        Its parameters are DBHC's, from hard assignment and smoothing; for the nearby maximum of
        the likelihood, pass them to ``fit`` as ``init``.

    References
    ----------
    Budel, Frasincar and Boekestijn, DBHC: Discrete Bayesian HMM Clustering.
    """
    rules = Rules(
        membership=one_of("criterion", criterion, ("membership", "equation-22")) == "membership",
        package=one_of("conventions", conventions, ("paper", "package")) == "package",
    )
    min_share = non_negative("min_share", min_share)
    max_clusters = whole_number("max_clusters", max_clusters)
    max_states = whole_number("max_states", max_states)
    if search_states is not None:
        search_states = whole_number("search_states", search_states)
    data = CategoricalHMM(1).read_data(data)
    CategoricalHMM(1).check_estimable(data)
    panel, _ = build_panel(data)
    problem = Problem(panel, len(data.alphabet), rules, whole_number("seed_size", seed_size))

    seed = resolve_seed(seed)
    search = _Search(problem, generator(seed), Workers(executor, progress))
    if search_states is None:
        search_states = search.default_search_states(max_states)
    search_states = min(search_states, max_states)
    n_distinct = len(panel.weight)
    path = search.over_clusters(min(max_clusters, n_distinct), search_states, min_share)
    chosen = last = path[-1]
    if len(path) > 1 and not _improves(path[-2], last, min_share):
        chosen = path[-2]
    final = search.resize(chosen, max_states, "Final size search")

    concerns = []
    if last.criterion < chosen.criterion:
        concerns.append(
            f"{last.n_clusters} clusters lower the criterion by a further "
            f"{1 - last.criterion / chosen.criterion:.1%}, but one holds only "
            f"{last.sizes.min() / last.sizes.sum():.1%} of the sequences. The search stopped at "
            f"{chosen.n_clusters}; lower min_share to go on."
        )
    if max_clusters > 1 and chosen.n_clusters == max_clusters:
        concerns.append(f"The criterion was still falling at max_clusters={max_clusters}.")
    if failures := describe_failures(search.outcomes, "candidates"):
        concerns.append(f"{failures} The rest finished.")
    fits = [_as_fit(partition, data, search.workers) for partition in path]
    best = replace(_as_fit(final, data, search.workers), concerns=tuple(concerns))
    best = warn_and_record_seed(best, seed)
    rows = [_table_row(partition, rules, "search", search_states) for partition in path]
    rows.append(_table_row(final, rules, "final", max_states))
    table = pd.DataFrame(rows).rename_axis("step")
    return Selection(table=table, best=best, fits=(*fits, best), criterion="criterion")


@dataclass
class _Search:
    """The state of one call. ``outcomes`` has an entry for every task, to count failures."""

    problem: Problem
    rng: np.random.Generator
    workers: Workers
    outcomes: list[Failure | None] = field(default_factory=list)

    def default_search_states(self, max_states: int) -> int:
        """Give the size of a typical seed's HMM, or that of a recurrent HMM of all the data."""
        problem = self.problem
        grow_one_seed = functools.partial(problem.seed_hmms, 1, max_states)
        trials = self._run([grow_one_seed] * _N_TRIAL_SEEDS, "Trial seeds")
        seed_sizes = [count_states(hmm) for (hmm,) in trials]
        typical = int(np.median([_MIN_SEARCH_STATES, *seed_sizes]))
        recurrent = recurrent_size(
            problem.panel, problem.n_symbols, problem.rules, max_states, self.rng
        )
        return max(_MIN_SEARCH_STATES, typical, recurrent)

    def over_clusters(
        self, max_clusters: int, max_states: int, min_share: float
    ) -> list[Partition]:
        """Give the best partition for each K, up to the first that is no improvement."""
        first = self._solve(1, max_states, known=[])
        if first is None:
            raise failure_error(self.outcomes, "candidates")
        path = [first]
        for n_clusters in range(2, max_clusters + 1):
            previous = path[-1]
            best = self._solve(n_clusters, max_states, known=[previous])
            if best is None:
                break
            if not _improves(previous, best, min_share):
                # Merging clusters reaches optima that adding them did not.
                merged = self._solve(n_clusters - 1, max_states, known=[previous, best])
                return [*path[:-1], merged or previous, best]
            path.append(best)
        return path

    def _solve(self, n_clusters: int, max_states: int, known: list[Partition]) -> Partition | None:
        """Try the paper's seeds and moves from known partitions, then moves from the best."""
        description = f"{n_clusters} clusters"
        tasks = [functools.partial(self.problem.seeded, n_clusters, max_states)] * _N_SEEDINGS
        for parent in known:
            move = functools.partial(self.problem.moved, parent, n_clusters, max_states)
            tasks += [move] * _N_MOVES
        candidates = self._run(tasks, description)
        candidates += [partition for partition in known if partition.n_clusters == n_clusters]
        if not candidates:
            return None
        best = self.resize(self._best(candidates), max_states, description)
        max_rounds = _MAX_ROUNDS if n_clusters > 1 else 1
        idle_rounds = 0
        for _ in range(max_rounds):
            previous = best
            move = functools.partial(self.problem.moved, previous, n_clusters, max_states)
            best = self._best([previous, *self._run([move] * _N_MOVES, description)])
            idle_rounds = 0 if best.criterion < previous.criterion - _MIN_GAIN else idle_rounds + 1
            if idle_rounds == _PATIENCE:
                break
        return self.resize(best, max_states, description)

    def resize(self, partition: Partition, max_states: int, description: str) -> Partition:
        """Search every cluster's size and redistribute, if that helps."""
        problem = self.problem
        tasks = [
            functools.partial(
                search_size,
                problem.members(partition, k),
                problem.n_symbols,
                problem.rules,
                max_states,
                known=hmm,
            )
            for k, hmm in enumerate(partition.hmms)
        ]
        hmms = [problem.rules.smoothed(hmm) for hmm in self._run(tasks, description)]
        if len(hmms) < partition.n_clusters:
            return partition
        resized = problem.redistribute(hmms, partition.prior)
        if resized is None:
            return partition
        if resized.criterion > partition.criterion:
            return self._best([partition, resized])
        return resized

    def _best(self, partitions: Sequence[Partition]) -> Partition:
        """Give the lowest criterion among admissible partitions, or else among all."""
        ranked = sorted(partitions, key=lambda partition: partition.criterion)
        return next(filter(self.problem.is_admissible, ranked), ranked[0])

    def _run[Result](
        self, tasks: Sequence[Callable[[np.random.Generator], Result | None]], description: str
    ) -> list[Result]:
        """Run each task with a new generator, leaving out those that fail or give ``None``."""
        jobs = list(zip(tasks, self.rng.spawn(len(tasks)), strict=True))
        results = []
        for outcome in self.workers.map(_call, jobs, description):
            if isinstance(outcome, Failure):
                self.outcomes.append(outcome)
                continue
            self.outcomes.append(None)
            if outcome is not None:
                results.append(outcome)
        return results


def _improves(old: Partition, new: Partition, min_share: float) -> bool:
    """Tell whether one more cluster is worth having. A small one must gain ``min_share``."""
    adds_small_cluster = _count_small(new, min_share) > _count_small(old, min_share)
    min_gain = min_share * old.criterion if adds_small_cluster else 0.0
    return new.criterion < old.criterion - min_gain


def _count_small(partition: Partition, min_share: float) -> int:
    return int(np.sum(partition.sizes < min_share * partition.sizes.sum()))


def _call[Result](
    job: tuple[Callable[[np.random.Generator], Result], np.random.Generator],
) -> Result:
    task, rng = job
    return task(rng)


def _as_fit(partition: Partition, data: Sequences, workers: Workers) -> Fit:
    order = np.argsort(-partition.sizes, kind="stable")
    hmms = [partition.hmms[k] for k in order]
    model = HMMMixture([count_states(hmm) for hmm in hmms])
    params = {"weights": partition.prior[order]}
    for component, hmm in zip(model.components(), hmms, strict=True):
        params |= dict(zip(component.names, hmm, strict=True))
    params = in_canonical_order(model, params, data)
    fit = estimate(model, data, generator(0), workers, options={"max_iter": 0}, init=params)
    return replace(fit, converged=partition.converged)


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
