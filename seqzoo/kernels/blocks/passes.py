"""Passes over tiles of rows: the E-step, forward-backward and Viterbi."""

from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.blocks.forward_backward import fill_densities, forward_backward_tile, new_work
from seqzoo.kernels.blocks.gaussians import Factored, add_moments
from seqzoo.kernels.blocks.tiles import ROWS, STATE, extent, transition_index
from seqzoo.kernels.compiling import helper, kernel
from seqzoo.kernels.simd.buffers import aligned_zeros
from seqzoo.kernels.simd.lanes import WIDTH, at_least, load, splat, store, total, where

# A path whose log density is this far below the best path's adds less than rounding.
_NEGLIGIBLE_LOG_RATIO = 50.0


class Statistics(NamedTuple):
    """The sufficient statistics of some rows. Those of different rows add up, field by field."""

    log_likelihood: float
    transition_counts: Floats  # expected transitions, in the shape of the transitions
    weights: Floats  # (states,)
    rows: Floats  # (states,), like weights, but a row never counts for less than one
    first: Floats  # weighted sums of x - mean, in the shape of the means
    second: Floats  # lower triangles of their outer products, in the shape of the covariances


@kernel
def e_step(model: Factored, tiles: Floats, weights: Floats) -> Statistics:
    """Run the E-step, given a weight for each real row of the tiles."""
    work = new_work(model.shape)
    n_states = len(model.log_peaks)
    transition_counts = aligned_zeros((len(model.transitions), WIDTH))
    state_weights = aligned_zeros((n_states, WIDTH))
    rows = aligned_zeros((n_states, WIDTH))
    first = aligned_zeros((len(model.means), WIDTH))
    second = aligned_zeros((len(model.whitening), WIDTH))
    tile_weights = aligned_zeros((1, ROWS))
    log_likelihood = 0.0
    for i in range(len(tiles)):
        tile = tiles[i]
        for r in range(ROWS):
            row = i * ROWS + r
            tile_weights[0, r] = weights[row] if row < len(weights) else 0.0
        fill_densities(model, tile, work)
        forward_backward_tile(model, work, tile_weights, transition_counts)
        for t in range(len(work.inverse)):
            add_moments(model, tile, t, work.occupancy, tile_weights, work.centred, first, second)
        score = splat(0.0)
        for r in range(0, ROWS, WIDTH):
            weight = load(tile_weights, (0, r))
            counted = where(weight > 0.0, at_least(weight, 1.0), 0.0)
            score += where(weight > 0.0, weight * load(work.score, (r,)), 0.0)
            for state in range(n_states):
                share = load(work.occupancy, (state, r))
                store(state_weights, (state, 0), load(state_weights, (state, 0)) + share * weight)
                store(rows, (state, 0), load(rows, (state, 0)) + share * counted)
        log_likelihood += total(score)
    return Statistics(
        log_likelihood=log_likelihood,
        transition_counts=_summed(transition_counts),
        weights=_summed(state_weights),
        rows=_summed(rows),
        first=_summed(first),
        second=_summed(second),
    )


@helper
def _summed(lanes: Floats) -> Floats:
    sums = np.empty(len(lanes))
    for i in range(len(sums)):
        sums[i] = total(load(lanes, (i, 0)))
    return sums


@kernel
def forward_backward(model: Factored, tiles: Floats, n_rows: int) -> tuple[Floats, Floats]:
    """Give each row's log-likelihood, and its state probabilities (rows, states)."""
    work = new_work(model.shape)
    no_counts = np.zeros((0, WIDTH))
    unused_weights = work.inverse[:1]
    scores = np.empty(n_rows)
    occupancy = np.empty((n_rows, len(model.log_peaks)))
    for i in range(len(tiles)):
        fill_densities(model, tiles[i], work)
        forward_backward_tile(model, work, unused_weights, no_counts)
        for r in range(min(ROWS, n_rows - i * ROWS)):
            scores[i * ROWS + r] = work.score[r]
            for state in range(occupancy.shape[1]):
                occupancy[i * ROWS + r, state] = work.occupancy[state, r]
    return scores, occupancy


@kernel
def viterbi(model: Factored, tiles: Floats, n_rows: int) -> np.ndarray:
    """Give each row's likeliest states (rows, T), as int16."""
    shape = model.shape
    work = new_work(model.shape)
    log_transitions = np.log(model.transitions)
    score = work.forward
    backpointer = work.onward
    paths = np.empty((n_rows, len(work.inverse)), np.int16)
    for i in range(len(tiles)):
        fill_densities(model, tiles[i], work)
        for t in range(paths.shape[1]):
            first = shape.starts[t, STATE]
            n_previous = extent(shape, t - 1, STATE) if t > 0 else 0
            for k in range(extent(shape, t, STATE)):
                for r in range(0, ROWS, WIDTH):
                    best = splat(log_transitions[k] if t == 0 else -np.inf)
                    source = splat(0.0)
                    for j in range(n_previous):
                        before = load(score, (first - n_previous + j, r))
                        candidate = before + log_transitions[transition_index(shape, t, j, k)]
                        source = where(candidate > best, j, source)
                        best = at_least(best, candidate)
                    store(score, (first + k, r), best + load(work.log_density, (first + k, r)))
                    store(backpointer, (first + k, r), source)
        for r in range(min(ROWS, n_rows - i * ROWS)):
            last_block = score[shape.starts[-2, STATE] :, r]
            k = int(last_block.argmax())
            for t in range(paths.shape[1] - 1, -1, -1):
                paths[i * ROWS + r, t] = k
                k = int(backpointer[shape.starts[t, STATE] + k, r])
    return paths


@kernel
def cluster_probabilities(
    model: Factored, tiles: Floats, n_rows: int, paths: np.ndarray, clusters: np.ndarray
) -> Floats:
    """Share each row among clusters, by its posterior on the ``paths`` that lead to each."""
    shape = model.shape
    work = new_work(model.shape)
    log_transitions = np.log(model.transitions)
    log_joint = np.empty((len(paths), ROWS))
    result = np.zeros((n_rows, clusters.max() + 1))
    for i in range(len(tiles)):
        fill_densities(model, tiles[i], work)
        for p, path in enumerate(paths):
            for r in range(0, ROWS, WIDTH):
                summed = splat(0.0)
                for t, k in enumerate(path):
                    previous = path[t - 1] if t > 0 else 0
                    step = log_transitions[transition_index(shape, t, previous, k)]
                    summed += load(work.log_density, (shape.starts[t, STATE] + k, r)) + step
                store(log_joint, (p, r), summed)
        for r in range(min(ROWS, n_rows - i * ROWS)):
            peak = log_joint[:, r].max()
            evidence = 0.0
            shares = result[i * ROWS + r]
            for p in range(len(paths)):
                if log_joint[p, r] > peak - _NEGLIGIBLE_LOG_RATIO:
                    relative = np.exp(log_joint[p, r] - peak)
                    evidence += relative
                    shares[clusters[p]] += relative
            for c in range(len(shares)):
                shares[c] /= evidence
    return result
