"""The EM steps of the HMM on variable blocks: Section 3.1 of Lin and Li."""

import copy
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.cores import parallel_map
from seqzoo.data import Points
from seqzoo.kernels.blocks import passes, updates
from seqzoo.kernels.blocks.gaussians import Factored, factorise
from seqzoo.kernels.blocks.tiles import STATE, Packed
from seqzoo.models.blocks import chance_gain, starts
from seqzoo.models.blocks.coreset import coreset
from seqzoo.models.blocks.split_merge import Block, Move, merge_and_split
from seqzoo.models.blocks.structure import Structure, transition_name
from seqzoo.models.em import EMSteps, Schedule
from seqzoo.models.parameters import Params

#: Starts and moves are tried on about this many rows.
SEARCH_ROWS = 20_000
_FEWEST_PER_PARTITION = 50
# Tiles are kept between iterations if the table has fewer values than this.
_CACHED_VALUES = 2**23
# No variance falls below this share of its column's, even if every state is degenerate.
_LEAST_VARIANCE = 1e-9
_DEGENERATE_VARIANCE = 2 * _LEAST_VARIANCE
# A covariance that is held in a slightly oblique direction has a diagonal a little above the bound.
_NEAR_BOUND = 1.1
# The search is cut down once an iteration needs more multiplications than this.
_COSTLY = 2e7


class Statistics(NamedTuple):
    """The parameters of an E-step as the kernels take them, and the weighted sums about them."""

    packed: Packed
    sums: passes.Statistics


