"""The moves that take a mixture of given sizes from one optimum towards another.

Nearly deterministic states, as in life courses, make optima many and hard to leave: EM cannot give
a cluster a sequence that needs one of its zeros. So a move is followed by smoothed EM.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.cores import raise_if_cancelled
from seqzoo.kernels.panel.baum_welch import baum_welch
from seqzoo.kernels.panel.forward_backward import Mixture, Panel, e_step
from seqzoo.models.mixture import moves
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture, map_channels
from seqzoo.models.mixture.reassignment import is_affordable, reassigned
from seqzoo.models.mixture.starts import Starts, with_zeros

# Of this many moves, the one that leads after a few iterations is given some more.
_N_TRIALS = 2
_TRIAL_ITER = 6
_FURTHER_ITER = 15
_TOL = 1e-6
_PSEUDO_COUNT = 0.1
# The iterations before each lent state is taken back.
_LENT_ITER = 8, 3
# How often a lent state comes from sharing out the symbols of another.
_BY_SYMBOL = 0.3
# With several channels, the share of moves that set structural zeros aside for a while.
_FREE_MOVES = 0.7
# The fewest and most spare states of a start, and its pseudo-counts as a share of the cells. For a
# mixture on three channels of life courses, about 3% of such starts led to the best optimum, and
# 0.3% of plain ones.
_SPARE_STATES = 2, 4
_SMOOTHING = 0.025


@dataclass
class _Draft:
    """Expected counts that a move edits: of each cluster's HMM, and of its sequences."""

    hmms: list[Hmm]
    sizes: Floats
    other_optima: Sequence[Mixture]
    rng: np.random.Generator

    def two_clusters(self) -> tuple[int, int]:
        first, second = self.rng.permutation(len(self.hmms))[:2]
        return first, second

    def put(self, k: int, counts: Hmm) -> None:
        """Replace a cluster's HMM, keeping its number of states."""
        self.hmms[k] = moves.resized(counts, len(self.hmms[k][0]), self.rng)

    def with_one_state_less(self, k: int) -> Hmm:
        return moves.resized(self.hmms[k], max(len(self.hmms[k][0]) - 1, 1), self.rng)


