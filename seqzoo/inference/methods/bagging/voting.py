"""One bagging method at one number of cells: Section 2.2 of the paper."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.data.container import Container
from seqzoo.inference.failures import Failure, describe_failures, failure_error
from seqzoo.inference.tasks import Workers
from seqzoo.kernels.bagging import replicates

_CELLS_PER_TASK, _MOST_PER_TASK = 50_000, 250
_MAX_ROUNDS, _LEAST_SHARE = 50, 1e-6


@dataclass(frozen=True)
class RunningCounts(Container):
    """The observed steps, with running counts at a stride that keeps them a few per site."""

    codes: Ints
    running: np.ndarray
    stride: int

    @classmethod
    def of(cls, data: Sequences) -> Self:
        """Count a sequence."""
        stride = 1 + (len(data.alphabet) - 1) // 8
        codes = data.codes[data.codes >= 0]
        return cls(codes, replicates.running_counts(codes, len(data.alphabet), stride), stride)


@dataclass(frozen=True)
class Vote:
    """Each site's shares of the replicates' labels, and their normalised entropy."""

    n_cells: int
    shares: Floats
    entropy: Floats
    mean_entropy: float


@dataclass(frozen=True)
class Method:
    """How cells are drawn and clustered."""

    series: RunningCounts
    n_states: int
    n_replicates: int
    voronoi: bool
    weighted: bool

    def vote(
        self, n_cells: int, guide: Floats | None, rng: np.random.Generator, workers: Workers
    ) -> Vote:
        """Run the replicates. Their cells are shorter where the entropy ``guide`` is high."""
        intensity = np.zeros(0) if guide is None else guide[: None if self.voronoi else -1]
        favoured = np.flatnonzero(intensity > 1e-12)
        each = int(np.clip(_CELLS_PER_TASK // n_cells, 1, _MOST_PER_TASK))
        counts = np.diff([*range(0, self.n_replicates, each), self.n_replicates])
        task = functools.partial(self._replicate, n_cells, favoured, intensity[favoured].cumsum())
        parts = workers.map(task, list(zip(counts, rng.spawn(len(counts)), strict=True)), "Bagging")
        if describe_failures(parts, "batches of replicates"):
            raise failure_error(parts, "batches of replicates")
        finished = [part for part in parts if not isinstance(part, Failure)]
        bounds, labels = map(np.concatenate, zip(*finished, strict=True))
        shares = relabelled_shares(bounds, labels, self.n_states)
        entropy = normalised_entropy(shares)
        return Vote(n_cells, shares, entropy, float(entropy.mean()))

    def _replicate(
        self, n_cells: int, favoured: Ints, cumulative: Floats, job: tuple[int, np.random.Generator]
    ) -> tuple[np.ndarray, np.ndarray]:
        (count, rng), series = job, self.series
        bounds = replicates.tessellate(
            len(series.codes), n_cells, self.voronoi, favoured, cumulative, count, rng
        )
        uniforms = rng.random((count, replicates.N_STARTS, self.n_states))
        return bounds, replicates.cluster_cells(
            series.codes, series.running, series.stride, bounds, self.weighted, uniforms
        )


def relabelled_shares(bounds: np.ndarray, labels: np.ndarray, n_states: int) -> Floats:
    """Give each site's shares of the votes after Stephens' (2000) relabelling.

    It alternates between the mean of the replicates and the renumbering of each that is nearest
    to that mean in KL divergence, starting from the first replicate.
    """
    orders = np.tile(np.arange(n_states), (len(labels), 1))
    shares = replicates.count_votes(bounds[:1], labels[:1], orders)
    for round_ in range(_MAX_ROUNDS):
        running = np.zeros((len(shares) + 1, n_states))
        np.cumsum(np.log(np.maximum(shares, _LEAST_SHARE)), axis=0, out=running[1:])
        agreements = replicates.agreements(bounds, labels, running)
        best = agreements.argmax(axis=2)
        for b in np.flatnonzero((np.sort(best) != np.arange(n_states)).any(axis=1)):
            best[b] = linear_sum_assignment(agreements[b], maximize=True)[1]
        if round_ and np.array_equal(best, orders):
            break
        orders = best
        shares = replicates.count_votes(bounds, labels, orders) / len(labels)
    return shares


def normalised_entropy(shares: Floats) -> Floats:
    """Give each row's entropy as a share of the most that it could be."""
    return special.entr(shares).sum(axis=1) / np.log(max(shares.shape[1], 2))
