"""Passes over tiles of rows: sufficient statistics, state probabilities and Viterbi paths."""

from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.blocks.forward_backward import fill_densities, link, new_work, smooth_tile
from seqzoo.kernels.blocks.gaussians import Factored, add_moments
from seqzoo.kernels.blocks.tiles import ROWS, STATE, extent
from seqzoo.kernels.compiling import helper, kernel
from seqzoo.kernels.simd.buffers import aligned_zeros
from seqzoo.kernels.simd.lanes import WIDTH, at_least, load, splat, store, total, where


class Statistics(NamedTuple):
    """All that EM needs from some rows. Those of different rows add up, field by field."""

    log_likelihood: float
    pairs: Floats  # expected transitions, in the shape of the links
    weights: Floats  # (states,)
    rows: Floats  # (states,), like weights, but a row never counts for less than one
    first: Floats  # weighted sums of x - mean, in the shape of the means
    second: Floats  # lower triangles of their outer products, in the shape of the spreads


@kernel
def e_step(model: Factored, tiles: Floats, weights: Floats) -> Statistics:
    """Run the E-step, given a weight for each real row of the tiles."""
    work, n_states = new_work(model.shape), len(model.log_peaks)
    pairs = aligned_zeros((len(model.transitions), WIDTH))
    sizes, rows = aligned_zeros((n_states, WIDTH)), aligned_zeros((n_states, WIDTH))
    first = aligned_zeros((len(model.means), WIDTH))
    second = aligned_zeros((len(model.whitening), WIDTH))
    own, log_likelihood = aligned_zeros((1, ROWS)), 0.0
    for i in range(len(tiles)):
        tile = tiles[i]
        for r in range(ROWS):
            own[0, r] = weights[i * ROWS + r] if i * ROWS + r < len(weights) else 0.0
        fill_densities(model, tile, work)
        smooth_tile(model, work, own, pairs)
        for t in range(len(work.inverse)):
            add_moments(model, tile, t, work.occupancy, own, work.centred, first, second)
        score = splat(0.0)
        for r in range(0, ROWS, WIDTH):
            weight = load(own, (0, r))
            counted = where(weight > 0.0, at_least(weight, 1.0), 0.0)
            score += where(weight > 0.0, weight * load(work.score, (r,)), 0.0)
            for state in range(n_states):
                share = load(work.occupancy, (state, r))
                store(sizes, (state, 0), load(sizes, (state, 0)) + share * weight)
                store(rows, (state, 0), load(rows, (state, 0)) + share * counted)
        log_likelihood += total(score)
    return Statistics(
        log_likelihood,
        _summed(pairs),
        _summed(sizes),
        _summed(rows),
        _summed(first),
        _summed(second),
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
    work, nothing = new_work(model.shape), np.zeros((0, WIDTH))
    scores, occupancy = np.empty(n_rows), np.empty((n_rows, len(model.log_peaks)))
    for i in range(len(tiles)):
        fill_densities(model, tiles[i], work)
        smooth_tile(model, work, work.inverse[:1], nothing)
        for r in range(min(ROWS, n_rows - i * ROWS)):
            scores[i * ROWS + r] = work.score[r]
            for state in range(occupancy.shape[1]):
                occupancy[i * ROWS + r, state] = work.occupancy[state, r]
    return scores, occupancy


@kernel
def viterbi(model: Factored, tiles: Floats, n_rows: int) -> np.ndarray:
    """Give each row's likeliest states (rows, T), as int16."""
    shape, work = model.shape, new_work(model.shape)
    log_links, score, origin = np.log(model.transitions), work.forward, work.onward
    paths = np.empty((n_rows, len(work.inverse)), np.int16)
    for i in range(len(tiles)):
        fill_densities(model, tiles[i], work)
        for t in range(paths.shape[1]):
            first, n_previous = shape.starts[t, STATE], extent(shape, t - 1, STATE) if t > 0 else 0
            for k in range(extent(shape, t, STATE)):
                for r in range(0, ROWS, WIDTH):
                    best, source = splat(log_links[k] if t == 0 else -np.inf), splat(0.0)
                    for j in range(n_previous):
                        via = (
                            load(score, (first - n_previous + j, r))
                            + log_links[link(shape, t, j, k)]
                        )
                        source, best = where(via > best, j, source), at_least(best, via)
                    store(score, (first + k, r), best + load(work.log_density, (first + k, r)))
                    store(origin, (first + k, r), source)
        for r in range(min(ROWS, n_rows - i * ROWS)):
            k = int(score[shape.starts[-2, STATE] :, r].argmax())
            for t in range(paths.shape[1] - 1, -1, -1):
                paths[i * ROWS + r, t] = k
                k = int(origin[shape.starts[t, STATE] + k, r])
    return paths


@kernel
def cluster_probabilities(
    model: Factored, tiles: Floats, n_rows: int, paths: np.ndarray, clusters: np.ndarray
) -> Floats:
    """Share each row among clusters, by its posterior on the ``paths`` that lead to each."""
    shape, work = model.shape, new_work(model.shape)
    log_links, joint = np.log(model.transitions), np.empty((len(paths), ROWS))
    result = np.zeros((n_rows, clusters.max() + 1))
    for i in range(len(tiles)):
        fill_densities(model, tiles[i], work)
        for p, path in enumerate(paths):
            for r in range(0, ROWS, WIDTH):
                summed = splat(0.0)
                for t, k in enumerate(path):
                    step = log_links[link(shape, t, path[t - 1] if t > 0 else 0, k)]
                    summed += load(work.log_density, (shape.starts[t, STATE] + k, r)) + step
                store(joint, (p, r), summed)
        for r in range(min(ROWS, n_rows - i * ROWS)):
            peak, evidence, shares = joint[:, r].max(), 0.0, result[i * ROWS + r]
            for p in range(len(paths)):
                if joint[p, r] > peak - 50.0:
                    evidence += np.exp(joint[p, r] - peak)
                    shares[clusters[p]] += np.exp(joint[p, r] - peak)
            for c in range(len(shares)):
                shares[c] /= evidence
    return result
