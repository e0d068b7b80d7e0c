"""Modal Baum-Welch: climb the density of an HMM on variable blocks, and group the summits."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.cores import parallel_map
from seqzoo.kernels.blocks.gaussians import Factored
from seqzoo.kernels.blocks.passes import forward_backward
from seqzoo.kernels.blocks.tiles import MEAN, tiled
from seqzoo.kernels.blocks.updates import modal_steps, precisions
from seqzoo.models.blocks.structure import Structure

# A climb ends when no coordinate moves by this share of its column's standard deviation.
_SETTLED = 1e-9
_MAX_STEPS = 5000


def path_means(structure: Structure, model: Factored, paths: np.ndarray) -> Floats:
    """Stack the means of each path's states, with columns in the order of the blocks."""
    blocks = zip(structure.parts(model.means, MEAN), structure.n_states, paths.T, strict=True)
    return np.hstack([means.reshape(m, -1)[states] for means, m, states in blocks])


def find_modes(
    structure: Structure,
    model: Factored,
    starts: Floats,
    scale: Floats,
    max_steps: int = _MAX_STEPS,
) -> Floats:
    """Give the mode above each start. Columns, here and in ``scale``, follow the blocks."""
    precision, columns = precisions(model), np.arange(starts.shape[1])

    def climb_rows(rows: slice) -> Floats:
        points = np.array(starts[rows], float, order="C")
        moving = np.arange(len(points))
        for _ in range(max_steps):
            here = points[moving]
            occupancy = forward_backward(model, tiled(here, columns), len(here))[1]
            steps = modal_steps(model, precision, here, occupancy)
            points[moving] = here + steps
            moving = moving[(np.abs(steps) > _SETTLED * scale).any(axis=1)]
            if not len(moving):
                break
        return points

    return np.concatenate(list(parallel_map(climb_rows, structure.chunks(len(starts)))))


def group(summits: Floats, reach: Floats, known: Floats | None = None) -> tuple[Ints, Floats]:
    """Give each summit's group, and each group's mode.

    Summits within ``reach`` of a ``known`` mode in every coordinate join it. Then the first that
    is left leads a new group, whose mode is the middle of its members' range.
    """
    labels, left = np.empty(len(summits), np.int64), np.arange(len(summits))
    modes = [] if known is None else list(known)
    label = 0
    while len(left):
        leader = modes[label] if label < len(modes) else summits[left[0]]
        # One coordinate rules out most summits, at a fraction of the cost of all.
        near = np.abs(summits[left, 0] - leader[0]) <= reach[0]
        near[near] = (np.abs(summits[left[near]] - leader) <= reach).all(axis=1)
        members, left = left[near], left[~near]
        labels[members] = label
        if label == len(modes):
            modes.append((summits[members].min(axis=0) + summits[members].max(axis=0)) / 2)
        label += 1
    return labels, np.array(modes)


def distinct_paths(paths: np.ndarray, n_states: Ints) -> tuple[np.ndarray, Ints]:
    """Give the distinct paths in lexicographic order, and which one each row has."""
    if np.log2(n_states).sum() > 20:
        distinct, which = np.unique(paths, axis=0, return_inverse=True)
        return distinct, which.ravel()
    codes = np.ravel_multi_index(tuple(paths.T), tuple(n_states))
    present = np.bincount(codes) > 0
    distinct = np.column_stack(np.unravel_index(np.flatnonzero(present), tuple(n_states)))
    return distinct.astype(paths.dtype), (np.cumsum(present) - 1)[codes]
