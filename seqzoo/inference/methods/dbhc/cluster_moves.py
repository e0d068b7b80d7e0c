"""The moves of the default search: resize a cluster, split one, or merge two.

Each works on the members of the clusters that it changes, as in the split-and-merge EM of Ueda and
others (2000), so it is cheap, and it needs no other cluster to be refitted.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.inference.methods.dbhc.criteria import count_states
from seqzoo.inference.methods.dbhc.evidence import Candidate, preference, refine, settle
from seqzoo.kernels.panel.forward_backward import Panel
from seqzoo.models.mixture import moves
from seqzoo.models.mixture.neighbours import Neighbours
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture, select_sequences
from seqzoo.models.mixture.starts import Starts

# These set the effort, and have no part in the criterion.
_TRIAL_ITER = 8
_N_STATE_SPLITS = 4
_N_STATE_MERGES = 2
_N_CUTS = 2
_N_FRESH_STARTS = 4
_FRESH_STATES = 3
_SEED_STATES = 2
# A trial this far behind in log evidence, and by this share too, is not run on.
_HOPELESS = 100.0
_HOPELESS_SHARE = 0.002

_ONE_CLUSTER = np.ones(1)

type _Start = tuple[Sequence[Hmm], Floats]


class Change(NamedTuple):
    """What would take the place of some clusters, and the log evidence that it gains on them."""

    clusters: tuple[int, ...]
    replacement: Candidate
    gain: float


@dataclass(frozen=True)
class ClusterMoves:
    """The limits within which moves are made. ``seen`` marks the symbols that occur."""

    seen: Bools
    min_states: int
    max_states: int
    seed_size: int

    def afresh(self, panel: Panel, n_clusters: int, rng: np.random.Generator) -> Candidate:
        """Fit small HMMs from random starts, and then let each grow."""
        source = Starts(panel, len(self.seen))
        n_states = min(_FRESH_STATES, self.max_states)
        starts = [
            (
                [self._start(source.fresh(n_states, rng)) for _ in range(n_clusters)],
                np.ones(n_clusters),
            )
            for _ in range(_N_FRESH_STARTS)
        ]
        return self._with_sizes_searched(_best_of(panel, starts), rng)

    def resize(self, panel: Panel, hmm: Hmm, rng: np.random.Generator) -> Candidate:
        """Merge states for as long as that pays, and then split them."""
        current = refine(panel, [hmm], _ONE_CLUSTER, _TRIAL_ITER)
        for propose in (self._with_fewer_states, self._with_one_more_state):
            while proposals := propose(current.counts[0], rng):
                starts = [([self._start(counts)], _ONE_CLUSTER) for counts in proposals]
                changed = _best_of(panel, starts, current)
                if changed.log_evidence < current.log_evidence:
                    break
                current = changed
        return current

    def resize_cluster(self, mixture: Candidate, k: int, rng: np.random.Generator) -> Hmm:
        """Resize one cluster's HMM on its members."""
        (hmm,) = self.resize(mixture.members([k]), mixture.hmms[k], rng).hmms
        return hmm

    def split(self, mixture: Candidate, k: int, rng: np.random.Generator) -> Change:
        """Find the best two clusters to put in the place of one."""
        panel, hmm = mixture.members([k]), mixture.hmms[k]
        parent = refine(panel, [hmm], _ONE_CLUSTER, 0)
        (counts,) = parent.counts
        starts = [self._cut(counts, side, rng) for side in moves.cuts(counts)[:_N_CUTS]]
        source = Starts(panel, len(self.seen))
        few_states = max(min(count_states(hmm), _FRESH_STATES), self.min_states)
        for seed in _seeds(parent, self.seed_size, rng):
            twins = [self._start(moves.jittered(hmm, rng)) for _ in range(2)]
            fresh = [self._start(source.fresh(few_states, rng)) for _ in range(2)]
            with_seed = [hmm, self._fitted_to_seed(seed, rng)]
            starts += [(twins, np.ones(2)), (fresh, np.ones(2)), (with_seed, np.array([0.9, 0.1]))]
        best = _best_of(panel, starts)
        return Change((k,), best, best.log_evidence - parent.log_evidence)

    def resize_both(self, change: Change, rng: np.random.Generator) -> Change:
        """Resize the new clusters of a split."""
        old = change.replacement
        new = self._with_sizes_searched(old, rng)
        return Change(change.clusters, new, change.gain + new.log_evidence - old.log_evidence)

    def merge(self, mixture: Candidate, pair: tuple[int, int], rng: np.random.Generator) -> Change:
        """Find the best cluster to put in the place of two."""
        panel = mixture.members(pair)
        parents = refine(panel, [mixture.hmms[k] for k in pair], mixture.weights[list(pair)], 0)
        counts = moves.side_by_side(*parents.counts)
        while count_states(counts) > self.max_states:
            counts = moves.merge_states(counts, *moves.closest_pairs(counts)[0])
        merged = self.resize(panel, self._start(counts), rng)
        return Change(pair, merged, merged.log_evidence - parents.log_evidence)

    def rearrange(self, mixture: Candidate, rng: np.random.Generator) -> Candidate:
        """Make one of the moves by which a fit of given sizes leaves an optimum."""
        panel = mixture.panel
        neighbours = Neighbours(panel, Starts(panel, len(self.seen)))
        moved = neighbours.best_of_few([as_mixture(mixture.hmms, mixture.weights[None])], rng)
        return settle(panel, as_hmms(moved), moved.prior[0])

    def _with_sizes_searched(self, mixture: Candidate, rng: np.random.Generator) -> Candidate:
        hmms = [self.resize_cluster(mixture, k, rng) for k in range(mixture.n_clusters)]
        return max(mixture, settle(mixture.panel, hmms, mixture.weights), key=preference)

    def _with_fewer_states(self, counts: Hmm, rng: np.random.Generator) -> list[Hmm]:
        used = moves.visits(counts) > 1
        if self.min_states <= used.sum() < len(used):
            return [moves.keep_states(counts, used)]
        if count_states(counts) <= self.min_states:
            return []
        pairs = moves.closest_pairs(counts)[:_N_STATE_MERGES]
        return [moves.merge_states(counts, *pair) for pair in pairs]

    def _with_one_more_state(self, counts: Hmm, rng: np.random.Generator) -> list[Hmm]:
        if count_states(counts) >= self.max_states:
            return []
        states = [moves.state_to_split(counts, rng) for _ in range(_N_STATE_SPLITS)]
        by_symbol = moves.split_by_symbol(counts)
        return [by_symbol, *(moves.split_state(counts, state, rng) for state in states)]

    def _cut(self, counts: Hmm, side: Bools, rng: np.random.Generator) -> _Start:
        """Undo one HMM's imitation of a mixture, by making a cluster of each side of a cut."""
        halves = [moves.keep_states(counts, kept) for kept in (side, ~side)]
        halves = [moves.resized(h, max(count_states(h), self.min_states), rng) for h in halves]
        sizes = np.array([moves.visits(half).sum() + 1 for half in halves])
        return [self._start(half) for half in halves], sizes

    def _fitted_to_seed(self, seed: Panel, rng: np.random.Generator) -> Hmm:
        n_states = min(_SEED_STATES, self.max_states)
        start = self._start(Starts(seed, len(self.seen)).fresh(n_states, rng))
        (hmm,) = refine(seed, [start], _ONE_CLUSTER, _TRIAL_ITER).hmms
        return hmm

    def _start(self, counts: Hmm) -> Hmm:
        return moves.from_counts(counts, self.seen)


