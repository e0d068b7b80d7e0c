"""The paper's fit: spectral clustering, then the improvement of its Algorithm 2."""

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.bmc.counts import best_clusters
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.concerns import partition_concerns
from seqzoo.models.bmc.likelihood import ChainLikelihood, cluster_log_likelihood
from seqzoo.models.bmc.observed import ClusterCounts, Observed, count_by_cluster
from seqzoo.models.bmc.spectral import embedding
from seqzoo.models.em import EMSteps, Schedule, count_ratio
from seqzoo.models.parameters import Params
from seqzoo.settings import thread_pools

# The starts may cost about this many multiplications per sweep in all.
_BUDGET = 2e8
_N_EXTRA_STARTS = 12
_SHORT_ITER = 8
# Stands for the log of zero, which a count of zero must cancel.
_IMPOSSIBLE = -1e6


class BlockChainSteps(EMSteps[ClusterCounts]):
    """Classification EM, in O(nonzeros + n K^2) per sweep.

    The E-step counts moves by cluster, and the M-step moves every symbol at once to its likeliest
    cluster. That step, the paper's, can overshoot and cycle. When it would lower the likelihood,
    only the symbols that gain most are moved.
    """

    def __init__(self, likelihood: ChainLikelihood, trim: int | None, data: Observed) -> None:
        self.likelihood = likelihood
        self.n_clusters = likelihood.n_clusters
        self.trim = trim
        self.data = data
        self.counts = data.transitions
        self._last_counted: tuple[Ints, ClusterCounts] | None = None

    def schedule(self) -> Schedule:
        n_starts = self._count_starts()
        return Schedule(
            n_starts=n_starts,
            short_iter=_SHORT_ITER,
            n_finalists=max(1, n_starts // 10),
            max_iter=200,
            n_moves=n_starts // 10 if self._can_try_a_cluster_more() else 0,
        )

    def prepare(self) -> None:
        self._embedding(self.n_clusters)

    def start(self, rng: np.random.Generator) -> Params:
        return self._estimate(self._spectral_clustering(self.n_clusters, rng))

    def neighbour(
        self, params: Params, rng: np.random.Generator, others: Sequence[Params] = ()
    ) -> Params:
        """Split a cluster at random, improve the result, and merge the pair that costs least.

        k-means tends to split a common cluster and to join rare ones, which no move of one symbol
        undoes.
        """
        k = self.n_clusters
        labels = assignment_of(params)
        divided = rng.choice(np.flatnonzero(np.bincount(labels) > 1))
        members = rng.permutation(np.flatnonzero(labels == divided))
        labels[members[::2]] = k
        larger = replace(self.likelihood, n_clusters=k + 1, order=min(self.likelihood.order, 1))
        steps = BlockChainSteps(larger, self.trim, self.data)
        improved = steps.iterate(steps._estimate(labels), _SHORT_ITER, tol=np.finfo(float).tiny)
        (merged,) = self._best_mergers(assignment_of(improved.params), count=1)
        return merged

    def extra_starts(self, rng: np.random.Generator) -> list[Params]:
        """Find one cluster more, and merge the pairs that cost least."""
        if not self._can_try_a_cluster_more():
            return []
        labels = self._spectral_clustering(self.n_clusters + 1, rng)
        return self._best_mergers(labels, count=_N_EXTRA_STARTS)

    def e_step(self, params: Params) -> tuple[float, ClusterCounts]:
        counts = self._count(assignment_of(params))
        if self.likelihood.order > 1:
            return float(self.likelihood.log_likelihood_by_symbol(params, self.data).sum()), counts
        moving = special.xlogy(self._at_order(counts.between), params["transition"]).sum()
        emitting = special.xlogy(self.counts.arrivals, self.likelihood.within(params)).sum()
        return float(moving + emitting), counts

    def m_step(self, params: Params, statistics: ClusterCounts) -> Params:
        old = assignment_of(params)
        sizes = np.bincount(old, minlength=self.n_clusters)
        to_beat = self._profile_log_likelihood(statistics.between, sizes)
        best, gains = best_clusters(self._move_scores(statistics, sizes), old)
        movers = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        while len(movers):
            new = old.copy()
            new[movers] = best[movers]
            sizes = np.bincount(new, minlength=self.n_clusters)
            if sizes.all():
                reached = self._profile_log_likelihood(self._count(new).between, sizes)
                if reached > to_beat:
                    return self._estimate(new)
            movers = movers[: len(movers) // 2]
        return self._estimate(old)

    def gradient(self, params: Params, statistics: ClusterCounts) -> Params:
        """Take the partition as given."""
        if self.likelihood.order > 1:
            counts = self.likelihood.cluster_counts(assignment_of(params), self.data)
        else:
            counts = self._at_order(statistics.between)
        gradient = {"transition": count_ratio(counts, params["transition"])}
        if self.likelihood.degree_corrected:
            gradient["within"] = count_ratio(self.likelihood.arrivals(self.data), params["within"])
        return gradient

    def concerns(self, params: Params) -> list[str]:
        return partition_concerns(self.likelihood, assignment_of(params), self.data)

    def _count_starts(self) -> int:
        if self.n_clusters == 1:
            return 1
        cost = 10 * self.counts.matrix.nnz + len(self.counts.alphabet) * self.n_clusters**2
        return int(np.clip(_BUDGET / cost, 2, 100))

    def _can_try_a_cluster_more(self) -> bool:
        is_costly = self._count_starts() < 2 * _N_EXTRA_STARTS
        return not is_costly and self.n_clusters < min(len(self.counts.alphabet), 50)

    def _best_mergers(self, labels: Ints, count: int) -> list[Params]:
        """Give the likeliest ways to merge two clusters of a partition that has one too many."""
        k = self.n_clusters
        between = count_by_cluster(self.counts, labels, k + 1).between

        def log_likelihood_after(merger: Ints) -> float:
            merge = np.eye(k)[merger]
            sizes = np.bincount(merger[labels])
            return self._profile_log_likelihood(merge.T @ between @ merge, sizes)

        pairs = itertools.combinations(range(k + 1), 2)
        mergers = [np.insert(np.arange(k), dropped, kept) for kept, dropped in pairs]
        best = heapq.nlargest(count, mergers, key=log_likelihood_after)
        return [self._estimate(merger[labels]) for merger in best]

    def _embedding(self, rank: int) -> Floats:
        return embedding(self.counts, rank, self.trim, normalise=self.likelihood.degree_corrected)

    def _spectral_clustering(self, n_clusters: int, rng: np.random.Generator) -> Ints:
        from sklearn.cluster import k_means  # noqa: PLC0415 (slow to import)

        points = self._embedding(n_clusters)
        seed = int(rng.integers(2**31))
        with thread_pools("openmp").limit(limits=1):  # This limit is the thread's own.
            _, labels, _ = k_means(points, n_clusters, n_init=1, random_state=seed)
        return labels.astype(np.int64)

    def _count(self, assignment: Ints) -> ClusterCounts:
        """Count by cluster. The last result is cached, since an E-step asks for it again."""
        if self._last_counted is not None:
            cached_for, counts = self._last_counted
            if np.array_equal(cached_for, assignment):
                return counts
        counts = count_by_cluster(self.counts, assignment, self.n_clusters)
        self._last_counted = assignment, counts
        return counts

    def _at_order(self, between: Floats) -> Floats:
        """At order 0, only the cluster of arrival counts."""
        return between if self.likelihood.order else between.sum(axis=0)

    def _estimate(self, assignment: Ints) -> Params:
        if self.likelihood.order > 1:
            return self.likelihood.estimate(assignment, self.data)
        counts = self._at_order(self._count(assignment).between)
        return self.likelihood.estimate(assignment, self.data, counts)

    def _profile_log_likelihood(self, between: Floats, sizes: Ints) -> float:
        """Give the highest log-likelihood of a partition at order 0 or 1, up to a constant."""
        received = between.sum(axis=0)
        moving = cluster_log_likelihood(self._at_order(between))
        divisors = received if self.likelihood.degree_corrected else sizes
        return float(moving - special.xlogy(received, divisors).sum())

    def _move_scores(self, counts: ClusterCounts, sizes: Ints) -> Floats:
        """Give line 9 of Algorithm 2, for each symbol and cluster."""
        leaving, arriving, between = counts
        sent, received = between.sum(axis=1), between.sum(axis=0)
        if self.likelihood.order == 0:
            rates = received / sizes
            return np.outer(self.counts.arrivals, _log_ratio(rates, 1.0)) - rates
        forwards = leaving @ _log_ratio(between, sent[:, None]).T
        if self.likelihood.degree_corrected:
            return forwards + arriving.T @ _log_ratio(between, received)
        backwards = arriving.T @ _log_ratio(between, np.outer(sent, sizes / sizes.sum()))
        return forwards + backwards - sent / sizes


def _log_ratio(counts: Floats, totals: Floats | float) -> Floats:
    ratios = counts / np.where(counts > 0, totals, 1.0)
    return np.log(ratios, out=np.full(counts.shape, _IMPOSSIBLE), where=counts > 0)
