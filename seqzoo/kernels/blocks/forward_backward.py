"""Forward-backward along the blocks, for the rows of one tile.

This is the recursion of ``hmm.forward_backward`` with a state space per block, and lanes over
rows. As there, a floor keeps underflow from losing anything, and a row whose likelihood the floor
affects is computed again in logs. The cost per row is O(sum of M[t-1] M[t]).
"""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.blocks.gaussians import Factored, log_densities
from seqzoo.kernels.blocks.tiles import COLUMN, ROWS, STATE, Shape, extent, transition_index
from seqzoo.kernels.compiling import helper, inline
from seqzoo.kernels.hmm.forward_backward import FLOOR
from seqzoo.kernels.simd.buffers import aligned_zeros
from seqzoo.kernels.simd.elementary import exp, finite_or_zero, log
from seqzoo.kernels.simd.lanes import WIDTH, at_least, load, splat, store, where

_TOLERANCE = 1e-14


class Work(NamedTuple):
    """The tables of one tile. The last axis of each runs over its rows."""

    centred: Floats  # (largest d, ROWS)
    log_density: Floats  # (states, ROWS)
    forward: Floats  # (states, ROWS), summing to one within a block
    onward: Floats  # (states, ROWS), density times backward variable, rescaled
    occupancy: Floats  # (states, ROWS)
    inverse: Floats  # (T, ROWS), the rescaling of each block
    score: Floats  # (ROWS,), log-likelihoods
    floor_share: Floats  # (ROWS,), the share of the likelihood that the floor supplied


@helper
def new_work(shape: Shape) -> Work:
    """Allocate the tables."""
    n_blocks = len(shape.starts) - 1
    widest = 0
    for t in range(n_blocks):
        widest = max(widest, extent(shape, t, COLUMN))
    states = (shape.starts[-1, STATE], ROWS)
    return Work(
        centred=aligned_zeros((widest, ROWS)),
        log_density=aligned_zeros(states),
        forward=aligned_zeros(states),
        onward=aligned_zeros(states),
        occupancy=aligned_zeros(states),
        inverse=aligned_zeros((n_blocks, ROWS)),
        score=np.zeros(ROWS),
        floor_share=np.zeros(ROWS),
    )


@helper
def fill_densities(model: Factored, tile: Floats, work: Work) -> None:
    """Fill ``log_density``."""
    for t in range(len(work.inverse)):
        log_densities(model, tile, t, work.centred, work.log_density)


@helper
def forward_backward_tile(model: Factored, work: Work, weights: Floats, counts: Floats) -> None:
    """Fill ``score`` and ``occupancy``, and add expected transitions to ``counts``.

    ``weights`` is (1, ROWS) and ``counts`` (transitions, WIDTH). If ``counts`` has no rows,
    transitions are not counted and the weights have no effect.
    """
    for r in range(0, ROWS, WIDTH):
        _forward(model, work, r)
    for r in range(0, ROWS, WIDTH):
        _backward(model, work, r)
    if len(counts):
        for r in range(0, ROWS, WIDTH):
            _count_transitions(model, work, weights, counts, r)
    for row in range(ROWS):
        if not work.floor_share[row] < _TOLERANCE:
            _forward_backward_in_logs(model, work, weights[0, row], counts, row)


@inline
def _forward(model: Factored, work: Work, r: int) -> None:
    shape = model.shape
    score = splat(0.0)
    for t in range(len(work.inverse)):
        first = shape.starts[t, STATE]
        n_states = extent(shape, t, STATE)
        n_previous = extent(shape, t - 1, STATE) if t > 0 else 0
        peak = splat(-np.inf)
        sums = splat(0.0)
        for k in range(n_states):
            peak = at_least(peak, load(work.log_density, (first + k, r)))
        for k in range(n_states):
            predicted = splat(model.transitions[k] if t == 0 else 0.0)
            for j in range(n_previous):
                before = load(work.forward, (first - n_previous + j, r))
                predicted += before * model.transitions[transition_index(shape, t, j, k)]
            density = exp(load(work.log_density, (first + k, r)) - peak)
            store(work.onward, (first + k, r), density)
            mass = predicted * density + FLOOR
            store(work.forward, (first + k, r), mass)
            sums += mass
        inverse = 1.0 / sums
        store(work.inverse, (t, r), inverse)
        for k in range(n_states):
            store(work.forward, (first + k, r), load(work.forward, (first + k, r)) * inverse)
        score += peak + log(sums)
    store(work.score, (r,), score)


