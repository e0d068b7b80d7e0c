"""Modal Baum-Welch: ascend the density of an HMM on variable blocks, and merge equal modes."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.cores import parallel_map
from seqzoo.kernels.blocks.gaussians import Factored
from seqzoo.kernels.blocks.passes import forward_backward
from seqzoo.kernels.blocks.tiles import MEAN, tiled
from seqzoo.kernels.blocks.updates import modal_steps, precisions
from seqzoo.models.blocks.structure import Structure

# An ascent ends when no coordinate moves by this share of its column's standard deviation.
_TOLERANCE = 1e-9
_MAX_STEPS = 5000


def path_means(structure: Structure, factored: Factored, paths: np.ndarray) -> Floats:
    """Stack the means of each path's states, with columns in the order of the blocks."""
    blocks = zip(structure.parts(factored.means, MEAN), structure.n_states, paths.T, strict=True)
    return np.hstack([means.reshape(n_states, -1)[states] for means, n_states, states in blocks])


def find_modes(
    structure: Structure,
    factored: Factored,
    starts: Floats,
    scale: Floats,
    max_steps: int = _MAX_STEPS,
) -> Floats:
    """Give the mode above each start. Columns, here and in ``scale``, follow the blocks."""
    precision = precisions(factored)
    columns = np.arange(starts.shape[1])

    def ascend_from(rows: slice) -> Floats:
        points = np.array(starts[rows], float, order="C")
        moving = np.arange(len(points))
        for _ in range(max_steps):
            here = points[moving]
            _, occupancy = forward_backward(factored, tiled(here, columns), len(here))
            steps = modal_steps(factored, precision, here, occupancy)
            points[moving] = here + steps
            moving = moving[(np.abs(steps) > _TOLERANCE * scale).any(axis=1)]
            if not len(moving):
                break
        return points

    return np.concatenate(list(parallel_map(ascend_from, structure.chunks(len(starts)))))


def merge_modes(
    end_points: Floats, tolerance: Floats, known: Floats | None = None
) -> tuple[Ints, Floats]:
    """Give the group of each ascent's end point, and each group's mode.

    End points within ``tolerance`` of a ``known`` mode in every coordinate join it. Then the
    first that is left leads a new group, whose mode is the middle of its members' range.
    """
    labels = np.empty(len(end_points), np.int64)
    left = np.arange(len(end_points))
    modes = [] if known is None else list(known)
    label = 0
    while len(left):
        leader = modes[label] if label < len(modes) else end_points[left[0]]
        # One coordinate rules out most points, at a fraction of the cost of all.
        near = np.abs(end_points[left, 0] - leader[0]) <= tolerance[0]
        near[near] = (np.abs(end_points[left[near]] - leader) <= tolerance).all(axis=1)
        members, left = left[near], left[~near]
        labels[members] = label
        if label == len(modes):
            modes.append((end_points[members].min(axis=0) + end_points[members].max(axis=0)) / 2)
        label += 1
    return labels, np.array(modes)


def distinct_paths(paths: np.ndarray, n_states: Ints) -> tuple[np.ndarray, Ints]:
    """Give the distinct paths in lexicographic order, and which one each row has."""
    if np.log2(n_states).sum() > 20:
        distinct, inverse = np.unique(paths, axis=0, return_inverse=True)
        return distinct, inverse.ravel()
    codes = np.ravel_multi_index(tuple(paths.T), tuple(n_states))
    present = np.bincount(codes) > 0
    distinct = np.column_stack(np.unravel_index(np.flatnonzero(present), tuple(n_states)))
    return distinct.astype(paths.dtype), (np.cumsum(present) - 1)[codes]
