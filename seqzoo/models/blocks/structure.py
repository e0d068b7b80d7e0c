"""A block structure on one table: its parameters as the kernels take them, and passes over rows."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.cores import parallel_map
from seqzoo.data import Points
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
from seqzoo.models.base import Model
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

    @property
    def block_sizes(self) -> Ints:
        """Count each block's variables."""
        return np.array([len(block) for block in self.blocks])

    @functools.cached_property
    def shape(self) -> Shape:
        """Give the places of the blocks in the flat arrays."""
        n_states = np.array(self.n_states)
        n_means = n_states * self.block_sizes
        n_covariances = n_means * self.block_sizes if self.full else n_means
        n_transitions = n_states * np.r_[1, n_states[:-1]]
        counts = np.column_stack(
            [self.block_sizes, n_states, n_means, n_covariances, n_transitions]
        )
        return Shape(np.insert(counts.cumsum(axis=0), 0, 0, axis=0), self.full)

    def parts(self, flat: np.ndarray, kind: int) -> list[np.ndarray]:
        """Cut the last axis of an array into a view for each block."""
        edges = self.shape.starts[:, kind].tolist()
        return [flat[..., start:end] for start, end in itertools.pairwise(edges)]

    def pack(self, params: Params) -> Packed:
        """Flatten parameters."""
        blocks = range(len(self.blocks))
        covariances = [params[f"covariance_{t}"] for t in blocks]
        if not self.full:
            covariances = [matrices.diagonal(axis1=1, axis2=2) for matrices in covariances]
        return Packed(
            np.concatenate([params[transition_name(t)] for t in blocks], axis=None),
            np.concatenate([params[f"mean_{t}"] for t in blocks], axis=None),
            np.concatenate(covariances, axis=None),
        )

    def unpack(self, packed: Packed) -> Params:
        """Undo ``pack``."""
        params = {}
        pieces = map(self.parts, packed, (TRANSITION, MEAN, COVARIANCE))
        for t, (transitions, means, covariances) in enumerate(zip(*pieces, strict=True)):
            n_states, n_variables = self.n_states[t], len(self.blocks[t])
            params[transition_name(t)] = transitions.reshape(-1, n_states) if t else transitions
            params[f"mean_{t}"] = means.reshape(n_states, n_variables)
            shaped = covariances.reshape(n_states, n_variables, -1)
            params[f"covariance_{t}"] = shaped if self.full else shaped * np.eye(n_variables)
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

        def run(rows: slice) -> Result:
            return task(self.tiles(values[rows]), rows)

        return parallel_map(run, self.chunks(len(values)))

    def log_likelihoods(self, factored: Factored, values: np.ndarray) -> Floats:
        """Give each row's log-likelihood."""
        chunks = self._run_kernel(forward_backward, factored, values)
        return np.concatenate([log_likelihoods for log_likelihoods, _ in chunks])

    def occupancy(self, factored: Factored, values: np.ndarray) -> Floats:
        """Give each row's probabilities of all states."""
        chunks = self._run_kernel(forward_backward, factored, values)
        return np.concatenate([occupancy for _, occupancy in chunks])

    def viterbi(self, factored: Factored, values: np.ndarray) -> np.ndarray:
        """Give each row's likeliest states (rows, blocks)."""
        return np.concatenate(list(self._run_kernel(viterbi, factored, values)))

    def _run_kernel[Result](
        self,
        kernel: Callable[[Factored, Floats, int], Result],
        factored: Factored,
        values: np.ndarray,
    ) -> Iterator[Result]:
        return self.over_rows(
            values, lambda tiles, rows: kernel(factored, tiles, rows.stop - rows.start)
        )


class BlockModel(Model[Points]):
    """What modal clusters and checks need of ``VariableBlockHMM``."""

    @abstractmethod
    def structure(self, data: Points) -> Structure:
        """Find the blocks' columns in a table."""

    @abstractmethod
    def least_sds(self, data: Points) -> Floats:
        """Give, for each of a table's columns, the least spread that its ties can resolve."""

    @abstractmethod
    def default_separability(self, params: Params, data: Points) -> float:
        """Give the separability below which an estimate's modes merge, unless the user sets one."""