@inline
def _backward(model: Factored, work: Work, r: int) -> None:
    shape = model.shape
    floor_share = splat(0.0)
    for t in range(len(work.inverse) - 1, -1, -1):
        first = shape.starts[t, STATE]
        n_states = extent(shape, t, STATE)
        n_next = extent(shape, t + 1, STATE) if t + 1 < len(work.inverse) else 0
        for k in range(n_states):
            backward = splat(1.0 if n_next == 0 else 0.0)
            for j in range(n_next):
                after = load(work.onward, (first + n_states + j, r))
                backward += after * model.transitions[transition_index(shape, t + 1, k, j)]
            store(work.occupancy, (first + k, r), backward * load(work.forward, (first + k, r)))
            rescaled = backward * load(work.inverse, (t, r))
            store(work.onward, (first + k, r), rescaled * load(work.onward, (first + k, r)))
            floor_share += rescaled * FLOOR
    store(work.floor_share, (r,), floor_share)


@inline
def _count_transitions(
    model: Factored, work: Work, weights: Floats, counts: Floats, r: int
) -> None:
    """Count the rows that the floor did not affect. The others are counted in logs."""
    shape = model.shape
    exact = load(work.floor_share, (r,)) < _TOLERANCE
    weight = where(exact, load(weights, (0, r)), 0.0)
    for t in range(len(work.inverse)):
        first = shape.starts[t, STATE]
        n_previous = extent(shape, t - 1, STATE) if t > 0 else 1
        for j in range(n_previous):
            before = weight
            if t > 0:
                before = weight * load(work.forward, (first - n_previous + j, r))
            for k in range(extent(shape, t, STATE)):
                at = transition_index(shape, t, j, k)
                expected = before * model.transitions[at] * load(work.onward, (first + k, r))
                store(counts, (at, 0), load(counts, (at, 0)) + expected)


@helper
def _forward_backward_in_logs(
    model: Factored, work: Work, weight: float, counts: Floats, row: int
) -> None:
    """Filter one row in logs, then smooth: share each state's posterior among its predecessors."""
    shape = model.shape
    n_blocks = len(work.inverse)
    predicted = work.onward[:, row]
    filtered = work.forward[:, row]
    work.score[row] = 0.0
    for t in range(n_blocks):
        first = shape.starts[t, STATE]
        log_evidence = -np.inf
        for k in range(extent(shape, t, STATE)):
            if t == 0:
                log_mass = np.log(model.transitions[k])
            else:
                log_mass = -np.inf
                for j in range(extent(shape, t - 1, STATE)):
                    log_transition = np.log(model.transitions[transition_index(shape, t, j, k)])
                    log_joint = filtered[shape.starts[t - 1, STATE] + j] + log_transition
                    log_mass = np.logaddexp(log_mass, log_joint)
            predicted[first + k] = log_mass
            filtered[first + k] = log_mass + work.log_density[first + k, row]
            log_evidence = np.logaddexp(log_evidence, filtered[first + k])
        for state in range(first, shape.starts[t + 1, STATE]):
            filtered[state] -= finite_or_zero(log_evidence)
            work.occupancy[state, row] = math.exp(filtered[state]) if t + 1 == n_blocks else 0.0
        work.score[row] += log_evidence
    for t in range(n_blocks - 1, -1, -1):
        first = shape.starts[t, STATE]
        n_previous = extent(shape, t - 1, STATE) if t > 0 else 1
        for j in range(n_previous):
            for k in range(extent(shape, t, STATE)):
                at = transition_index(shape, t, j, k)
                expected = work.occupancy[first + k, row]
                if t > 0:
                    previous = first - n_previous + j
                    log_ratio = filtered[previous] - finite_or_zero(predicted[first + k])
                    expected *= math.exp(log_ratio + np.log(model.transitions[at]))
                    work.occupancy[previous, row] += expected
                if len(counts):
                    counts[at, 0] += weight * expected
