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
from seqzoo.inference.methods.dbhc.criteria import Rules
from seqzoo.inference.methods.dbhc.partitions import Partition, Problem
from seqzoo.inference.methods.dbhc.size_search import recurrent_size, search_size
from seqzoo.inference.relabelling import in_canonical_order
from seqzoo.inference.results import Fit
from seqzoo.inference.select import Selection
from seqzoo.inference.tasks import Workers
from seqzoo.models.hmm.categorical import CategoricalHMM
from seqzoo.models.mixture.model import HMMMixture
from seqzoo.models.mixture.packing import build_panel

_N_SEEDINGS, _N_MOVES, _PATIENCE, _MAX_ROUNDS = 4, 24, 3, 20
# A smaller fall in the criterion does not earn another round of moves.
_REAL_GAIN = 2.0
_N_TRIAL_SEEDS, _LEAST_LIMIT = 21, 3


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
    limit = None if search_states is None else whole_number("search_states", search_states)
    data = CategoricalHMM(1).read_data(data)
    CategoricalHMM(1).check_estimable(data)
    problem = Problem(
        build_panel(data)[0], len(data.alphabet), rules, whole_number("seed_size", seed_size)
    )

    seed = resolve_seed(seed)
    search = _Search(problem, generator(seed), Workers(executor, progress))
    limit = min(limit or search.choose_limit(max_states), max_states)
    path = search.over_clusters(min(max_clusters, len(problem.panel.weight)), limit, min_share)
    last = path[-1]
    chosen = path[-2] if len(path) > 1 and not _advances(path[-2], last, min_share) else last
    final = search.resize(chosen, max_states, "Final size search")

    concerns = []
    if last.criterion < chosen.criterion:
        concerns.append(
            f"{len(last.hmms)} clusters lower the criterion by a further "
            f"{1 - last.criterion / chosen.criterion:.1%}, but one holds only "
            f"{last.sizes.min() / last.sizes.sum():.1%} of the sequences. The search stopped at "
            f"{len(chosen.hmms)}; lower min_share to go on."
        )
    if len(chosen.hmms) == max_clusters > 1:
        concerns.append(f"The criterion was still falling at max_clusters={max_clusters}.")
    if failures := describe_failures(search.outcomes, "candidates"):
        concerns.append(f"{failures} The rest finished.")
    *fits, best = (_as_fit(partition, data, search.workers) for partition in [*path, final])
    best = warn_and_record_seed(replace(best, concerns=tuple(concerns)), seed)
    table = _tabulate([*path, final], rules, [limit] * len(path) + [max_states])
    return Selection(table, best, (*fits, best), "criterion")


