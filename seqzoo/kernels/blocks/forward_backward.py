"""Forward-backward along the blocks, for the rows of one tile.

This is the recursion of ``hmm.series`` with a state space per block, and lanes over rows. As
there, a floor keeps underflow from losing anything, and a row whose likelihood the floor affects
is computed again in logs. The cost per row is O(sum of M[t-1] M[t]).
"""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.blocks.gaussians import Factored, log_densities
from seqzoo.kernels.blocks.tiles import COLUMN, ROWS, STATE, TRANSITION, Shape, extent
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
    doubt: Floats  # (ROWS,), the share of the likelihood that the floor supplied


@helper
def new_work(shape: Shape) -> Work:
    """Allocate the tables."""
    n_blocks, widest = len(shape.starts) - 1, 0
    for t in range(n_blocks):
        widest = max(widest, extent(shape, t, COLUMN))
    states = (shape.starts[-1, STATE], ROWS)
    return Work(
        aligned_zeros((widest, ROWS)),
        aligned_zeros(states),
        aligned_zeros(states),
        aligned_zeros(states),
        aligned_zeros(states),
        aligned_zeros((n_blocks, ROWS)),
        np.zeros(ROWS),
        np.zeros(ROWS),
    )


@inline
def link(shape: Shape, t: int, previous: int, k: int) -> int:
    """Give the position of the transition from a state of block ``t - 1`` to one of block ``t``."""
    return shape.starts[t, TRANSITION] + previous * extent(shape, t, STATE) + k


@helper
def fill_densities(model: Factored, tile: Floats, work: Work) -> None:
    """Fill ``log_density``."""
    for t in range(len(work.inverse)):
        log_densities(model, tile, t, work.centred, work.log_density)


@helper
def smooth_tile(model: Factored, work: Work, weights: Floats, pairs: Floats) -> None:
    """Fill ``score`` and ``occupancy``, and add expected transitions to ``pairs`` (links, WIDTH).

    ``weights`` is (1, ROWS). With no rows in ``pairs``, transitions are not counted.
    """
    for r in range(0, ROWS, WIDTH):
        _forward(model, work, r)
    for r in range(0, ROWS, WIDTH):
        _backward(model, work, r)
    for r in range(0, ROWS if len(pairs) else 0, WIDTH):
        _add_pairs(model, work, weights, pairs, r)
    for row in range(ROWS):
        if not work.doubt[row] < _TOLERANCE:
            _smooth_in_logs(model, work, weights[0, row], pairs, row)


@inline
def _forward(model: Factored, work: Work, r: int) -> None:
    shape, score = model.shape, splat(0.0)
    for t in range(len(work.inverse)):
        first, n_states = shape.starts[t, STATE], extent(shape, t, STATE)
        n_previous = extent(shape, t - 1, STATE) if t > 0 else 0
        peak, sums = splat(-np.inf), splat(0.0)
        for k in range(n_states):
            peak = at_least(peak, load(work.log_density, (first + k, r)))
        for k in range(n_states):
            predicted = splat(model.transitions[k] if t == 0 else 0.0)
            for j in range(n_previous):
                before = load(work.forward, (first - n_previous + j, r))
                predicted += before * model.transitions[link(shape, t, j, k)]
            density = exp(load(work.log_density, (first + k, r)) - peak)
            store(work.onward, (first + k, r), density)
            store(work.forward, (first + k, r), predicted * density + FLOOR)
            sums += predicted * density + FLOOR
        inverse = 1.0 / sums
        store(work.inverse, (t, r), inverse)
        for k in range(n_states):
            store(work.forward, (first + k, r), load(work.forward, (first + k, r)) * inverse)
        score += peak + log(sums)
    store(work.score, (r,), score)


@inline
def _backward(model: Factored, work: Work, r: int) -> None:
    shape, doubt = model.shape, splat(0.0)
    for t in range(len(work.inverse) - 1, -1, -1):
        first, n_states = shape.starts[t, STATE], extent(shape, t, STATE)
        n_next = extent(shape, t + 1, STATE) if t + 1 < len(work.inverse) else 0
        for k in range(n_states):
            backward = splat(1.0 if n_next == 0 else 0.0)
            for j in range(n_next):
                after = load(work.onward, (first + n_states + j, r))
                backward += after * model.transitions[link(shape, t + 1, k, j)]
            store(work.occupancy, (first + k, r), backward * load(work.forward, (first + k, r)))
            rescaled = backward * load(work.inverse, (t, r))
            store(work.onward, (first + k, r), rescaled * load(work.onward, (first + k, r)))
            doubt += rescaled * FLOOR
    store(work.doubt, (r,), doubt)


@inline
def _add_pairs(model: Factored, work: Work, weights: Floats, pairs: Floats, r: int) -> None:
    shape, sure = model.shape, load(work.doubt, (r,)) < _TOLERANCE
    weight = where(sure, load(weights, (0, r)), 0.0)
    for t in range(len(work.inverse)):
        first, n_previous = shape.starts[t, STATE], extent(shape, t - 1, STATE) if t > 0 else 1
        for j in range(n_previous):
            before = weight * load(work.forward, (first - n_previous + j, r)) if t > 0 else weight
            for k in range(extent(shape, t, STATE)):
                at = link(shape, t, j, k)
                flow = before * model.transitions[at] * load(work.onward, (first + k, r))
                store(pairs, (at, 0), load(pairs, (at, 0)) + flow)


@helper
def _smooth_in_logs(model: Factored, work: Work, weight: float, pairs: Floats, row: int) -> None:
    """Filter one row in logs, then hand each state's posterior back to those it came from."""
    shape, n_blocks = model.shape, len(work.inverse)
    predicted, filtered = work.onward[:, row], work.forward[:, row]
    work.score[row] = 0.0
    for t in range(n_blocks):
        first, evidence = shape.starts[t, STATE], -np.inf
        n_previous = extent(shape, t - 1, STATE) if t > 0 else 0
        for k in range(extent(shape, t, STATE)):
            total = np.log(model.transitions[k]) if t == 0 else -np.inf
            for j in range(n_previous):
                flow = filtered[first - n_previous + j] + np.log(
                    model.transitions[link(shape, t, j, k)]
                )
                total = np.logaddexp(total, flow)
            predicted[first + k], filtered[first + k] = (
                total,
                total + work.log_density[first + k, row],
            )
            evidence = np.logaddexp(evidence, filtered[first + k])
        for state in range(first, shape.starts[t + 1, STATE]):
            filtered[state] -= finite_or_zero(evidence)
            work.occupancy[state, row] = math.exp(filtered[state]) if t + 1 == n_blocks else 0.0
        work.score[row] += evidence
    for t in range(n_blocks - 1, -1, -1):
        first, n_previous = shape.starts[t, STATE], extent(shape, t - 1, STATE) if t > 0 else 1
        for j in range(n_previous):
            for k in range(extent(shape, t, STATE)):
                flow = work.occupancy[first + k, row]
                if t > 0:
                    share = filtered[first - n_previous + j] - finite_or_zero(predicted[first + k])
                    flow *= math.exp(share + np.log(model.transitions[link(shape, t, j, k)]))
                    work.occupancy[first - n_previous + j, row] += flow
                if len(pairs):
                    pairs[link(shape, t, j, k), 0] += weight * flow