class BlockSteps(EMSteps[Statistics]):
    """An E-step that streams over the rows and keeps only sums, and the closed-form M-step."""

    def __init__(
        self,
        structure: Structure,
        data: Points,
        *,
        min_variance: float,
        least_sds: Floats,
        penalty_weight: float,
    ) -> None:
        self.structure = structure
        self.data = data
        self.min_variance = min_variance
        self.least_sds = least_sds
        self.penalty_weight = penalty_weight
        self.chunks = structure.chunks(len(data))
        self._cached_tiles: dict[int, Floats] = {}

    def schedule(self) -> Schedule:
        n_states = self.structure.n_states
        if max(n_states) == 1:
            return Schedule(n_starts=1, short_iter=2, n_finalists=1)
        work = min(len(self.data), SEARCH_ROWS) * self.structure.shape.starts[-1].sum()
        effort = min(1.0, _COSTLY / work)
        return Schedule(
            n_starts=max(2, int(12 * effort)),
            short_iter=15,
            n_finalists=2,
            max_iter=5000,
            search_tol=3e-7,
            # One move mends one block, which is of little use among hundreds.
            n_moves=min(sum(n_states), 16) if len(n_states) <= 20 else 0,
            patience=4,
            min_gain=2.0,
        )

    def coreset(self, rng: np.random.Generator) -> Points | None:
        if len(self.data) <= 1.5 * SEARCH_ROWS:
            return None
        return coreset(self.data, self.structure.columns, SEARCH_ROWS, rng)

    def start(self, rng: np.random.Generator) -> Params:
        """Cluster each block by itself. Transitions start even, as in the paper."""
        scheme = starts.SCHEMES[rng.integers(len(starts.SCHEMES))]
        params: Params = {}
        for t, n_states in enumerate(self.structure.n_states):
            rows = self._standardised(t)
            occupancy = starts.initial_states(rows, self.data.weights, n_states, scheme, rng)
            params |= self._gaussians(t, occupancy, pooling=0.3)
            shape = (self.structure.n_states[t - 1], n_states) if t else (n_states,)
            params[transition_name(t)] = np.full(shape, 1 / n_states)
        return params

    def neighbour(
        self, params: Params, rng: np.random.Generator, others: Sequence[Params] = ()
    ) -> Params:
        """Split and merge states of one block."""
        n_spare = np.array(self.structure.n_states) - 1
        t = int(rng.choice(len(n_spare), p=n_spare / n_spare.sum()))
        return self.moved(params, t, merge_and_split, rng)

    def moved(self, params: Params, t: int, move: Move, rng: np.random.Generator) -> Params:
        """Give a start after a move in block ``t``, which may change its number of states."""
        factored = self.structure.factorise(params)
        occupancies = self.structure.parts(
            self.structure.occupancy(factored, self.data.values), STATE
        )
        adjacent = [occupancies[s] for s in (t - 1, t + 1) if 0 <= s < len(occupancies)]
        block = Block(self._untied(t, rng), self.data.weights, adjacent, self.structure.full)
        occupancies[t] = move(block, occupancies[t], rng)
        return params | self._gaussians(t, occupancies[t]) | self._transitions(occupancies)

    def e_step(self, params: Params) -> tuple[float, Statistics]:
        packed = self.structure.pack(params)
        factored = factorise(self.structure.shape, packed)
        sums = self._sum_over_rows(factored)
        is_positive_definite = np.isfinite(factored.log_peaks).all()
        log_likelihood = float(sums.log_likelihood) if is_positive_definite else np.nan
        return log_likelihood, Statistics(packed, sums)

    def m_step(self, params: Params, statistics: Statistics) -> Params:
        packed, sums = statistics
        updated, _ = updates.m_step(
            self.structure.shape, packed, sums, self.min_variance, self._floor
        )
        return self.structure.unpack(updated)

    def gradient(self, params: Params, statistics: Statistics) -> Params:
        shape = self.structure.shape
        packed, sums = statistics
        gradient = self.structure.unpack(updates.gradient(shape, packed, sums))
        _, is_held = updates.m_step(shape, packed, sums, self.min_variance, self._floor)
        for t, held in enumerate(self.structure.parts(is_held, STATE)):
            gradient[f"covariance_{t}"][held] = np.nan
        return gradient

    def in_data_units(self, name: str, change: Floats, params: Params) -> Floats:
        kind, _, block = name.partition("_")
        if kind != "mean":
            return change
        roots = np.linalg.cholesky(params[f"covariance_{block}"])
        return np.einsum("kij,kj->ki", roots, change)

    def degenerate(self, params: Params, statistics: Statistics) -> dict[str, Bools]:
        """Mark the states whose rows cannot span a covariance, so that only its bound sets it."""
        masks = {}
        for t, n_rows in enumerate(self.structure.parts(statistics.sums.rows, STATE)):
            n_needed = len(self.structure.blocks[t]) + 1 if self.structure.full else 2
            if (too_few := n_rows.round() < n_needed).any():
                masks[f"mean_{t}"] = too_few[:, None]
                masks[f"covariance_{t}"] = too_few[:, None, None] & (params[f"covariance_{t}"] != 0)
        return masks

    def penalty(self, statistics: Statistics) -> float:
        """Take back what small states are expected to gain by chance."""
        gains = chance_gain.excess(
            statistics.sums.rows,
            n_variables=np.repeat(self.structure.block_sizes, self.structure.n_states),
            full=self.structure.full,
            min_variance=max(self.min_variance, _LEAST_VARIANCE),
        )
        return self.penalty_weight * float(gains.sum())

    def concerns(self, params: Params) -> list[str]:
        _, sds = self.data.moments
        concerns = []
        collapsed = self._narrower_than(params, _DEGENERATE_VARIANCE * sds**2)
        if len(collapsed):
            concerns.append(
                "A state has collapsed onto one value of column "
                f"{listed(self.data.columns[collapsed])}, which makes the likelihood and the BIC "
                "arbitrary. Leave the column out, or set the model's resolution."
            )
        held = self.held_by_ties(params)
        if len(held):
            concerns.append(
                "A state would have collapsed onto one value of column "
                f"{listed(self.data.columns[held])}, where many rows are tied. Its spread is held "
                "at half of the column's resolution, and by default modes with a shallow valley "
                "between them count as one cluster."
            )
        return concerns

    def held_by_ties(self, params: Params) -> Ints:
        """Give the table's columns in which the resolution sets the spread of some state."""
        _, sds = self.data.moments
        # The pooled variance, of which the bound takes a share, is at most the column's.
        bound = self.least_sds**2 + self.min_variance * sds**2
        return self._narrower_than(params, np.where(self.least_sds > 0, _NEAR_BOUND * bound, 0))

    def _narrower_than(self, params: Params, variances: Floats) -> Ints:
        narrowest = [
            params[f"covariance_{t}"].diagonal(axis1=1, axis2=2).min(axis=0)
            for t in range(len(self.structure.blocks))
        ]
        columns = self.structure.columns
        return columns[np.concatenate(narrowest) < variances[columns]]

    @functools.cached_property
    def _floor(self) -> Floats:
        _, sds = self.data.moments
        return (_LEAST_VARIANCE * sds**2 + self.least_sds**2)[self.structure.columns]

    def _sum_over_rows(self, factored: Factored) -> passes.Statistics:
        def sum_chunk(rows: slice) -> passes.Statistics:
            return passes.e_step(factored, self._tiles(rows), self.data.weights[rows])

        return _add_up(parallel_map(sum_chunk, self.chunks))

    def _gaussians(self, t: int, occupancy: Floats, pooling: float = 0.0) -> Params:
        """Give a block's means and covariances, nearer the pooled one if a state is small."""
        rows = self._standardised(t)
        centre, scale = (moment[self.structure.blocks[t]] for moment in self.data.moments)
        weights = occupancy * self.data.weights[:, None]
        sizes, means, covariances = starts.moments(rows, weights, self.structure.full)
        rows_per_variable = occupancy.sum(axis=0) / rows.shape[1]
        unpooled = (1 - pooling) * (1 - 1 / (1 + rows_per_variable))[:, None, None]
        pooled = np.average(covariances, axis=0, weights=sizes)
        covariances = unpooled * covariances + (1 - unpooled) * pooled
        identity = np.eye(len(scale))
        least = 1e-6 + (self.least_sds[self.structure.blocks[t]] / scale) ** 2
        if not self.structure.full:
            covariances = covariances * identity
        return {
            f"mean_{t}": centre + scale * means,
            f"covariance_{t}": (covariances + least * identity) * np.outer(scale, scale),
        }

    def _transitions(self, occupancies: list[Floats]) -> Params:
        """Give rough transitions, from the state probabilities of neighbouring blocks."""
        transitions = {}
        previous = self.data.weights
        for t, occupancy in enumerate(occupancies):
            counts = previous.T @ occupancy
            counts += 1e-3 * counts.mean(axis=-1, keepdims=True) + 1e-12
            transitions[transition_name(t)] = counts / counts.sum(axis=-1, keepdims=True)
            previous = occupancy * self.data.weights[:, None]
        return transitions

    def _standardised(self, t: int) -> Floats:
        block = self.structure.blocks[t]
        means, sds = self.data.moments
        return (self.data.values[:, block] - means[block]) / np.where(sds > 0, sds, 1)[block]

    def _untied(self, t: int, rng: np.random.Generator) -> Floats:
        """Give standardised rows with their ties spread out, so that no move aims at a tie."""
        block = self.structure.blocks[t]
        rows = self._standardised(t)
        if not self.least_sds[block].any():
            return rows
        _, sds = self.data.moments
        return rng.normal(rows, self.least_sds[block] / sds[block])

    def _tiles(self, rows: slice) -> Floats:
        tiles = self._cached_tiles.get(rows.start)
        if tiles is None:
            tiles = self.structure.tiles(self.data.values[rows])
            if len(self.data) * len(self.structure.columns) <= _CACHED_VALUES:
                self._cached_tiles[rows.start] = tiles
        return tiles


