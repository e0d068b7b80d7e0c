"""One bagging method at one number of cells: Section 2.2 of the paper."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.data.container import Container
from seqzoo.inference.failures import Failure, describe_failures, failure_error
from seqzoo.inference.tasks import Workers
from seqzoo.kernels.bagging import replicates

_CELLS_PER_BATCH = 50_000
_MAX_BATCH_SIZE = 250
_MAX_ROUNDS = 50
_MIN_SHARE = 1e-6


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


class _Batch(NamedTuple):
    """For each of some replicates, the bounds of its cells and their k-means labels."""

    bounds: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Method:
    """How cells are drawn and clustered."""

    series: RunningCounts
    n_states: int
    n_replicates: int
    voronoi: bool
    weighted: bool

    def vote(
        self, n_cells: int, pilot_entropy: Floats | None, rng: np.random.Generator, workers: Workers
    ) -> Vote:
        """Run the replicates. Their cells are shorter where a pilot run's entropy was high."""
        intensity = self._intensity(pilot_entropy)
        favoured = np.flatnonzero(intensity > 1e-12)
        task = functools.partial(self._run_batch, n_cells, favoured, intensity[favoured].cumsum())
        batch_size = int(np.clip(_CELLS_PER_BATCH // n_cells, 1, _MAX_BATCH_SIZE))
        sizes = np.diff([*range(0, self.n_replicates, batch_size), self.n_replicates])
        jobs = list(zip(sizes, rng.spawn(len(sizes)), strict=True))
        outcomes = workers.map(task, jobs, "Bagging")
        if describe_failures(outcomes, "batches of replicates"):
            raise failure_error(outcomes, "batches of replicates")
        batches = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
        bounds = np.concatenate([batch.bounds for batch in batches])
        labels = np.concatenate([batch.labels for batch in batches])
        shares = relabelled_shares(bounds, labels, self.n_states)
        entropy = normalised_entropy(shares)
        return Vote(n_cells, shares, entropy, float(entropy.mean()))

    def _intensity(self, pilot_entropy: Floats | None) -> Floats:
        """Weigh each site as a Voronoi nucleus, or each but the last as the end of a cell."""
        if pilot_entropy is None:
            return np.zeros(0)
        return pilot_entropy if self.voronoi else pilot_entropy[:-1]

    def _run_batch(
        self, n_cells: int, favoured: Ints, cumulative: Floats, job: tuple[int, np.random.Generator]
    ) -> _Batch:
        size, rng = job
        series = self.series
        bounds = replicates.tessellate(
            len(series.codes), n_cells, self.voronoi, favoured, cumulative, size, rng
        )
        uniforms = rng.random((size, replicates.N_STARTS, self.n_states))
        labels = replicates.cluster_cells(
            series.codes, series.running, series.stride, bounds, self.weighted, uniforms
        )
        return _Batch(bounds, labels)


def relabelled_shares(bounds: np.ndarray, labels: np.ndarray, n_states: int) -> Floats:
    """Give each site's shares of the votes after Stephens' (2000) relabelling.

    It alternates between the mean of the replicates and the renumbering of each that is nearest
    to that mean in KL divergence, starting from the first replicate.
    """
    permutations = np.tile(np.arange(n_states), (len(labels), 1))
    shares = replicates.count_votes(bounds[:1], labels[:1], permutations)
    for iteration in range(_MAX_ROUNDS):
        nearest = _nearest_permutations(bounds, labels, shares)
        if iteration > 0 and np.array_equal(nearest, permutations):
            break
        permutations = nearest
        shares = replicates.count_votes(bounds, labels, permutations) / len(labels)
    return shares


def _nearest_permutations(bounds: np.ndarray, labels: np.ndarray, shares: Floats) -> Ints:
    """Give the renumbering of each replicate that is nearest to the shares in KL divergence."""
    n_sites, n_states = shares.shape
    running = np.zeros((n_sites + 1, n_states))
    np.cumsum(np.log(np.maximum(shares, _MIN_SHARE)), axis=0, out=running[1:])
    agreements = replicates.agreements(bounds, labels, running)
    permutations = agreements.argmax(axis=2)
    has_repeats = (np.sort(permutations) != np.arange(n_states)).any(axis=1)
    for replicate in np.flatnonzero(has_repeats):
        _, permutations[replicate] = linear_sum_assignment(agreements[replicate], maximize=True)
    return permutations


def normalised_entropy(shares: Floats) -> Floats:
    """Give each row's entropy as a share of the most that it could be."""
    return special.entr(shares).sum(axis=1) / np.log(max(shares.shape[1], 2))
