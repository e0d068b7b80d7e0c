"""The EM steps of the HMM on variable blocks: Section 3.1 of Lin and Li."""

import copy
import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.arrays import Floats, Ints
from seqzoo.cores import parallel_map
from seqzoo.data import Points
from seqzoo.inference.em import EMSteps, Schedule, steps_for
from seqzoo.kernels.blocks.gaussians import Factored, factorise
from seqzoo.kernels.blocks.passes import Statistics, e_step
from seqzoo.kernels.blocks.tiles import STATE, Packed
from seqzoo.kernels.blocks.updates import m_step
from seqzoo.models.blocks import starts
from seqzoo.models.blocks.coreset import coreset
from seqzoo.models.blocks.model import VariableBlockHMM
from seqzoo.models.blocks.split_merge import Block, split_and_merge
from seqzoo.models.blocks.structure import transition_name
from seqzoo.models.parameters import Params

#: Starts and moves are tried on about this many rows.
SEARCH_ROWS = 20_000
_FEWEST_KEPT = 50
# Tiles are kept between iterations if the table has fewer values than this.
_KEPT_VALUES = 2**23
# No variance falls below this share of its column's, even if every state collapses.
_LEAST_VARIANCE = 1e-9
_FLAT = 2 * _LEAST_VARIANCE
# The search is cut down once an iteration needs more multiplications than this.
_COSTLY = 2e7
# Large states gain by chance too, so charging a small one in full would lose real rare clusters.
_CHARGED = 1 / 3


@steps_for.register(VariableBlockHMM)
def _steps(model: VariableBlockHMM, data: Any) -> "BlockSteps":
    return (BlockSteps if isinstance(data, Points) else PartitionedSteps)(model, data)


class BlockSteps(EMSteps[tuple[Packed, Statistics]]):
    """An E-step that streams over the rows and keeps only sums, and the closed-form M-step."""

    def __init__(self, model: VariableBlockHMM, data: Points) -> None:
        self.model, self.data, self.structure = model, data, model.structure(data)
        self.chunks = self.structure.chunks(len(data))
        self.kept: dict[int, Floats] = {}

    def schedule(self) -> Schedule:
        sizes, starts = self.model.n_states, self.structure.shape.starts
        if max(sizes) == 1:
            return Schedule(n_starts=1, short_iter=2, n_finalists=1)
        effort = min(1.0, _COSTLY / (min(len(self.data), SEARCH_ROWS) * starts[-1].sum()))
        # One move mends one block, which is of little use among hundreds.
        n_moves = min(sum(sizes), 16) if len(sizes) <= 20 else 0
        n_starts = max(2, int(12 * effort))
        return Schedule(
            n_starts, 15, 2, 5000, rough_tol=3e-7, n_moves=n_moves, patience=4, real_gain=2.0
        )

    def coreset(self, rng: np.random.Generator) -> Points | None:
        if len(self.data) <= 1.5 * SEARCH_ROWS:
            return None
        return coreset(self.data, self.structure.columns, SEARCH_ROWS, rng)

    def start(self, rng: np.random.Generator) -> Params:
        """Cluster each block by itself. Transitions start even, as in the paper."""
        scheme = int(rng.integers(3))
        params: Params = {}
        for t, n_states in enumerate(self.model.n_states):
            states = starts.initial_states(self._rows(t), self.data.weights, n_states, scheme, rng)
            params |= self.gaussians(t, states, pooling=0.3)
            shape = (self.model.n_states[t - 1], n_states) if t else (n_states,)
            params[transition_name(t)] = np.full(shape, 1 / n_states)
        return params

    def neighbour(self, params: Params, rng: np.random.Generator) -> Params:
        """Split and merge states of one block."""
        occupancies, sizes = self.occupancies(params), np.array(self.model.n_states)
        t = int(rng.choice(len(sizes), p=(sizes - 1) / (sizes - 1).sum()))
        beside = [occupancies[s] for s in (t - 1, t + 1) if 0 <= s < len(sizes)]
        block = Block(self._rows(t), self.data.weights, beside, self.structure.full)
        occupancies[t] = split_and_merge(block, occupancies[t], rng)
        return params | self.gaussians(t, occupancies[t]) | self.transitions(occupancies)

    def e_step(self, params: Params) -> tuple[float, tuple[Packed, Statistics]]:
        packed = self.structure.pack(params)
        model = factorise(self.structure.shape, packed)
        sums = self.statistics(model)
        self.rows_by_state = sums.rows
        return float(sums.log_likelihood), (packed, sums)

    def statistics(self, model: Factored) -> Statistics:
        """Sum over all rows."""
        return _added(
            parallel_map(lambda r: e_step(model, self._tiles(r), self.data.weights[r]), self.chunks)
        )

    def m_step(self, params: Params, statistics: tuple[Packed, Statistics]) -> Params:
        floor = _LEAST_VARIANCE * self.data.moments[1][self.structure.columns] ** 2
        shape, share = self.structure.shape, self.model.min_variance
        return self.structure.unpack(m_step(shape, *statistics, share, floor))

    def penalty(self, params: Params) -> float:
        """Take back what states gain by hugging a handful of rows.

        With no more rows than it takes to pin down a covariance, a state gains all that the
        variance bound allows. The chance gain falls off quickly with more rows.
        """
        d = np.repeat([len(block) for block in self.structure.blocks], self.model.n_states)
        rows, enough = self.rows_by_state, d + 1 if self.structure.full else 2
        most = -0.5 * np.log(np.clip(self.model.min_variance, _LEAST_VARIANCE, 1)) * rows * d
        return float(_CHARGED * most @ (enough / np.maximum(rows, enough)) ** 6)

    def concerns(self, params: Params) -> list[str]:
        flat = []
        for t, block in enumerate(self.structure.blocks):
            least = params[f"covariance_{t}"].diagonal(0, 1, 2).min(axis=0)
            flat += list(self.data.columns[block[least < _FLAT * self.data.moments[1][block] ** 2]])
        message = (
            f"A state has collapsed onto one value of column {listed(flat)}, which makes the "
            "likelihood and the BIC arbitrary. Leave the column out, or add noise to its ties."
        )
        return [message] if flat else []

    def occupancies(self, params: Params) -> list[Floats]:
        """Give each block's state probabilities."""
        occupancy = self.structure.forward_backward(
            self.structure.factorise(params), self.data.values
        )[1]
        return self.structure.parts(occupancy, STATE)

    def gaussians(self, t: int, occupancy: Floats, pooling: float = 0.0) -> Params:
        """Give a block's means and covariances, nearer the pooled one if a state is small."""
        x, full = self._rows(t), self.structure.full
        centre, scale = (moment[self.structure.blocks[t]] for moment in self.data.moments)
        sizes, means, covariances = starts.moments(x, occupancy * self.data.weights[:, None], full)
        own = (1 - pooling) * (1 - 1 / (1 + occupancy.sum(axis=0) / x.shape[1]))[:, None, None]
        covariances = own * covariances + (1 - own) * np.average(covariances, axis=0, weights=sizes)
        covariances = (covariances if full else covariances * np.eye(len(scale))) + 1e-6 * np.eye(
            len(scale)
        )
        return {
            f"mean_{t}": centre + scale * means,
            f"covariance_{t}": covariances * np.outer(scale, scale),
        }

    def transitions(self, occupancies: list[Floats]) -> Params:
        """Give rough transitions, from the state probabilities of neighbouring blocks."""
        transitions, before = {}, self.data.weights
        for t, occupancy in enumerate(occupancies):
            counts = before.T @ occupancy
            counts += 1e-3 * counts.mean(axis=-1, keepdims=True) + 1e-12
            transitions[transition_name(t)] = counts / counts.sum(axis=-1, keepdims=True)
            before = occupancy * self.data.weights[:, None]
        return transitions

    def _rows(self, t: int) -> Floats:
        block, (centre, scale) = self.structure.blocks[t], self.data.moments
        return (self.data.values[:, block] - centre[block]) / np.where(scale > 0, scale, 1)[block]

    def _tiles(self, rows: slice) -> Floats:
        tiles = self.kept.get(rows.start)
        if tiles is None:
            tiles = self.structure.tiles(self.data.values[rows])
            if len(self.data) * len(self.structure.columns) <= _KEPT_VALUES:
                self.kept[rows.start] = tiles
        return tiles