class PartitionedSteps(BlockSteps):
    """Section 3.3: the parameters go to each partition, and only its sums come back."""

    data: Any

    def coreset(self, rng: np.random.Generator) -> Points:
        sizes = np.maximum(SEARCH_ROWS * self.data.lengths // len(self.data), _FEWEST_PER_PARTITION)
        seeds = rng.integers(2**63, size=len(sizes))
        task = functools.partial(_partition_coreset, self.structure.columns, self.data.moments)
        parts = self.data.map_partitions(task, sizes, seeds)
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        sample = Points(pd.DataFrame(values, columns=self.data.columns))
        return sample.with_weights(weights / weights.mean())

    def _sum_over_rows(self, factored: Factored) -> passes.Statistics:
        task = functools.partial(_sum_over_partition, self.structure, factored)
        return _add_up(self.data.map_partitions(task))


def _sum_over_partition(
    structure: Structure, factored: Factored, part: Points
) -> passes.Statistics:
    # Arrays arrive read-only, for which the kernel would be compiled again.
    structure, factored = copy.deepcopy((structure, factored))

    def sum_chunk(tiles: Floats, rows: slice) -> passes.Statistics:
        return passes.e_step(factored, tiles, part.weights[rows])

    return _add_up(structure.over_rows(part.values, sum_chunk))


def _partition_coreset(
    columns: Ints, moments: tuple[Floats, Floats], part: Points, size: int, seed: int
) -> tuple[Floats, Floats]:
    """Give a few rows, with weights that sum to the number of all."""
    kept = part
    if len(part) > 1.5 * size:
        kept = coreset(part.with_moments(moments), columns, size, np.random.default_rng(seed))
    return kept.values, kept.weights * len(part) / kept.weights.sum()


def _add_up(parts: Iterable[passes.Statistics]) -> passes.Statistics:
    return functools.reduce(lambda a, b: passes.Statistics(*map(operator.add, a, b)), parts)
