"""Partitions for a given number of clusters: the seeds and the redistribution of Figure 5."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.data.container import Container
from seqzoo.inference.methods.dbhc.criteria import Rules
from seqzoo.inference.methods.dbhc.size_search import best_of, is_reducible, search_size, train
from seqzoo.kernels.panel.baum_welch import baum_welch
from seqzoo.kernels.panel.forward_backward import Panel, e_step
from seqzoo.models.mixture.packing import Hmm, as_hmms, as_mixture, select_sequences
from seqzoo.models.mixture.starts import Starts

_MAX_PASSES, _ITER_PER_PASS, _SOFT_ITER = 50, 50, 25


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
        return e_step(self.panel, as_mixture(hmms, _even(len(hmms))[None]))[2]

    def assign(self, hmms: list[Hmm], prior: Floats) -> Partition | None:
        """Put each sequence in its likeliest cluster. Gives ``None`` if one stays empty."""
        scores, weight = self.scores(hmms), self.panel.weight
        prior = prior if self.rules.membership else _even(len(hmms))
        labels = np.argmax(scores + np.log(prior), axis=1)
        sizes = np.bincount(labels, weight, len(hmms))
        log_likelihood = float(weight @ scores[np.arange(len(labels)), labels])
        if not sizes.all():
            return None
        criterion = self.rules.criterion(hmms, log_likelihood, sizes)
        return Partition(hmms, prior, labels, sizes, log_likelihood, criterion)

    def redistribute(
        self, hmms: list[Hmm], prior: Floats, fitted_to: Ints | None = None
    ) -> Partition | None:
        """Refit and reassign until no sequence moves. After a cycle, gives the best pass.

        ``fitted_to`` labels the sequences that the HMMs already fit, to save refitting those.
        """
        current = self.assign(hmms, prior)
        passes: list[Partition] = []
        while current is not None and len(passes) < _MAX_PASSES:
            refitted = [
                hmm
                if fitted_to is not None and np.array_equal(fitted_to == k, current.labels == k)
                else self.rules.smoothed(train(self.members(current, k), hmm, _ITER_PER_PASS).hmm)
                for k, hmm in enumerate(current.hmms)
            ]
            fitted_to, current = current.labels, self.assign(refitted, _shares(current.sizes))
            if current is not None:
                if np.array_equal(current.labels, fitted_to):
                    return replace(current, converged=True)
                if any(np.array_equal(current.labels, seen.labels) for seen in passes):
                    break
                passes.append(current)
        return min(passes, key=lambda partition: partition.criterion, default=None)

    def seeded(self, n_clusters: int, most: int, rng: np.random.Generator) -> Partition | None:
        """Make one pass of the paper's Figure 5."""
        return self.redistribute(self.from_seeds(n_clusters, most, rng), _even(n_clusters))

    def from_seeds(self, n_clusters: int, most: int, rng: np.random.Generator) -> list[Hmm]:
        """Grow a seed around a random sequence, and each further one around the worst explained."""
        left = self.panel.weight.copy()
        hmms: list[Hmm] = []
        for _ in range(n_clusters):
            if not (left > 0).any():
                left = self.panel.weight.copy()
            if hmms:
                first = int(np.argmin(np.where(left > 0, self._per_step(hmms), np.inf)))
            else:
                first = int(rng.choice(len(left), p=left / left.sum()))
            seed = self._seed(first, left, rng)
            left = np.maximum(left - seed, 0)
            panel = select_sequences(self.panel._replace(weight=seed), seed > 0)
            hmms.append(
                self.rules.smoothed(search_size(panel, self.n_symbols, self.rules, most, rng))
            )
        return hmms

    def _seed(self, first: int, left: Floats, rng: np.random.Generator) -> Floats:
        """Count the copies of each sequence in the seed: the first, and those most like it."""
        alone = select_sequences(self.panel, np.arange(len(left)) == first)
        temporary = best_of(alone, (self.starts.uniform(2, rng) for _ in range(10))).hmm
        likeness = self._per_step([self.rules.smoothed(temporary)])
        seed = (np.arange(len(left)) == first).astype(float)
        order = np.argsort(-likeness, kind="stable")
        copies = np.maximum(np.ceil(left) - seed, 0)[order]
        seed[order] += np.clip(self.seed_size - 1 - (np.cumsum(copies) - copies), 0, copies)
        return seed

    def _per_step(self, hmms: list[Hmm]) -> Floats:
        """Score by the best HMM, per observed step, or long sequences would always look worst."""
        observed = np.add.reduceat(self.panel.codes < self.n_symbols, self.panel.bounds[:-1])
        return self.scores(hmms).max(axis=1) / np.maximum(observed, 1)

    def moved(
        self, parent: Partition, n_clusters: int, most: int, rng: np.random.Generator
    ) -> Partition | None:
        """Cluster the sequences of a few clusters anew, so as to have ``n_clusters`` in all."""
        n_old, added = len(parent.hmms), n_clusters - len(parent.hmms)
        count = min(n_old, int(rng.integers(1, 4)) + max(-added, 0))
        chosen = rng.choice(n_old, count, replace=False, p=_shares(parent.sizes**0.5))
        panel = select_sequences(self.panel, np.isin(parent.labels, chosen))
        guesses = self._altered(panel, [parent.hmms[k] for k in chosen], added, most, rng)
        # Soft assignments first, since hard ones would freeze a poor guess in place.
        soft = as_mixture(guesses, _even(len(guesses))[None])
        soft = baum_welch(panel, soft, _SOFT_ITER, 1e-6)[0]

        kept = np.setdiff1d(np.arange(n_old), chosen)
        hmms = [*(parent.hmms[k] for k in kept), *map(self.rules.smoothed, as_hmms(soft))]
        sizes = np.concatenate([parent.sizes[kept], soft.prior[0] * panel.weight.sum()])
        renumbered = np.full(n_old, -1)
        renumbered[kept] = np.arange(len(kept))
        return self.redistribute(hmms, _shares(sizes), renumbered[parent.labels])

    def _altered(
        self, panel: Panel, hmms: list[Hmm], added: int, most: int, rng: np.random.Generator
    ) -> list[Hmm]:
        """Give ``added`` more HMMs than these, of which some are kept and the rest are new."""
        starts, count = Starts(panel, self.n_symbols), len(hmms) + added
        if not added and rng.random() < 0.3:
            return starts.neighbour(hmms, rng)
        guesses = []
        for k in range(count):
            source = hmms[k if k < len(hmms) else rng.integers(len(hmms))]
            size = len(source[0]) + int(rng.choice([-1, 0, 1], p=[0.1, 0.5, 0.4]))
            size = min(max(size, self.rules.fewest_states), most)
            if k == len(hmms) - 1 + added or rng.random() < 0.3:
                copy = starts.jitter(starts.resized(hmms[0], size, rng), rng)
                guesses.append(copy if rng.random() < 0.4 else starts.fresh(size, rng))
            else:
                guesses.append(starts.resized(source, size, rng))
        return guesses

    def is_admissible(self, partition: Partition) -> bool:
        """Tell whether no cluster is really several."""
        return not any(
            is_reducible(self.members(partition, k), hmm) for k, hmm in enumerate(partition.hmms)
        )


def _even(count: int) -> Floats:
    return np.full(count, 1 / count)


def _shares(weights: Floats) -> Floats:
    return weights / weights.sum()