class PartitionedSteps(BlockSteps):
    """Section 3.3: the parameters go to each partition, and only its sums come back."""

    data: Any

    def coreset(self, rng: np.random.Generator) -> Points:
        sizes = np.maximum(SEARCH_ROWS * self.data.lengths // len(self.data), _FEWEST_KEPT)
        seeds = rng.integers(2**63, size=len(sizes))
        task = functools.partial(_condense, self.structure.columns, self.data.moments)
        values, weights = map(
            np.concatenate, zip(*self.data.map_partitions(task, sizes, seeds), strict=True)
        )
        sample = Points(pd.DataFrame(values, columns=self.data.columns))
        return sample.with_weights(weights / weights.mean())

    def statistics(self, model: Factored) -> Statistics:
        return _added(self.data.map_partitions(functools.partial(_statistics, self.model, model)))


def _statistics(specification: VariableBlockHMM, model: Factored, part: Points) -> Statistics:
    structure = specification.structure(part)
    # Arrays arrive read-only, for which the kernel would be compiled again.
    model = copy.deepcopy(model)
    return _added(
        structure.over_rows(part.values, lambda tiles, r: e_step(model, tiles, part.weights[r]))
    )


def _condense(
    columns: Ints, moments: Any, part: Points, size: int, seed: int
) -> tuple[Floats, Floats]:
    """Give a few rows, with weights that sum to the number of all."""
    vars(part)["moments"] = moments
    kept = (
        part
        if len(part) <= 1.5 * size
        else coreset(part, columns, size, np.random.default_rng(seed))
    )
    return kept.values, kept.weights * len(part) / kept.weights.sum()


def _added(parts: Iterable[Statistics]) -> Statistics:
    return functools.reduce(lambda a, b: Statistics(*map(operator.add, a, b)), parts)