@dataclass(frozen=True)
class Neighbours:
    """Draws starts near optima. ``allowed`` may give each HMM's structural zeros, as masks."""

    panel: Panel
    starts: Starts
    allowed: Sequence[Hmm] = ()

    def best_of_few(self, optima: Sequence[Mixture], rng: np.random.Generator) -> Mixture:
        """Move from the first optimum. The result has weights that ignore any covariates."""
        if self._has_zeros and len(self.panel.combinations) and rng.random() < _FREE_MOVES:
            return self._within_zeros(replace(self, allowed=()).best_of_few(optima, rng), rng)
        optimum, *others = optima
        _, counts, _ = e_step(self.panel, optimum)
        repertoire = self._repertoire(optimum, has_others=bool(others))
        trials = []
        for _ in range(_N_TRIALS):
            draft = _Draft(as_hmms(counts), counts.prior.sum(axis=0), others, rng)
            move = list(repertoire)[moves.pick(np.array(list(repertoire.values())), rng)]
            move(draft)
            trials.append(self._smoothed_em(self._as_start(draft), _TRIAL_ITER))
        leader, _ = max(trials, key=lambda trial: trial[1])
        moved, _ = self._smoothed_em(leader, _FURTHER_ITER)
        return moved

    def merged_down(self, sizes: Sequence[int], rng: np.random.Generator) -> Mixture:
        """Draw a start by fitting spare states with much smoothing, and merging them one by one."""
        free = replace(self, allowed=())
        n_spare = int(rng.integers(*_SPARE_STATES, endpoint=True))
        hmms = [self.starts.fresh(size + n_spare, rng) for size in sizes]
        mixture = as_mixture(hmms, np.full((1, len(sizes)), 1 / len(sizes)))
        n_cells = self.starts.weights @ np.diff(self.panel.bounds)
        pseudo_count = _SMOOTHING * n_cells / sum(part.size for hmm in hmms for part in hmm)
        mixture, _ = self._smoothed_em(mixture, _FURTHER_ITER, pseudo_count)
        for _ in range(n_spare):
            _, counts, _ = e_step(self._pooled_panel, mixture)
            hmms = [_merge_closest(hmm) for hmm in as_hmms(counts)]
            start = free._as_start(_Draft(hmms, counts.prior[0], other_optima=(), rng=rng))
            mixture, _ = self._smoothed_em(start, _TRIAL_ITER, pseudo_count)
        return self._within_zeros(mixture, rng)

    def _within_zeros(self, free: Mixture, rng: np.random.Generator) -> Mixture:
        """Order the states to suit any structural zeros, put those in, and run some more EM."""
        start = free
        if self._has_zeros:
            _, counts, _ = e_step(self._pooled_panel, free)
            hmms = list(map(moves.in_allowed_order, as_hmms(counts), self.allowed))
            start = self._as_start(_Draft(hmms, counts.prior[0], other_optima=(), rng=rng))
        mixture, _ = self._smoothed_em(start, _FURTHER_ITER)
        return mixture

    def _repertoire(
        self, optimum: Mixture, *, has_others: bool
    ) -> dict[Callable[[_Draft], None], int]:
        """Weigh the moves that apply, by how often each gained on public panels of life courses."""
        repertoire: dict[Callable[[_Draft], None], int]
        repertoire = {
            self._redraw_states: 4,
            self._move_symbol: 4,
            self._jitter: 2,
            self._restart: 1,
        }
        repertoire[self._reorder_states if self._has_zeros else self._add_then_merge_states] = 5
        if len(optimum.sizes) > 1:
            repertoire |= {self._graft_state: 3, self._copy_cluster: 1}
            if has_others:
                repertoire[self._borrow_cluster] = 4
            if is_affordable(self.panel, optimum):
                repertoire[self._reassign] = 2
            if np.ptp(optimum.sizes):
                repertoire[self._swap_clusters] = 2
        return repertoire

    def _redraw_states(self, draft: _Draft) -> None:
        """Give a state or two of one cluster new emissions and transitions, and ways into them."""
        rng = draft.rng
        k = rng.integers(len(draft.hmms))
        initial, transition, emission = self._from_counts(draft.hmms[k])
        _, new_transition, new_emission = self.starts.fresh(len(initial), rng)
        redrawn = rng.permutation(len(initial))[: rng.integers(1, 3)]
        emission[redrawn] = new_emission[redrawn]
        transition[redrawn] = new_transition[redrawn]
        transition[:, redrawn] += 0.03
        initial[redrawn] += 0.1
        draft.hmms[k] = initial, transition, emission

    def _add_then_merge_states(self, draft: _Draft) -> None:
        """Lend some clusters a state or two for a while, so that EM can get round a barrier."""
        rng = draft.rng
        n_lent = int(rng.integers(1, 3))
        chosen = rng.permutation(len(draft.hmms))[: rng.integers(len(draft.hmms)) + 1]
        for k in chosen:
            counts = draft.hmms[k]
            n_states = len(counts[0]) + n_lent
            if rng.random() < _BY_SYMBOL:
                counts = moves.split_by_symbol(counts, self.panel.splits)
            draft.hmms[k] = moves.resized(counts, n_states, rng)
        for n_iter in _LENT_ITER[:n_lent]:
            mixture, _ = self._smoothed_em(self._as_start(draft), n_iter)
            _, totals, _ = e_step(self._pooled_panel, mixture)
            draft.hmms, draft.sizes = as_hmms(totals), totals.prior[0]
            for k in chosen:
                draft.hmms[k] = _merge_closest(draft.hmms[k])

    def _move_symbol(self, draft: _Draft) -> None:
        """Give one of a state's minor symbols to another state, as EM itself cannot."""
        k = draft.rng.integers(len(draft.hmms))
        initial, transition, emission = draft.hmms[k]
        minor = map_channels(_without_commonest, emission, splits=self.panel.splits)
        if len(initial) == 1 or not minor.any():
            self._restart(draft)
            return
        source, symbol = divmod(moves.pick(np.minimum(minor, 1).ravel(), draft.rng), minor.shape[1])
        target = (source + draft.rng.integers(1, len(initial))) % len(initial)
        emission = emission.copy()
        emission[target, symbol] += emission[source, symbol]
        emission[source, symbol] = 0.0
        draft.hmms[k] = initial, transition, emission

    def _jitter(self, draft: _Draft) -> None:
        starts = map(self._from_counts, draft.hmms)
        draft.hmms = [moves.jittered(start, draft.rng) for start in starts]

    def _restart(self, draft: _Draft) -> None:
        k = draft.rng.integers(len(draft.hmms))
        draft.hmms[k] = self.starts.fresh(len(draft.hmms[k][0]), draft.rng)
        draft.sizes[k] = draft.sizes.mean()

    def _reorder_states(self, draft: _Draft) -> None:
        """Structural zeros give each state its place, and another order may suit the data."""
        k = draft.rng.integers(len(draft.hmms))
        _, _, emission = draft.hmms[k]
        initial, transition, _ = self.starts.fresh(len(emission), draft.rng)
        draft.hmms[k] = initial, transition, draft.rng.permutation(emission)

    def _graft_state(self, draft: _Draft) -> None:
        """Give up a state for one that emits as a state of another cluster does."""
        k, donor = draft.two_clusters()
        _, _, donated = draft.hmms[donor]
        smaller = draft.with_one_state_less(k)
        state = int(draft.rng.integers(len(smaller[0])))
        initial, transition, emission = moves.split_state(smaller, state, draft.rng)
        emission[state + 1] = donated[draft.rng.integers(len(donated))]
        draft.put(k, (initial, transition, emission))

    def _copy_cluster(self, draft: _Draft) -> None:
        """Give up a cluster, to split another."""
        k, source = draft.two_clusters()
        draft.put(k, moves.jittered(draft.with_one_state_less(source), draft.rng))
        draft.sizes[[k, source]] = draft.sizes[[k, source]].mean()

    def _swap_clusters(self, draft: _Draft) -> None:
        """Let two clusters trade their numbers of states."""
        first, second = draft.two_clusters()
        of_first, of_second = draft.hmms[first], draft.hmms[second]
        draft.put(first, of_second)
        draft.put(second, of_first)
        draft.sizes[[first, second]] = draft.sizes[[second, first]]

    def _borrow_cluster(self, draft: _Draft) -> None:
        """Replace a cluster by one of another optimum."""
        other = draft.other_optima[int(draft.rng.integers(len(draft.other_optima)))]
        _, counts, _ = e_step(self.panel, other)
        k, source = draft.rng.integers(len(draft.hmms), size=2)
        draft.put(k, as_hmms(counts)[source])
        draft.sizes[k] = counts.prior[:, source].sum()

    def _reassign(self, draft: _Draft) -> None:
        counts = reassigned(self.panel, self._as_start(draft), draft.rng)
        draft.hmms, draft.sizes = as_hmms(counts), counts.prior[0]

    def _from_counts(self, counts: Hmm) -> Hmm:
        return moves.from_counts(counts, self.starts.seen, self.panel.splits)

    def _as_start(self, draft: _Draft) -> Mixture:
        hmms = [self._from_counts(counts) for counts in draft.hmms]
        if self._has_zeros:
            pairs = zip(hmms, self.allowed, strict=True)
            hmms = [with_zeros(hmm, allowed, self.panel.splits) for hmm, allowed in pairs]
        sizes = draft.sizes + 1
        return as_mixture(hmms, sizes[None] / sizes.sum())

    def _smoothed_em(
        self, start: Mixture, max_iter: int, pseudo_count: float = _PSEUDO_COUNT
    ) -> tuple[Mixture, float]:
        raise_if_cancelled()
        mixture, trace = baum_welch(self._pooled_panel, start, max_iter, _TOL, pseudo_count)
        return mixture, trace[-1]

    @functools.cached_property
    def _has_zeros(self) -> bool:
        return not all(mask.all() for masks in self.allowed for mask in masks)

    @functools.cached_property
    def _pooled_panel(self) -> Panel:
        """Give the panel as if all sequences had the same covariates."""
        return self.panel._replace(pattern=np.zeros_like(self.panel.pattern))


def _merge_closest(counts: Hmm) -> Hmm:
    closest, *_ = moves.closest_pairs(counts)
    return moves.merge_states(counts, *closest)


def _without_commonest(counts: Floats) -> Floats:
    return np.where(counts < counts.max(axis=1, keepdims=True), counts, 0.0)