def applied(mixture: Candidate, change: Change) -> Candidate:
    """Put a change in place, and refit the whole mixture."""
    kept = [k for k in range(mixture.n_clusters) if k not in change.clusters]
    share = mixture.weights[list(change.clusters)].sum()
    hmms = [mixture.hmms[k] for k in kept] + change.replacement.hmms
    weights = np.concatenate([mixture.weights[kept], share * change.replacement.weights])
    return settle(mixture.panel, hmms, weights)


def _seeds(parent: Candidate, size: int, rng: np.random.Generator) -> list[Panel]:
    """Give the sequences that score furthest below the usual, and a draw that favours such ones."""
    panel = parent.panel
    lengths = np.diff(panel.bounds)
    usual = lengths * (panel.weight @ parent.log_likelihoods) / (panel.weight @ lengths)
    shortfall = np.maximum(usual - parent.log_likelihoods, 1e-3)
    odds = np.minimum(panel.weight, 1) * shortfall**2 / lengths
    worst = np.argsort(-odds, kind="stable")[:size]
    drawn = np.array([moves.pick(odds, rng) for _ in range(size)])
    unweighted = panel._replace(weight=np.ones(len(odds)))
    return [
        select_sequences(unweighted, np.isin(range(len(odds)), seed)) for seed in (worst, drawn)
    ]


def _best_of(panel: Panel, starts: Iterable[_Start], to_beat: Candidate | None = None) -> Candidate:
    """Give each start a few iterations, and the leader more unless it is hopeless."""
    trials = (refine(panel, hmms, weights, _TRIAL_ITER) for hmms, weights in starts)
    leader = max(trials, key=preference)
    if to_beat is not None:
        shortfall = to_beat.log_evidence - leader.log_evidence
        if shortfall > max(_HOPELESS, -_HOPELESS_SHARE * to_beat.log_evidence):
            return leader
    return max(leader, settle(panel, leader.hmms, leader.weights), key=preference)
