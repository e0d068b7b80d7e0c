"""Gaussian densities and weighted moments of a tile of rows."""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.blocks.tiles import COLUMN, ROWS, STATE, Packed, Shape, extent, place, quad
from seqzoo.kernels.compiling import inline, kernel
from seqzoo.kernels.simd.lanes import WIDTH, Lanes, any_lane, load, splat, store
from seqzoo.kernels.triangular import cholesky, invert, square

# A state with less than this share of every row of a tile is skipped there.
NEGLIGIBLE = 1e-16


class Factored(NamedTuple):
    """A model ready to be evaluated. ``whitening`` holds the inverses of the Cholesky factors."""

    shape: Shape
    transitions: Floats
    means: Floats
    whitening: Floats
    log_peaks: Floats  # each state's log density at its mean; NaN if its covariance is singular


@kernel
def factorise(shape: Shape, packed: Packed) -> Factored:
    """Factor every covariance."""
    whitening, log_peaks = np.zeros(len(packed.covariances)), np.empty(shape.starts[-1, STATE])
    for t in range(len(shape.starts) - 1):
        d = extent(shape, t, COLUMN)
        for k in range(extent(shape, t, STATE)):
            state, _, at = place(shape, t, k)
            log_peaks[state] = -0.5 * d * math.log(2 * math.pi)
            if shape.full:
                root = square(whitening, at, d)
                if not cholesky(square(packed.covariances, at, d), root):
                    log_peaks[state] = np.nan
                invert(root)
            for i in range(d):
                if not shape.full:
                    whitening[at + i] = 1.0 / np.sqrt(packed.covariances[at + i])
                log_peaks[state] += np.log(whitening[at + (i * d + i if shape.full else i)])
    return Factored(shape, packed.transitions, packed.means, whitening, log_peaks)


@inline
def _centre(model: Factored, tile: Floats, t: int, mean: int, centred: Floats) -> None:
    first = model.shape.starts[t, COLUMN]
    for i in range(extent(model.shape, t, COLUMN)):
        for r in range(0, ROWS, WIDTH):
            store(centred, (i, r), load(tile, (first + i, r)) - model.means[mean + i])


@inline
def log_densities(model: Factored, tile: Floats, t: int, centred: Floats, out: Floats) -> None:
    """Write block ``t``'s log densities to its rows of ``out`` (states, ROWS), in O(M d^2)."""
    size, full = extent(model.shape, t, COLUMN), model.shape.full
    for k in range(extent(model.shape, t, STATE)):
        state, mean, at = place(model.shape, t, k)
        _centre(model, tile, t, mean, centred)
        p = q = r = s = splat(0.0)
        for i in range(size):
            a = b = c = d = splat(0.0)
            for j in range(0 if full else i, i + 1):
                entry, y = model.whitening[at + (i * size if full else 0) + j], quad(centred, j)
                a, b, c, d = a + y[0] * entry, b + y[1] * entry, c + y[2] * entry, d + y[3] * entry
            p, q, r, s = p + a * a, q + b * b, r + c * c, s + d * d
        for v, distance in enumerate((p, q, r, s)):
            store(out, (state, v * WIDTH), model.log_peaks[state] - 0.5 * distance)


@inline
def add_moments(
    model: Factored,
    tile: Floats,
    t: int,
    occupancy: Floats,
    weights: Floats,
    centred: Floats,
    first: Floats,
    second: Floats,
) -> None:
    """Add block ``t``'s moments about the current means, lower triangles only, lane by lane."""
    size, full = extent(model.shape, t, COLUMN), model.shape.full
    for k in range(extent(model.shape, t, STATE)):
        state, mean, at = place(model.shape, t, k)
        g, w = quad(occupancy, state), quad(weights, 0)
        if not any_lane(g[0] + g[1] + g[2] + g[3] > NEGLIGIBLE):
            continue
        shares = _times(g, w)
        _centre(model, tile, t, mean, centred)
        for i in range(size):
            a, b, c, d = _times(quad(centred, i), shares)
            store(first, (mean + i, 0), load(first, (mean + i, 0)) + ((a + b) + (c + d)))
            for j in range(0 if full else i, i + 1):
                entry, y = at + (i * size if full else 0) + j, quad(centred, j)
                summed = load(second, (entry, 0)) + a * y[0] + b * y[1] + c * y[2] + d * y[3]
                store(second, (entry, 0), summed)


@inline
def _times(x: tuple[Lanes, ...], y: tuple[Lanes, ...]) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]
