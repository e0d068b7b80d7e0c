"""The paper's fit: spectral clustering, then the improvement of its Algorithm 2."""

import heapq
import itertools

import numpy as np
from scipy import special

from seqzoo.arguments import listed
from seqzoo.arrays import Floats, Ints
from seqzoo.cores import single_threaded
from seqzoo.inference.em import EMSteps, Schedule, steps_for
from seqzoo.kernels.bmc.counts import best_clusters
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.model import BlockMarkovChain
from seqzoo.models.bmc.observed import Observed, count_by_cluster
from seqzoo.models.bmc.spectral import embedding
from seqzoo.models.parameters import Params

# The starts may cost about this many multiplications per sweep in all.
_BUDGET = 2e8
_N_PROBES = 12
# Stands for the log of zero, which a count of zero must cancel.
_IMPOSSIBLE = -1e6


@steps_for.register(BlockMarkovChain)
class BlockChainSteps(EMSteps[None]):
    """Moves every symbol at once to its likeliest cluster, in O(nonzeros + n K^2) per sweep.

    The paper's step can overshoot and cycle. When it would lower the likelihood, only the
    symbols that gain most are moved.
    """

    def __init__(self, model: BlockMarkovChain, data: Observed) -> None:
        self.model, self.data, self.counts = model, data, data.transitions
        self.latest: tuple[Ints, tuple[Floats, ...]] | None = None

    def schedule(self) -> Schedule:
        k = self.model.n_clusters
        cost = 10 * self.counts.matrix.nnz + len(self.counts.alphabet) * k**2
        n_starts = int(np.clip(_BUDGET / cost, 2, 100)) if k > 1 else 1
        return Schedule(n_starts, short_iter=8, n_finalists=max(1, n_starts // 10), max_iter=200)

    def prepare(self) -> None:
        self._points(self.model.n_clusters)

    def start(self, rng: np.random.Generator) -> Params:
        return self._estimate(self._from_spectrum(self.model.n_clusters, rng))

    def extra_starts(self, rng: np.random.Generator) -> list[Params]:
        """Find one cluster more, and merge the pairs that cost least."""
        k = self.model.n_clusters
        if self.schedule().n_starts < 2 * _N_PROBES or k >= min(len(self.counts.alphabet), 50):
            return []
        labels = self._from_spectrum(k + 1, rng)
        between = count_by_cluster(self.counts, labels, k + 1)[2]

        def height(joined: Ints) -> float:
            merge = np.eye(k)[joined]
            return self._height(merge.T @ between @ merge, np.bincount(joined[labels]))

        joins = [np.insert(np.arange(k), b, a) for a, b in itertools.combinations(range(k + 1), 2)]
        return [self._estimate(own[labels]) for own in heapq.nlargest(_N_PROBES, joins, height)]

    def e_step(self, params: Params) -> tuple[float, None]:
        if self.model.order > 1:
            return float(self.model.evaluate(params, self.data).terms.sum()), None
        between = self._between(assignment_of(params))
        emitted = special.xlogy(self.counts.arrivals, self.model.within(params)).sum()
        return float(special.xlogy(between, params["transition"]).sum() + emitted), None

    def m_step(self, params: Params, statistics: None) -> Params:
        old = assignment_of(params)
        height = self._profile(old)
        best, gains = best_clusters(self._scores(old), old)
        movers = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        while len(movers):
            new = old.copy()
            new[movers] = best[movers]
            if (
                np.bincount(new, minlength=self.model.n_clusters).all()
                and self._profile(new) > height
            ):
                return self._estimate(new)
            movers = movers[: len(movers) // 2]
        return self._estimate(old)

    def concerns(self, params: Params) -> list[str]:
        assignment = assignment_of(params)
        unseen = self.counts.arrivals + self.counts.departures == 0
        share = np.bincount(assignment, unseen) / np.bincount(assignment)
        return [
            f"cluster {k} is mostly symbols that are in no transition, such as "
            f"{listed(self.counts.alphabet[unseen & (assignment == k)][:3])}. Leave them out of "
            "the alphabet, or set degree_corrected=True."
            for k in np.flatnonzero(share > 0.5)
            if not self.model.degree_corrected
        ]

    def _points(self, rank: int) -> Floats:
        return embedding(self.counts, rank, self.model.trim, self.model.degree_corrected)

    def _from_spectrum(self, n_clusters: int, rng: np.random.Generator) -> Ints:
        from sklearn.cluster import k_means  # noqa: PLC0415 (slow to import)

        points, seed = self._points(n_clusters), int(rng.integers(2**31))
        with single_threaded("openmp"):
            return k_means(points, n_clusters, n_init=1, random_state=seed)[1].astype(np.int64)

    def _tallies(self, assignment: Ints) -> tuple[Floats, ...]:
        if self.latest is None or not np.array_equal(self.latest[0], assignment):
            self.latest = (
                assignment,
                count_by_cluster(self.counts, assignment, self.model.n_clusters),
            )
        return self.latest[1]

    def _between(self, assignment: Ints) -> Floats:
        between = self._tallies(assignment)[2]
        return between if self.model.order else between.sum(axis=0)

    def _estimate(self, assignment: Ints) -> Params:
        between = self._between(assignment) if self.model.order <= 1 else None
        return self.model.estimate(assignment, self.data, between)

    def _profile(self, assignment: Ints) -> float:
        """Give the highest likelihood of a partition at order 0 or 1, up to a constant."""
        return self._height(self._tallies(assignment)[2], np.bincount(assignment))

    def _height(self, pairs: Floats, sizes: Ints) -> float:
        received = pairs.sum(axis=0)
        between = pairs if self.model.order else received
        room = received if self.model.degree_corrected else sizes
        moving = special.entr(between.sum(axis=-1)).sum() - special.entr(between).sum()
        return float(moving - special.xlogy(received, room).sum())

    def _scores(self, assignment: Ints) -> Floats:
        """Give line 9 of Algorithm 2, for each symbol and cluster."""
        leaving, arriving, between = self._tallies(assignment)
        sent, received = between.sum(axis=1), between.sum(axis=0)
        sizes = np.bincount(assignment, minlength=len(between))
        if self.model.order == 0:
            rates = received / sizes
            return np.outer(self.counts.arrivals, _log(rates, 1.0)) - rates
        forwards = leaving @ _log(between, sent[:, None]).T
        if self.model.degree_corrected:
            return forwards + arriving.T @ _log(between, received)
        return (
            forwards
            + arriving.T @ _log(between, np.outer(sent, sizes / sizes.sum()))
            - sent / sizes
        )


def _log(counts: Floats, totals: Floats | float) -> Floats:
    ratios = counts / np.where(counts > 0, totals, 1.0)
    return np.log(ratios, out=np.full(counts.shape, _IMPOSSIBLE), where=counts > 0)
