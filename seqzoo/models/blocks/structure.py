"""A block structure on one table: its parameters as the kernels take them, and passes over rows."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.cores import parallel_map
from seqzoo.kernels.blocks.gaussians import Factored, factorise
from seqzoo.kernels.blocks.passes import forward_backward, viterbi
from seqzoo.kernels.blocks.tiles import (
    COVARIANCE,
    MEAN,
    ROWS,
    STATE,
    TRANSITION,
    Packed,
    Shape,
    tiled,
)
from seqzoo.models.parameters import Params

# A chunk of rows has about this many values and state probabilities, so that it stays in cache.
_CELLS_PER_CHUNK = 2**18


def transition_name(t: int) -> str:
    """Name the probabilities that lead into a block."""
    return f"transition_{t}" if t else "initial"


@dataclass(frozen=True)
class Structure:
    """Blocks, as positions in a table's columns, with their numbers of states."""

    blocks: Sequence[Ints]
    n_states: Sequence[int]
    full: bool

    @functools.cached_property
    def columns(self) -> Ints:
        """Give the table's columns in the order of the blocks."""
        return np.concatenate(self.blocks)

    @functools.cached_property
    def shape(self) -> Shape:
        """Give the places of the blocks in the flat arrays."""
        d, m = np.array([len(block) for block in self.blocks]), np.array(self.n_states)
        counts = np.column_stack(
            [d, m, m * d, m * d * (d if self.full else 1), m * np.r_[1, m[:-1]]]
        )
        return Shape(np.insert(counts.cumsum(axis=0), 0, 0, axis=0), self.full)

    def parts(self, flat: np.ndarray, kind: int) -> list[np.ndarray]:
        """Cut the last axis of an array into a view for each block."""
        edges = self.shape.starts[:, kind].tolist()
        return [flat[..., a:b] for a, b in itertools.pairwise(edges)]

    def pack(self, params: Params) -> Packed:
        """Flatten parameters."""
        blocks = range(len(self.blocks))
        covariances = [params[f"covariance_{t}"] for t in blocks]
        return Packed(
            np.concatenate([params[transition_name(t)] for t in blocks], axis=None),
            np.concatenate([params[f"mean_{t}"] for t in blocks], axis=None),
            np.concatenate(
                covariances if self.full else [s.diagonal(0, 1, 2) for s in covariances], None
            ),
        )

    def unpack(self, packed: Packed) -> Params:
        """Undo ``pack``."""
        params = {}
        pieces = map(self.parts, packed, (TRANSITION, MEAN, COVARIANCE))
        for t, (transitions, means, covariances) in enumerate(zip(*pieces, strict=True)):
            m, d = self.n_states[t], len(self.blocks[t])
            params[transition_name(t)] = transitions.reshape(-1, m) if t else transitions
            params[f"mean_{t}"] = means.reshape(m, d)
            shaped = covariances.reshape(m, d, -1)
            params[f"covariance_{t}"] = shaped if self.full else shaped * np.eye(d)
        return params

    def factorise(self, params: Params) -> Factored:
        """Make parameters ready for a pass."""
        return factorise(self.shape, self.pack(params))

    def chunks(self, n_rows: int) -> list[slice]:
        """Cut rows into runs. The cuts ignore the number of cores, and so do all results."""
        width = len(self.columns) + self.shape.starts[-1, STATE]
        step = ROWS * max(8, _CELLS_PER_CHUNK // (ROWS * width))
        return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]

    def tiles(self, values: np.ndarray) -> Floats:
        """Copy rows of the table to tiles."""
        view = values.view()
        view.setflags(write=False)  # One compiled kernel then serves writable arrays too.
        return tiled(view, self.columns)

    def over_rows[Result](
        self, values: np.ndarray, task: Callable[[Floats, slice], Result]
    ) -> Iterator[Result]:
        """Yield ``task(tiles, rows)`` for each chunk of a table, using all cores."""
        return parallel_map(
            lambda rows: task(self.tiles(values[rows]), rows), self.chunks(len(values))
        )

    def forward_backward(self, model: Factored, values: np.ndarray) -> tuple[Floats, Floats]:
        """Give each row's log-likelihood, and its probabilities of all states."""
        results = self.over_rows(
            values, lambda tiles, r: forward_backward(model, tiles, r.stop - r.start)
        )
        scores, occupancies = zip(*results, strict=True)
        return np.concatenate(scores), np.concatenate(occupancies)

    def scores(self, model: Factored, values: np.ndarray) -> Floats:
        """Give each row's log-likelihood."""
        scores = self.over_rows(
            values, lambda tiles, r: forward_backward(model, tiles, r.stop - r.start)[0]
        )
        return np.concatenate(list(scores))

    def viterbi(self, model: Factored, values: np.ndarray) -> np.ndarray:
        """Give each row's likeliest states (rows, blocks)."""
        paths = self.over_rows(values, lambda tiles, r: viterbi(model, tiles, r.stop - r.start))
        return np.concatenate(list(paths))
