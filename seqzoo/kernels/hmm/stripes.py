"""Smoothing one long series eight stretches at a time.

Each step of ``series.smooth`` waits for the last. Here the series is cut into a *stripe* for each
lane. A first pass multiplies each stripe's matrices ``diag(e[t]) P`` together, in O(T K^3 / 8),
which gives the forward variables that enter it and the backward ones that leave it. The usual two
passes then run on all stripes at once.

There is no floor, so every probability must be at least ``LEAST``. A step then keeps that share of
the mass, and whatever underflows is far too small to matter.
"""

from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.compiling import helper, inline
from seqzoo.kernels.simd.buffers import aligned_empty, aligned_zeros
from seqzoo.kernels.simd.elementary import exp, log
from seqzoo.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    at_least,
    gather,
    lane_numbers,
    load,
    scatter,
    splat,
    store,
    total,
    where,
)

LEAST = 1e-15
_SHORTEST, _MOST_STATES = 16 * WIDTH, 10
# A density this far below its step's largest is dropped, before it can become a denormal number.
_NEGLIGIBLE_LOG = -300.0
# Mass is rescaled once in this many steps.
_STRIDE = 4


class _Stripes(NamedTuple):
    """L steps of each stripe. Steps past the end of the series have density one, and stay put."""

    n_steps: int
    transition: Floats  # (K, K)
    density: Floats  # (L, K, WIDTH), divided by the largest of its step
    forward: Floats  # (L, K, WIDTH), in proportion to the state probabilities given the past


@inline
def suits(initial: Floats, transition: Floats, n_steps: int) -> bool:
    """Tell whether the method is both exact and quicker."""
    dense = len(transition) == 1 and n_steps >= _SHORTEST and len(initial) <= _MOST_STATES
    for k in range(len(initial) if dense else 0):
        dense &= initial[k] >= LEAST
        for h in range(len(initial)):
            dense &= LEAST <= transition[0, k, h] <= 2.0
    return dense


