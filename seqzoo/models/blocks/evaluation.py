"""One pass over a table, which keeps the state probabilities of only some rows if it is large."""

import functools
from typing import Any

import numpy as np
from scipy import special

from seqzoo.arrays import Floats
from seqzoo.data import Points
from seqzoo.kernels.blocks.passes import forward_backward
from seqzoo.kernels.blocks.tiles import STATE
from seqzoo.models.blocks.structure import Structure
from seqzoo.models.evaluation import Evaluation, Memberships, Totals
from seqzoo.models.parameters import Params

# Labels are matched on evenly spaced rows, once there are more state probabilities than this.
_MOST_PROBABILITIES, _MOST_SENT = 4_000_000, 400_000


def evaluate(structure: Structure, params: Params, data: Any) -> Evaluation:
    """Give a term for each row of ``Points``, or for each partition of ``PartitionedPoints``."""
    n_probabilities = len(data) * sum(structure.n_states)
    if isinstance(data, Points):
        stride = 1 + n_probabilities // _MOST_PROBABILITIES
        scores, kept, sums = _visit(structure, params, stride, data)
        weights, term_weights = data.weights[::stride], data.weights
    else:
        stride = 2 + n_probabilities // _MOST_SENT
        parts = data.map_partitions(functools.partial(_summarise, structure, params, stride))
        scores, kept = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        sums, weights, term_weights = np.sum([part[2] for part in parts], axis=0), None, None
    totals = structure.parts(sums, STATE)
    memberships = {
        f"state_{t}": Memberships(
            probabilities,
            weights,
            name=f"state {{}} of block {t}",
            exact=Totals(own[0], own[1] > 0, own[2].sum()) if stride > 1 else None,
        )
        for t, (probabilities, own) in enumerate(
            zip(structure.parts(kept, STATE), totals, strict=True)
        )
    }
    return Evaluation(scores, memberships, term_weights)


def _summarise(
    structure: Structure, params: Params, stride: int, data: Points
) -> tuple[Floats, ...]:
    scores, *rest = _visit(structure, params, stride, data)
    return scores.sum(keepdims=True), *rest


def _visit(structure: Structure, params: Params, stride: int, data: Points) -> tuple[Floats, ...]:
    """Give the scores, the kept probabilities and, if some are dropped, the sums of ``Totals``."""
    model, edges = structure.factorise(params), structure.shape.starts[:-1, STATE]
    scores = np.empty(len(data))

    def visit(tiles: Floats, rows: slice) -> tuple[Floats, Floats]:
        scores[rows], occupancy = forward_backward(model, tiles, rows.stop - rows.start)
        kept = occupancy[-rows.start % stride :: stride].copy()
        if stride == 1:
            return kept, np.empty(0)
        peaks = np.repeat(np.maximum.reduceat(occupancy, edges, axis=1), structure.n_states, axis=1)
        terms = np.array([occupancy, occupancy == peaks, special.entr(occupancy)])
        return kept, data.weights[rows] @ terms

    kept, sums = zip(*structure.over_rows(data.values, visit), strict=True)
    return scores, np.concatenate(kept), np.sum(sums, axis=0)