@dataclass
class _Search:
    """The state of one call. ``outcomes`` has an entry for every task, to count failures."""

    problem: Problem
    rng: np.random.Generator
    workers: Workers
    outcomes: list[Failure | None] = field(default_factory=list)

    def choose_limit(self, max_states: int) -> int:
        """Give the default of ``search_states``."""
        grow = functools.partial(self.problem.from_seeds, 1, max_states)
        seeds = self._run([grow] * _N_TRIAL_SEEDS, "Trial seeds")
        typical = int(np.median([_LEAST_LIMIT, *(len(hmm[0]) for (hmm,) in seeds)]))
        panel, n_symbols, rules = self.problem.panel, self.problem.n_symbols, self.problem.rules
        return max(
            _LEAST_LIMIT, typical, recurrent_size(panel, n_symbols, rules, max_states, self.rng)
        )

    def over_clusters(self, max_clusters: int, limit: int, min_share: float) -> list[Partition]:
        """Give the best partition for each K, up to the first that is no advance."""
        path: list[Partition] = []
        while len(path) < max_clusters:
            best = self._solve(len(path) + 1, limit, path[-1:])
            if best is None:
                break
            path.append(best)
            if len(path) > 1 and not _advances(path[-2], best, min_share):
                # Merging clusters reaches optima that adding them did not.
                path[-2] = self._solve(len(path) - 1, limit, path[-2:]) or path[-2]
                break
        if not path:
            raise failure_error(self.outcomes, "candidates")
        return path

    def _solve(self, n_clusters: int, limit: int, known: list[Partition]) -> Partition | None:
        """Try the paper's seeds and moves from known partitions, then moves from the best."""
        label = f"{n_clusters} clusters"
        tasks = [functools.partial(self.problem.seeded, n_clusters, limit)] * _N_SEEDINGS
        for parent in known:
            tasks += [functools.partial(self.problem.moved, parent, n_clusters, limit)] * _N_MOVES
        found = self._run(tasks, label) + [p for p in known if len(p.hmms) == n_clusters]
        if not found:
            return None
        best, idle_rounds = self.resize(self._best(found), limit, label), 0
        for _ in range(_MAX_ROUNDS if n_clusters > 1 else 1):
            move = functools.partial(self.problem.moved, best, n_clusters, limit)
            previous, best = best, self._best([best, *self._run([move] * _N_MOVES, label)])
            idle_rounds = 0 if best.criterion < previous.criterion - _REAL_GAIN else idle_rounds + 1
            if idle_rounds == _PATIENCE:
                break
        return self.resize(best, limit, label)

    def resize(self, partition: Partition, most: int, label: str) -> Partition:
        """Search every cluster's size and redistribute, if that helps."""
        problem = self.problem
        tasks = [
            functools.partial(
                search_size,
                problem.members(partition, k),
                problem.n_symbols,
                problem.rules,
                most,
                known=hmm,
            )
            for k, hmm in enumerate(partition.hmms)
        ]
        hmms = [problem.rules.smoothed(hmm) for hmm in self._run(tasks, label)]
        resized = problem.redistribute(hmms, partition.prior) if len(hmms) == len(tasks) else None
        if resized is None or resized.criterion > partition.criterion:
            return self._best([partition, resized or partition])
        return resized

    def _best(self, partitions: Sequence[Partition]) -> Partition:
        """Give the lowest criterion among admissible partitions, or else among all."""
        ranked = sorted(partitions, key=lambda partition: partition.criterion)
        return next(filter(self.problem.is_admissible, ranked), ranked[0])

    def _run[Result](
        self, tasks: Sequence[Callable[[np.random.Generator], Result | None]], label: str
    ) -> list[Result]:
        jobs = list(zip(tasks, self.rng.spawn(len(tasks)), strict=True))
        results = self.workers.map(_call, jobs, label)
        self.outcomes += [result if isinstance(result, Failure) else None for result in results]
        return [r for r in results if r is not None and not isinstance(r, Failure)]


def _advances(old: Partition, new: Partition, min_share: float) -> bool:
    """Tell whether one more cluster is worth having."""
    n_small = [np.sum(p.sizes < min_share * p.sizes.sum()) for p in (old, new)]
    needed = min_share * old.criterion if n_small[1] > n_small[0] else 0.0
    return new.criterion < old.criterion - needed


def _call[Result](
    job: tuple[Callable[[np.random.Generator], Result], np.random.Generator],
) -> Result:
    return job[0](job[1])


def _as_fit(partition: Partition, data: Sequences, workers: Workers) -> Fit:
    order = np.argsort(-partition.sizes, kind="stable")
    hmms = [partition.hmms[k] for k in order]
    model = HMMMixture([len(hmm[0]) for hmm in hmms])
    params = {"weights": partition.prior[order]}
    for component, hmm in zip(model.components(), hmms, strict=True):
        params |= dict(zip(component.names, hmm, strict=True))
    params = in_canonical_order(model, params, data)
    fit = estimate(model, data, generator(0), workers, {"max_iter": 0}, params)
    return replace(fit, converged=partition.converged)


def _tabulate(path: Sequence[Partition], rules: Rules, limits: Sequence[int]) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for partition, limit in zip(path, limits, strict=True):
        order = np.argsort(-partition.sizes, kind="stable")
        scores = partition.hmms, partition.log_likelihood, partition.sizes
        rows.append(
            {
                "stage": "final" if len(rows) == len(path) - 1 else "search",
                "n_clusters": len(order),
                "state_limit": limit,
                "n_states": tuple(len(partition.hmms[k][0]) for k in order),
                "sizes": tuple(round(size) for size in partition.sizes[order].tolist()),
                "log_likelihood": partition.log_likelihood,
                "n_parameters": len(order) + sum(map(rules.count_parameters, partition.hmms)),
                "criterion": partition.criterion,
                "equation_22": replace(rules, membership=False).criterion(*scores),
                "converged": partition.converged,
            }
        )
    return pd.DataFrame(rows).rename_axis("step")
