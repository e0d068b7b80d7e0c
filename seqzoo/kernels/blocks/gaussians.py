"""Gaussian densities and weighted moments of a tile of rows."""

import math
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.blocks.tiles import (
    COLUMN,
    ROWS,
    STATE,
    Packed,
    Shape,
    entry_index,
    extent,
    first_column,
    load_row,
    place,
)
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
    whitening = np.zeros(len(packed.covariances))
    log_peaks = np.empty(shape.starts[-1, STATE])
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
            else:
                for i in range(d):
                    whitening[at + i] = 1.0 / np.sqrt(packed.covariances[at + i])
            for i in range(d):
                log_peaks[state] += np.log(whitening[at + entry_index(i, i, d, shape.full)])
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
    d = extent(model.shape, t, COLUMN)
    full = model.shape.full
    for k in range(extent(model.shape, t, STATE)):
        state, mean, at = place(model.shape, t, k)
        _centre(model, tile, t, mean, centred)
        # The four vectors of a tile are written out, so that their sums stay in registers.
        squares0 = squares1 = squares2 = squares3 = splat(0.0)
        for i in range(d):
            z0 = z1 = z2 = z3 = splat(0.0)
            for j in range(first_column(i, full), i + 1):
                entry = model.whitening[at + entry_index(i, j, d, full)]
                y0, y1, y2, y3 = load_row(centred, j)
                z0 += y0 * entry
                z1 += y1 * entry
                z2 += y2 * entry
                z3 += y3 * entry
            squares0 += z0 * z0
            squares1 += z1 * z1
            squares2 += z2 * z2
            squares3 += z3 * z3
        for v, mahalanobis in enumerate((squares0, squares1, squares2, squares3)):
            store(out, (state, v * WIDTH), model.log_peaks[state] - 0.5 * mahalanobis)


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
    d = extent(model.shape, t, COLUMN)
    full = model.shape.full
    for k in range(extent(model.shape, t, STATE)):
        state, mean, at = place(model.shape, t, k)
        posterior = load_row(occupancy, state)
        row_weights = load_row(weights, 0)
        if not any_lane(posterior[0] + posterior[1] + posterior[2] + posterior[3] > NEGLIGIBLE):
            continue
        shares = _times(posterior, row_weights)
        _centre(model, tile, t, mean, centred)
        for i in range(d):
            x0, x1, x2, x3 = _times(load_row(centred, i), shares)
            store(first, (mean + i, 0), load(first, (mean + i, 0)) + ((x0 + x1) + (x2 + x3)))
            for j in range(first_column(i, full), i + 1):
                entry = at + entry_index(i, j, d, full)
                y0, y1, y2, y3 = load_row(centred, j)
                summed = load(second, (entry, 0)) + x0 * y0 + x1 * y1 + x2 * y2 + x3 * y3
                store(second, (entry, 0), summed)


@inline
def _times(x: tuple[Lanes, ...], y: tuple[Lanes, ...]) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]
