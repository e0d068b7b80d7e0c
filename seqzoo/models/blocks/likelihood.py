"""The kernels applied to a table: its likelihood with the state probabilities, and simulation."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Points
from seqzoo.data.partitions import PartitionedPoints
from seqzoo.kernels.blocks import simulation
from seqzoo.kernels.blocks.passes import forward_backward
from seqzoo.kernels.blocks.tiles import STATE
from seqzoo.models.blocks.structure import Structure
from seqzoo.models.evaluation import Evaluation, Memberships, Totals
from seqzoo.models.parameters import Params

# Labels are matched on evenly spaced rows, once there are more state probabilities than this.
_MOST_PROBABILITIES = 4_000_000
# The same, where they have to be sent back from partitions.
_MOST_SENT = 400_000


class _Smoothed(NamedTuple):
    """What forward-backward says of some rows."""

    log_likelihoods: Floats
    #: The state probabilities of every ``stride``-th row.
    occupancy: Floats
    #: If rows were dropped, each state's size, rows won and entropy (3, states) over all of them.
    sums: Floats


def evaluate(structure: Structure, params: Params, data: Points | PartitionedPoints) -> Evaluation:
    """Give a term for each row of ``Points``, or for each partition of ``PartitionedPoints``."""
    n_probabilities = len(data) * sum(structure.n_states)
    kept_weights = case_weights = None
    if isinstance(data, Points):
        stride = 1 + n_probabilities // _MOST_PROBABILITIES
        smoothed = _smooth(structure, params, stride, data)
        kept_weights, case_weights = data.weights[::stride], data.weights
    else:
        stride = 2 + n_probabilities // _MOST_SENT
        parts = data.map_partitions(functools.partial(_smooth_partition, structure, params, stride))
        smoothed = _Smoothed(
            np.concatenate([part.log_likelihoods for part in parts]),
            np.concatenate([part.occupancy for part in parts]),
            np.sum([part.sums for part in parts], axis=0),
        )

    memberships = {}
    sums = structure.parts(smoothed.sums, STATE)
    for t, probabilities in enumerate(structure.parts(smoothed.occupancy, STATE)):
        full_data_totals = None
        if stride > 1:
            sizes, rows_won, entropies = sums[t]
            full_data_totals = Totals(sizes, used=rows_won > 0, entropy=entropies.sum())
        memberships[f"state_{t}"] = Memberships(
            probabilities,
            kept_weights,
            name=f"state {{}} of block {t}",
            full_data_totals=full_data_totals,
        )
    return Evaluation(smoothed.log_likelihoods, memberships, case_weights)


def _smooth_partition(structure: Structure, params: Params, stride: int, data: Points) -> _Smoothed:
    smoothed = _smooth(structure, params, stride, data)
    return smoothed._replace(log_likelihoods=smoothed.log_likelihoods.sum(keepdims=True))


def _smooth(structure: Structure, params: Params, stride: int, data: Points) -> _Smoothed:
    factored = structure.factorise(params)
    first_states = structure.shape.starts[:-1, STATE]
    log_likelihoods = np.empty(len(data))

    def smooth_chunk(tiles: Floats, rows: slice) -> tuple[Floats, Floats]:
        log_likelihoods[rows], occupancy = forward_backward(factored, tiles, rows.stop - rows.start)
        kept = occupancy[-rows.start % stride :: stride].copy()
        if stride == 1:
            return kept, np.empty(0)
        highest = np.maximum.reduceat(occupancy, first_states, axis=1)
        wins = occupancy == np.repeat(highest, structure.n_states, axis=1)
        return kept, data.weights[rows] @ np.array([occupancy, wins, special.entr(occupancy)])

    kept, sums = zip(*structure.over_rows(data.values, smooth_chunk), strict=True)
    return _Smoothed(log_likelihoods, np.concatenate(kept), np.sum(sums, axis=0))


def simulate(
    structure: Structure, params: Params, like: Points, weights: Floats, rng: np.random.Generator
) -> tuple[Points, Ints]:
    """Draw a row for each weight, and give its states too. Columns outside the blocks are zero."""
    packed = structure.pack(params)
    values = np.zeros((len(weights), len(like.columns)), like.values.dtype)
    states = np.empty((len(weights), len(structure.blocks)), np.int64)
    for rows in structure.chunks(len(weights)):
        n_rows = rows.stop - rows.start
        normals = rng.standard_normal((n_rows, len(structure.columns)))
        uniforms = rng.random((n_rows, len(structure.blocks)))
        values[rows, structure.columns], states[rows] = simulation.simulate(
            normals, uniforms, *packed, *structure.shape
        )
    return like.with_values(values, weights), states
