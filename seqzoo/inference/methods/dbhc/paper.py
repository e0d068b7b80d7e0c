"""DBHC as published: Figures 4 and 5 of the paper, with nothing added but an end to cycles."""

from dataclasses import dataclass, replace

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.inference.methods.dbhc.partitions import Partition, Problem, equal_shares, train
from seqzoo.kernels.panel.forward_backward import Panel
from seqzoo.models.mixture.moves import pick
from seqzoo.models.mixture.packing import Hmm, select_sequences
from seqzoo.models.mixture.starts import Starts

_N_RANDOM_STARTS = 10
_TEMPORARY_STATES = 2


@dataclass(frozen=True)
class PaperSearch:
    """The steps of one call. A sequence of weight three counts as three sequences."""

    problem: Problem
    max_states: int
    seed_size: int
    rng: np.random.Generator

    def over_clusters(self, max_clusters: int) -> list[Partition]:
        """Give a partition for each K, up to the first that is no improvement: Figure 5."""
        one_cluster = self.problem.assign(self.seed_hmms(1), np.ones(1))
        path = [replace(one_cluster, converged=True)]
        for n_clusters in range(2, max_clusters + 1):
            hmms = self.seed_hmms(n_clusters)
            path.append(self.problem.redistribute(hmms, equal_shares(n_clusters)))
            if path[-1].criterion >= path[-2].criterion:
                break
        return path

    def seed_hmms(self, n_clusters: int) -> list[Hmm]:
        """Grow a seed around a random sequence, and each further one around the worst explained."""
        problem = self.problem
        unused = problem.panel.weight.copy()
        hmms: list[Hmm] = []
        for _ in range(n_clusters):
            if not unused.any():
                unused = problem.panel.weight.copy()
            if hmms:
                explained = problem.scores(hmms).max(axis=1)
                first = int(np.argmin(np.where(unused > 0, explained, np.inf)))
            else:
                first = pick(unused, self.rng)
            seed = self._grow_seed(first, unused)
            unused = np.maximum(unused - seed, 0)
            panel = select_sequences(problem.panel._replace(weight=seed), seed > 0)
            hmms.append(problem.rules.smoothed(self.search_size(panel)))
        return hmms

    def search_size(self, panel: Panel) -> Hmm:
        """Add states until the BIC stops falling: Figure 4."""
        rules = self.problem.rules
        accepted = []
        previous_bic = np.inf
        for n_states in range(min(rules.min_states, self.max_states), self.max_states + 1):
            hmm, log_likelihood = self._best_of_random_starts(panel, n_states)
            bic = rules.size_criterion(hmm, log_likelihood, panel.weight.sum())
            if bic >= previous_bic:
                break
            accepted.append(hmm)
            previous_bic = bic
        return accepted[-1]

    def _grow_seed(self, first: int, unused: Floats) -> Floats:
        """Count the copies of each sequence in the seed: the first, and those most like it."""
        problem = self.problem
        is_first = np.arange(len(unused)) == first
        alone = select_sequences(problem.panel, is_first)
        temporary, _ = self._best_of_random_starts(alone, _TEMPORARY_STATES)
        (similarity,) = problem.scores([problem.rules.smoothed(temporary)]).T
        order = np.argsort(-similarity, kind="stable")
        seed = is_first.astype(float)
        copies = np.maximum(np.ceil(unused) - seed, 0)[order]
        more_similar_copies = np.cumsum(copies) - copies
        seed[order] += np.clip(self.seed_size - 1 - more_similar_copies, 0, copies)
        return seed

    def _best_of_random_starts(self, panel: Panel, n_states: int) -> tuple[Hmm, float]:
        starts = Starts(panel, self.problem.n_symbols)
        runs = [train(panel, starts.uniform(n_states, self.rng)) for _ in range(_N_RANDOM_STARTS)]
        return max(runs, key=lambda run: run[1])