@helper
def smooth_stripes(
    initial: Floats, transition: Floats, log_emission: Floats
) -> tuple[float, Floats, Floats]:
    """Give the fields of ``series.Smoothed``, which are not finite if a step has no density."""
    n_steps, n_states = log_emission.shape
    shape = ((n_steps + WIDTH - 1) // WIDTH, n_states, WIDTH)
    own = _Stripes(n_steps, transition[0], aligned_empty(shape), aligned_empty(shape))
    offsets = np.empty(WIDTH, np.int64)
    log_peaks = _read(log_emission.ravel(), own, offsets)
    entering, leaving = _ends(initial, _products(own))
    log_likelihood = log_peaks + _forward(own, entering)
    occupancy, moves = np.empty(own.density.size), np.empty((1, n_states, n_states))
    _backward(own, leaving, offsets, occupancy, moves[0])
    return log_likelihood, occupancy[: log_emission.size].reshape(log_emission.shape), moves


@inline
def _steps(own: _Stripes, i: int) -> Lanes:
    return lane_numbers() * len(own.density) + i


@helper
def _read(flat: Floats, own: _Stripes, offsets: Ints) -> float:
    """Fill ``density``, and give the sum of the logs of its divisors."""
    length, n_states = own.density.shape[:2]
    summed = lost = splat(0.0)
    for i in range(length):
        for lane in range(WIDTH):
            offsets[lane] = min(lane * length + i, own.n_steps - 1) * n_states
        peak, real = splat(-np.inf), _steps(own, i) < own.n_steps
        for k in range(n_states):
            logs = where(real, gather(flat, (k,), offsets, (0,)), 0.0)
            store(own.density, (i, k, 0), logs)
            peak = at_least(peak, logs)
            lost += where(logs < np.inf, 0.0, np.nan)
        for k in range(n_states):
            gap = load(own.density, (i, k, 0)) - peak
            density = exp(at_least(gap, _NEGLIGIBLE_LOG))
            store(own.density, (i, k, 0), where(gap < _NEGLIGIBLE_LOG, 0.0, density))
        before, summed = summed, summed + peak
        lost += (before - summed) + peak
    return total(summed) + total(lost)


@helper
def _products(own: _Stripes) -> Floats:
    """Give each stripe's product (K, K, WIDTH), up to a constant."""
    length, n_states = own.density.shape[:2]
    product, mass = aligned_zeros((n_states, n_states, WIDTH)), aligned_empty((n_states, WIDTH))
    for k in range(n_states):
        store(product, (k, k, 0), splat(1.0))
    size = splat(1.0)
    for i in range(length):
        moving = _steps(own, i) < own.n_steps - 1
        rescale, size = 1.0 / size if i % _STRIDE == 0 else splat(1.0), splat(0.0)
        for start in range(n_states):
            for k in range(n_states):
                density = load(own.density, (i, k, 0)) * rescale
                store(mass, (k, 0), load(product, (start, k, 0)) * density)
            for h in range(n_states):
                moved = where(moving, _column(mass, own.transition, h), load(mass, (h, 0)))
                store(product, (start, h, 0), moved)
                size += moved
    return product


@inline
def _column(mass: Floats, transition: Floats, h: int) -> Lanes:
    moved = splat(0.0)
    for k in range(len(transition)):
        moved += load(mass, (k, 0)) * transition[k, h]
    return moved


@helper
def _ends(initial: Floats, products: Floats) -> tuple[Floats, Floats]:
    """Give the state probabilities that enter each stripe, and the backward variables after it."""
    n_states = len(initial)
    entering, leaving = aligned_zeros((n_states, WIDTH)), aligned_zeros((n_states, WIDTH))
    for k in range(n_states):
        entering[k, 0], leaving[k, -1] = initial[k], 1.0
    for lane in range(1, WIDTH):
        mirror, ahead, behind = WIDTH - 1 - lane, 0.0, 0.0
        for k in range(n_states):
            for h in range(n_states):
                entering[k, lane] += entering[h, lane - 1] * products[h, k, lane - 1]
                leaving[k, mirror] += products[k, h, mirror + 1] * leaving[h, mirror + 1]
            ahead, behind = ahead + entering[k, lane], behind + leaving[k, mirror]
        for k in range(n_states):
            entering[k, lane] /= ahead
            leaving[k, mirror] /= behind
    return entering, leaving


@helper
def _forward(own: _Stripes, predicted: Floats) -> float:
    """Fill ``forward``, and give the log of the mass that the series keeps."""
    length, n_states = own.density.shape[:2]
    log_mass, size = splat(0.0), splat(1.0)
    for i in range(length):
        moving, rescale, mass = _steps(own, i) < own.n_steps - 1, splat(1.0), own.forward[i]
        if i % _STRIDE == 0:
            log_mass, rescale = log_mass + log(size), 1.0 / size
        for k in range(n_states):
            store(mass, (k, 0), load(predicted, (k, 0)) * (load(own.density, (i, k, 0)) * rescale))
        size = splat(0.0)
        for h in range(n_states):
            moved = where(moving, _column(mass, own.transition, h), load(mass, (h, 0)))
            store(predicted, (h, 0), moved)
            size += moved
    return total(log_mass + log(size))


@helper
def _backward(
    own: _Stripes, later: Floats, offsets: Ints, occupancy: Floats, moves: Floats
) -> None:
    length, n_states = own.density.shape[:2]
    pairs, backward = aligned_zeros((n_states, n_states, WIDTH)), aligned_empty((n_states, WIDTH))
    for lane in range(WIDTH):
        offsets[lane] = lane * length * n_states
    for i in range(length - 1, -1, -1):
        moving, evidence = _steps(own, i) < own.n_steps - 1, splat(0.0)
        for k in range(n_states):
            summed = splat(0.0)
            for h in range(n_states):
                summed += load(later, (h, 0)) * own.transition[k, h]
            summed = where(moving, summed, load(later, (k, 0)))
            store(backward, (k, 0), summed)
            evidence += load(own.forward, (i, k, 0)) * summed
        inverse = 1.0 / evidence
        for k in range(n_states):
            share = load(own.forward, (i, k, 0)) * inverse
            scatter(occupancy, (i * n_states + k,), offsets, (0,), share * load(backward, (k, 0)))
            share = where(moving, share, 0.0)
            for h in range(n_states):
                store(pairs, (k, h, 0), load(pairs, (k, h, 0)) + share * load(later, (h, 0)))
        rescale = inverse if i % _STRIDE == 0 else splat(1.0)
        for k in range(n_states):
            store(later, (k, 0), load(backward, (k, 0)) * (load(own.density, (i, k, 0)) * rescale))
    for k in range(n_states):
        for h in range(n_states):
            moves[k, h] = own.transition[k, h] * total(load(pairs, (k, h, 0)))
