"""Partitions for a given number of clusters: the seeds and the redistribution of Figure 5."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.data.container import Container
from seqzoo.inference.methods.dbhc.criteria import Rules, count_states
from seqzoo.inference.methods.dbhc.size_search import best_of, is_reducible, search_size, train
from seqzoo.kernels.panel.baum_welch import baum_welch
from seqzoo.kernels.panel.forward_backward import Panel, e_step
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture, select_sequences
from seqzoo.models.mixture.starts import Starts

_MAX_PASSES = 50
_ITER_PER_PASS = 50
_SOFT_ITER = 25
_SOFT_TOL = 1e-6


@dataclass(frozen=True)
class Partition:
    """Smoothed HMMs, and the clusters to which they assign the distinct sequences.

    ``prior`` holds the cluster probabilities behind that assignment. ``converged`` is false if the
    redistribution cycled or ran out of passes.
    """

    hmms: list[Hmm]
    prior: Floats
    labels: Ints
    sizes: Floats
    log_likelihood: float
    criterion: float
    converged: bool = False

    @property
    def n_clusters(self) -> int:
        """Count the clusters."""
        return len(self.hmms)


@dataclass(frozen=True)
class Problem(Container):
    """The distinct sequences, each one case, and the rules by which they are clustered."""

    panel: Panel
    n_symbols: int
    rules: Rules
    seed_size: int

    @functools.cached_property
    def starts(self) -> Starts:
        """Give the source of starting values."""
        return Starts(self.panel, self.n_symbols)

    def members(self, partition: Partition, k: int) -> Panel:
        """Give one cluster's sequences."""
        return select_sequences(self.panel, partition.labels == k)

    def scores(self, hmms: list[Hmm]) -> Floats:
        """Give the log-likelihood of each sequence under each HMM."""
        _, _, scores = e_step(self.panel, as_mixture(hmms, _uniform(len(hmms))[None]))
        return scores

    def assign(self, hmms: list[Hmm], prior: Floats) -> Partition | None:
        """Put each sequence in its likeliest cluster. Gives ``None`` if one stays empty."""
        if not self.rules.membership:
            prior = _uniform(len(hmms))
        scores = self.scores(hmms)
        labels = np.argmax(scores + np.log(prior), axis=1)
        sizes = np.bincount(labels, self.panel.weight, minlength=len(hmms))
        if not sizes.all():
            return None
        log_likelihood = float(self.panel.weight @ scores[np.arange(len(labels)), labels])
        return Partition(
            hmms=hmms,
            prior=prior,
            labels=labels,
            sizes=sizes,
            log_likelihood=log_likelihood,
            criterion=self.rules.criterion(hmms, log_likelihood, sizes),
        )

    def redistribute(
        self, hmms: list[Hmm], prior: Floats, fitted_to: Ints | None = None
    ) -> Partition | None:
        """Refit and reassign until no sequence moves. After a cycle, gives the best pass.

        ``fitted_to`` labels the sequences that the HMMs already fit, to save refitting those.
        """
        current = self.assign(hmms, prior)
        if current is None:
            return None
        passes: list[Partition] = []
        for _ in range(_MAX_PASSES):
            refitted = self._refit(current, fitted_to)
            fitted_to = current.labels
            current = self.assign(refitted, _shares(current.sizes))
            if current is None:
                break
            if np.array_equal(current.labels, fitted_to):
                return replace(current, converged=True)
            if any(np.array_equal(current.labels, seen.labels) for seen in passes):
                break
            passes.append(current)
        return min(passes, key=lambda partition: partition.criterion, default=None)

    def _refit(self, partition: Partition, fitted_to: Ints | None) -> list[Hmm]:
        hmms = list(partition.hmms)
        for k, hmm in enumerate(partition.hmms):
            if fitted_to is None or not np.array_equal(fitted_to == k, partition.labels == k):
                trained = train(self.members(partition, k), hmm, _ITER_PER_PASS)
                hmms[k] = self.rules.smoothed(trained.hmm)
        return hmms

    def seeded(
        self, n_clusters: int, max_states: int, rng: np.random.Generator
    ) -> Partition | None:
        """Run the paper's Figure 5 once."""
        return self.redistribute(self.seed_hmms(n_clusters, max_states, rng), _uniform(n_clusters))

    def seed_hmms(self, n_clusters: int, max_states: int, rng: np.random.Generator) -> list[Hmm]:
        """Grow a seed around a random sequence, and each further one around the worst explained."""
        unused = self.panel.weight.copy()
        hmms: list[Hmm] = []
        for _ in range(n_clusters):
            if not (unused > 0).any():
                unused = self.panel.weight.copy()
            if hmms:
                first = int(np.argmin(np.where(unused > 0, self._scores_per_step(hmms), np.inf)))
            else:
                first = int(rng.choice(len(unused), p=_shares(unused)))
            seed = self._grow_seed(first, unused, rng)
            unused = np.maximum(unused - seed, 0)
            panel = select_sequences(self.panel._replace(weight=seed), seed > 0)
            hmm = search_size(panel, self.n_symbols, self.rules, max_states, rng)
            hmms.append(self.rules.smoothed(hmm))
        return hmms

    def _grow_seed(self, first: int, unused: Floats, rng: np.random.Generator) -> Floats:
        """Count the copies of each sequence in the seed: the first, and those most like it."""
        is_first = np.arange(len(unused)) == first
        starts = (self.starts.uniform(2, rng) for _ in range(10))
        temporary = best_of(select_sequences(self.panel, is_first), starts).hmm
        similarity = self._scores_per_step([self.rules.smoothed(temporary)])
        order = np.argsort(-similarity, kind="stable")
        seed = is_first.astype(float)
        copies = np.maximum(np.ceil(unused) - seed, 0)[order]
        more_similar_copies = np.cumsum(copies) - copies
        seed[order] += np.clip(self.seed_size - 1 - more_similar_copies, 0, copies)
        return seed

    def _scores_per_step(self, hmms: list[Hmm]) -> Floats:
        """Score by the best HMM, per observed step, or long sequences would always look worst."""
        n_observed = np.add.reduceat(self.panel.codes < self.n_symbols, self.panel.bounds[:-1])
        return self.scores(hmms).max(axis=1) / np.maximum(n_observed, 1)

    def moved(
        self, parent: Partition, n_clusters: int, max_states: int, rng: np.random.Generator
    ) -> Partition | None:
        """Cluster the sequences of a few clusters anew, so as to have ``n_clusters`` in all."""
        n_old = parent.n_clusters
        n_added = n_clusters - n_old
        n_chosen = min(n_old, int(rng.integers(1, 4)) + max(-n_added, 0))
        chosen = rng.choice(n_old, n_chosen, replace=False, p=_shares(parent.sizes**0.5))
        panel = select_sequences(self.panel, np.isin(parent.labels, chosen))
        proposal = self._propose(panel, [parent.hmms[k] for k in chosen], n_added, max_states, rng)
        # Soft assignments first, since hard ones would freeze a poor proposal in place.
        start = as_mixture(proposal, _uniform(len(proposal))[None])
        mixture, _ = baum_welch(panel, start, _SOFT_ITER, _SOFT_TOL)
        (new_shares,) = mixture.prior

        kept = np.setdiff1d(np.arange(n_old), chosen)
        hmms = [parent.hmms[k] for k in kept]
        hmms += [self.rules.smoothed(hmm) for hmm in as_hmms(mixture)]
        sizes = np.concatenate([parent.sizes[kept], new_shares * panel.weight.sum()])
        renumbered = np.full(n_old, -1)
        renumbered[kept] = np.arange(len(kept))
        return self.redistribute(hmms, _shares(sizes), fitted_to=renumbered[parent.labels])

    def _propose(
        self, panel: Panel, hmms: list[Hmm], n_added: int, max_states: int, rng: np.random.Generator
    ) -> list[Hmm]:
        """Give ``n_added`` more HMMs than these, of which some are resized and the rest are new."""
        starts = Starts(panel, self.n_symbols)
        if not n_added and rng.random() < 0.3:
            return starts.neighbour(hmms, rng)
        n_proposed = len(hmms) + n_added
        proposal = []
        for k in range(n_proposed):
            source = hmms[k] if k < len(hmms) else hmms[rng.integers(len(hmms))]
            n_states = count_states(source) + int(rng.choice([-1, 0, 1], p=[0.1, 0.5, 0.4]))
            n_states = min(max(n_states, self.rules.min_states), max_states)
            is_last = k == n_proposed - 1
            if is_last or rng.random() < 0.3:
                copy = starts.jitter(starts.resized(hmms[0], n_states, rng), rng)
                if rng.random() < 0.4:
                    proposal.append(copy)
                else:
                    proposal.append(starts.fresh(n_states, rng))
            else:
                proposal.append(starts.resized(source, n_states, rng))
        return proposal

    def is_admissible(self, partition: Partition) -> bool:
        """Tell whether no cluster's HMM is reducible, and so really several clusters."""
        return not any(
            is_reducible(self.members(partition, k), hmm) for k, hmm in enumerate(partition.hmms)
        )


def _uniform(count: int) -> Floats:
    return np.full(count, 1 / count)


def _shares(weights: Floats) -> Floats:
    return weights / weights.sum()
