"""The default search, over the numbers of clusters and of states together.

It keeps the mixture of most evidence for each K. Whenever one of those near the chosen K improves,
it is split to try for K + 1 and merged to try for K - 1. The search ends when none has improved.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from seqzoo.inference.failures import Failure, failure_error
from seqzoo.inference.methods.dbhc.cluster_moves import Change, ClusterMoves, applied
from seqzoo.inference.methods.dbhc.criteria import count_states
from seqzoo.inference.methods.dbhc.evidence import Candidate, preference, settle
from seqzoo.inference.tasks import Workers
from seqzoo.kernels.panel.forward_backward import Panel

# The search goes this many clusters past the chosen K.
_LOOK_AHEAD = 2
# This many of the splits, or of the merges, are tried on all the data.
_N_TRIED = 2
_N_REARRANGEMENTS = 16
# A gain in log evidence that is worth following up.
_MIN_GAIN = 1.0

type _Task[Result] = Callable[[np.random.Generator], Result]


@dataclass
class SplitMergeSearch:
    """The state of one call.

    Attributes
    ----------
    best : mapping
        For each number of clusters, the mixture of most evidence so far.
    visited : list
        Those, and the ones that lost to them.
    outcomes : list
        An entry for every task, to count failures.
    """

    moves: ClusterMoves
    rng: np.random.Generator
    workers: Workers
    best: dict[int, Candidate] = field(default_factory=dict)
    visited: list[Candidate] = field(default_factory=list)
    outcomes: list[Failure | None] = field(default_factory=list)
    _to_split: set[int] = field(default_factory=set)
    _to_merge: set[int] = field(default_factory=set)
    _to_rearrange: set[int] = field(default_factory=set)

    def run(
        self, panel: Panel, max_clusters: int, choose: Callable[[list[Candidate]], int]
    ) -> None:
        """Search. ``choose`` gives the K that is preferred among the best mixtures so far."""
        self._offer(self._map([functools.partial(self.moves.afresh, panel, 1)], "1 cluster"))
        if not self.best:
            raise failure_error(self.outcomes, "candidates")
        while True:
            chosen = choose(self.path)
            near = range(chosen - 1, min(chosen + _LOOK_AHEAD, max_clusters))
            if splits := self._to_split.intersection(near):
                self._to_split.remove(min(splits))
                self._split(self.best[min(splits)])
            elif (largest := max(self._to_merge, default=0)) >= max(chosen, 2):
                self._to_merge.remove(largest)
                self._merge(self.best[largest])
            elif chosen in self._to_rearrange:
                self._to_rearrange.remove(chosen)
                self._rearrange(self.best[chosen])
            else:
                return

    @property
    def path(self) -> list[Candidate]:
        """Give the best mixtures, from the fewest clusters to the most."""
        return [self.best[n_clusters] for n_clusters in sorted(self.best)]

    def resized(self, mixture: Candidate) -> Candidate:
        """Search the number of states of every cluster."""
        resize = self.moves.resize_cluster
        tasks = [functools.partial(resize, mixture, k) for k in range(mixture.n_clusters)]
        hmms = self._map(tasks, f"States of {mixture.n_clusters} clusters")
        if len(hmms) < mixture.n_clusters:
            return mixture
        return max(mixture, settle(mixture.panel, hmms, mixture.weights), key=preference)

    def _split(self, mixture: Candidate) -> None:
        n_clusters = mixture.n_clusters + 1
        description = f"{n_clusters} clusters"
        tasks = [functools.partial(self.moves.split, mixture, k) for k in range(mixture.n_clusters)]
        changes = self._map(tasks, description)
        changes.sort(key=lambda change: (change.replacement.has_empty_cluster, -change.gain))
        resizes = [functools.partial(self.moves.resize_both, change) for change in changes]
        trials = [functools.partial(_changed, mixture, task) for task in resizes[:_N_TRIED]]
        if n_clusters not in self.best:
            trials.append(functools.partial(self.moves.afresh, mixture.panel, n_clusters))
        self._try(trials, description)

    def _merge(self, mixture: Candidate) -> None:
        pairs = _closest_clusters(mixture)[:_N_TRIED]
        tasks = [functools.partial(self.moves.merge, mixture, pair) for pair in pairs]
        trials = [functools.partial(_changed, mixture, task) for task in tasks]
        self._try(trials, f"{mixture.n_clusters - 1} clusters")

    def _rearrange(self, mixture: Candidate) -> None:
        """Try moves that keep the sizes, if a cluster is at the limit and so cannot grow."""
        if max(map(count_states, mixture.hmms)) == self.moves.max_states:
            trials = [functools.partial(self.moves.rearrange, mixture)] * _N_REARRANGEMENTS
            self._try(trials, f"{mixture.n_clusters} clusters")

    def _try(self, trials: Sequence[_Task[Candidate]], description: str) -> None:
        if candidates := self._map(trials, description):
            leader, *others = sorted(candidates, key=preference, reverse=True)
            known = self.best.get(leader.n_clusters)
            if known is None or leader.log_evidence > known.log_evidence:
                leader = self.resized(leader)
            self._offer([leader, *others])

    def _offer(self, candidates: Iterable[Candidate]) -> None:
        for candidate in candidates:
            if candidate.has_empty_cluster:
                continue
            self.visited.append(candidate)
            n_clusters = candidate.n_clusters
            known = self.best.get(n_clusters)
            gain = np.inf if known is None else candidate.log_evidence - known.log_evidence
            if gain > 0:
                self.best[n_clusters] = candidate
            if gain > _MIN_GAIN:
                self._to_split.add(n_clusters)
                self._to_merge.add(n_clusters)
                self._to_rearrange.add(n_clusters)

    def _map[Result](self, tasks: Sequence[_Task[Result]], description: str) -> list[Result]:
        """Run each task with a new generator, leaving out those that fail."""
        jobs = list(zip(tasks, self.rng.spawn(len(tasks)), strict=True))
        outcomes = self.workers.map(_call, jobs, description)
        self.outcomes += [outcome if isinstance(outcome, Failure) else None for outcome in outcomes]
        return [outcome for outcome in outcomes if not isinstance(outcome, Failure)]


def _closest_clusters(mixture: Candidate) -> list[tuple[int, int]]:
    """Order the pairs by what the members of one would lose under the other's HMM."""
    members = mixture.responsibilities * mixture.panel.weight[:, None]
    scores = members.T @ (mixture.log_joint - np.log(mixture.weights))
    losses = scores.diagonal()[:, None] - scores
    pairs = itertools.combinations(range(mixture.n_clusters), 2)
    return sorted(pairs, key=np.minimum(losses, losses.T).__getitem__)


def _changed(mixture: Candidate, task: _Task[Change], rng: np.random.Generator) -> Candidate:
    return applied(mixture, task(rng))


def _call[Result](job: tuple[_Task[Result], np.random.Generator]) -> Result:
    task, rng = job
    return task(rng)
