"""The valleys between modes, found along ridgelines, as Lin and Li's conclusions suggest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.cores import parallel_map
from seqzoo.kernels.blocks.gaussians import Factored
from seqzoo.kernels.blocks.passes import forward_backward
from seqzoo.kernels.blocks.tiles import tiled
from seqzoo.kernels.blocks.updates import modal_steps, precisions
from seqzoo.models.blocks.structure import Structure

# The second mode's weight at each point of a ridgeline. Even steps in the log odds keep the points
# close together at the narrower mode, up to a ratio of variances of 3,000.
_WEIGHTS = special.expit(np.linspace(-8, 8, 49))
# Ridgelines are followed from each mode to this many of the nearest.
_N_NEIGHBOURS = 15


class Valley(NamedTuple):
    """Two modes, and the lowest log density on the ridgeline between them."""

    first: int
    second: int
    saddle: float


@dataclass(frozen=True)
class ModeTree:
    """The log density at each mode, and the shallowest valleys that join them all, highest first.

    Groups of modes are given by ``leaders``: for each mode, the one that stands for its group.
    """

    peaks: Floats
    valleys: list[Valley]

    @classmethod
    def find(cls, structure: Structure, factored: Factored, modes: Floats, scale: Floats) -> Self:
        """Follow the ridgelines. Columns, here and in ``scale``, follow the blocks."""
        columns = np.arange(modes.shape[1])
        peaks, occupancy = forward_backward(factored, tiled(modes, columns), len(modes))
        if len(modes) == 1:
            return cls(peaks, [])
        pairs = _neighbours(modes / scale)
        precision = precisions(factored)

        def saddles_of(rows: slice) -> Floats:
            # With the state probabilities of two modes mixed, a step of Modal Baum-Welch solves
            # the ridgeline's equation for the Gaussians that match the density at each.
            first, second = pairs[rows].T
            starts = modes[first]
            lowest = np.minimum(peaks[first], peaks[second])
            for weight in _WEIGHTS:
                mixed = (1 - weight) * occupancy[first] + weight * occupancy[second]
                points = starts + modal_steps(factored, precision, starts, mixed)
                heights, _ = forward_backward(factored, tiled(points, columns), len(points))
                lowest = np.minimum(lowest, heights)
            return lowest

        saddles = np.concatenate(list(parallel_map(saddles_of, structure.chunks(len(pairs)))))
        return cls(peaks, _highest_spanning_tree(pairs, saddles))

    def separability(self, valley: Valley, leaders: Ints) -> float:
        """Give the share by which the density falls from the lower group's peak to the saddle."""
        first = self.peaks[leaders == leaders[valley.first]].max()
        second = self.peaks[leaders == leaders[valley.second]].max()
        return float(-np.expm1(valley.saddle - min(first, second)))


def merge_groups(
    valleys: list[Valley], leaders: Ints, sizes: Floats, is_weak: Callable[[Valley, Ints], bool]
) -> Ints:
    """Join groups of modes across weak valleys, taken in order, until none is left.

    ``is_weak`` sees the groups as they stand, so that a small mode cannot bridge two large ones.
    """
    while True:
        remaining = between_groups(valleys, leaders)
        for valley in remaining:
            if is_weak(valley, leaders):
                leaders = join_groups(valley, leaders, sizes)
        if between_groups(valleys, leaders) == remaining:
            return leaders


def join_groups(valley: Valley, leaders: Ints, sizes: Floats) -> Ints:
    """Give the leaders once a valley's two groups are one, under the leader of the larger."""
    both = np.sort(leaders[[valley.first, valley.second]])
    totals = [sizes[leaders == leader].sum() for leader in both]
    return np.where(np.isin(leaders, both), both[np.argmax(totals)], leaders)


def between_groups(valleys: list[Valley], leaders: Ints) -> list[Valley]:
    """Give the valleys that part one group from another."""
    return [valley for valley in valleys if leaders[valley.first] != leaders[valley.second]]


def _neighbours(points: Floats) -> Ints:
    """Pair each point with its nearest, and with one listed before it, so that all are linked."""
    from scipy.spatial import KDTree  # noqa: PLC0415 (slow to import)

    n_nearest = min(_N_NEIGHBOURS + 1, len(points))
    _, nearest = KDTree(points).query(points, n_nearest)
    pairs = [np.column_stack([np.repeat(np.arange(len(points)), n_nearest), nearest.ravel()])]
    for i in range(1, len(points)):
        if nearest[i].min() >= i:
            earlier = ((points[:i] - points[i]) ** 2).sum(axis=1).argmin()
            pairs.append(np.array([[earlier, i]]))
    distinct = np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)
    return distinct[distinct[:, 0] != distinct[:, 1]]


def _highest_spanning_tree(pairs: Ints, saddles: Floats) -> list[Valley]:
    from scipy.cluster.hierarchy import DisjointSet  # noqa: PLC0415 (slow to import)

    joined = DisjointSet(range(pairs.max() + 1))
    valleys = []
    for i in np.argsort(-saddles, kind="stable"):
        first, second = pairs[i].tolist()
        if joined.merge(first, second):
            valleys.append(Valley(first, second, float(saddles[i])))
    return valleys
