"""What follows an E-step: new parameters, the gradient, or a step towards a mode."""

import numpy as np

from seqzoo.arrays import Floats, Ints
from seqzoo.kernels.blocks.gaussians import NEGLIGIBLE, Factored, factorise
from seqzoo.kernels.blocks.passes import Statistics, e_step
from seqzoo.kernels.blocks.tiles import (
    COLUMN,
    STATE,
    TRANSITION,
    Packed,
    Shape,
    extent,
    place,
    tiled,
)
from seqzoo.kernels.compiling import helper, kernel
from seqzoo.kernels.newton import newton_step
from seqzoo.kernels.panel.baum_welch import SMALLEST
from seqzoo.kernels.triangular import cholesky, invert, sandwich, square

# A state with less than this share of the rows keeps its parameters: its moments are rounding.
_EMPTY = 1e-13


@kernel
def m_step(
    shape: Shape, old: Packed, sums: Statistics, least_share: float, least_variance: Floats
) -> Packed:
    """Run the M-step, holding each covariance at or above a bound.

    The bound is ``least_share`` times the block's pooled covariance, plus ``least_variance`` on
    the diagonal. Raising the eigenvalues that fall short is the exact constrained maximum.
    """
    new = Packed(old.transitions.copy(), old.means.copy(), old.covariances.copy())
    for t in range(len(shape.starts) - 1):
        d, n_states = extent(shape, t, COLUMN), extent(shape, t, STATE)
        for row in range(shape.starts[t, TRANSITION], shape.starts[t + 1, TRANSITION], n_states):
            weight = sums.pairs[row : row + n_states].sum()
            for at in range(row, row + n_states if weight > 1e-200 else row):
                new.transitions[at] = (
                    max(sums.pairs[at] / weight, SMALLEST) if old.transitions[at] > 0 else 0.0
                )
        whole = sums.weights[shape.starts[t, STATE] : shape.starts[t + 1, STATE]].sum()
        bound = np.zeros(d * d if shape.full else d)
        for k in range(n_states):
            state, _, at = place(shape, t, k)
            if sums.weights[state] > _EMPTY * whole:
                _update_gaussian(shape, sums, t, k, new)
                for i in range(len(bound)):
                    bound[i] += least_share * sums.weights[state] / whole * new.covariances[at + i]
        for i in range(d):
            bound[i * d + i if shape.full else i] += least_variance[shape.starts[t, COLUMN] + i]
        for k in range(n_states):
            at = place(shape, t, k)[2]
            if shape.full:
                _raise_to(square(new.covariances, at, d), bound.reshape((d, d)))
            for i in range(0 if shape.full else d):
                new.covariances[at + i] = max(new.covariances[at + i], bound[i])
    return new


@helper
def _update_gaussian(shape: Shape, sums: Statistics, t: int, k: int, new: Packed) -> None:
    (state, mean, at), d = place(shape, t, k), extent(shape, t, COLUMN)
    weight = sums.weights[state]
    for i in range(d):
        shift = sums.first[mean + i] / weight
        new.means[mean + i] += shift
        for j in range(0 if shape.full else i, i + 1):
            entry = at + (i * d if shape.full else 0) + j
            new.covariances[entry] = (sums.second[entry] - shift * sums.first[mean + j]) / weight
            if shape.full:
                new.covariances[at + j * d + i] = new.covariances[entry]


@helper
def _raise_to(covariance: Floats, bound: Floats) -> None:
    root, excess = np.zeros(bound.shape), covariance.copy()
    for i in range(excess.size):
        excess.flat[i] -= bound.flat[i]
    if cholesky(excess, root):
        return
    cholesky(bound, root)
    whitening = root.copy()
    invert(whitening)
    sandwich(whitening, covariance, covariance)
    values, vectors = np.linalg.eigh(covariance)
    excess.fill(0.0)
    for i in range(len(values)):
        excess[i, i] = max(values[i], 1.0)
    sandwich(vectors.copy(), excess, covariance)
    sandwich(root, covariance, covariance)


@kernel
def precisions(model: Factored) -> Floats:
    """Give the inverse covariances, in the shape of the spreads."""
    shape, result = model.shape, model.whitening.copy()
    for t in range(len(shape.starts) - 1):
        d = extent(shape, t, COLUMN)
        for k in range(extent(shape, t, STATE)):
            at = place(shape, t, k)[2]
            if shape.full:
                sandwich(square(model.whitening, at, d).T.copy(), np.eye(d), square(result, at, d))
            for i in range(0 if shape.full else d):
                result[at + i] *= result[at + i]
    return result


@kernel
def modal_steps(model: Factored, precision: Floats, points: Floats, occupancy: Floats) -> Floats:
    """Give the move of Modal Baum-Welch from each point (rows, columns), block by block.

    It solves ``sum_k L[k] P[k] step = sum_k L[k] P[k] (mean[k] - x)``, with ``L`` the state
    probabilities at the point and ``P`` the precisions.
    """
    shape, steps = model.shape, np.zeros(points.shape)
    for t in range(len(shape.starts) - 1):
        first, d = shape.starts[t, COLUMN], extent(shape, t, COLUMN)
        pull, stiffness = np.empty(d), np.empty((d if shape.full else 1, d))
        for row in range(len(points)):
            pull.fill(0.0)
            stiffness.fill(0.0)
            for k in range(extent(shape, t, STATE)):
                state, mean, at = place(shape, t, k)
                for i in range(d if occupancy[row, state] > NEGLIGIBLE**2 else 0):
                    for j in range(0 if shape.full else i, d if shape.full else i + 1):
                        line = i if shape.full else 0
                        entry = occupancy[row, state] * precision[at + line * d + j]
                        stiffness[line, j] += entry
                        pull[i] += entry * (model.means[mean + j] - points[row, first + j])
            solved = newton_step(stiffness, pull) if shape.full else pull
            for i in range(d):
                steps[row, first + i] = solved[i] / (1.0 if shape.full else stiffness[0, i])
    return steps


@kernel
def log_likelihood_and_gradient(
    transitions: Floats,
    means: Floats,
    covariances: Floats,
    starts: Ints,
    full: bool,
    values: Floats,
    weights: Floats,
) -> tuple[float, Floats, Floats, Floats]:
    """Give the log-likelihood of ``values`` (rows, columns), and its gradient in ``Packed``.

    With ``P`` a precision, ``s`` and ``S`` the moments about the mean and ``n`` the weight, the
    gradient is ``P s`` in the mean and ``P (S - n covariance) P / 2`` in the covariance.
    """
    shape = Shape(starts, full)
    model = factorise(shape, Packed(transitions, means, covariances))
    sums = e_step(model, tiled(values, np.arange(values.shape[1])), weights)
    precision, by_means, by_spreads = precisions(model), np.zeros(len(means)), sums.second
    for at in range(len(transitions)):
        sums.pairs[at] = sums.pairs[at] / transitions[at] if transitions[at] > 0.0 else 0.0
    for t in range(len(starts) - 1):
        d = extent(shape, t, COLUMN)
        for k in range(extent(shape, t, STATE)):
            state, mean, at = place(shape, t, k)
            for i in range(d):
                for j in range(0 if full else i, d if full else i + 1):
                    entry = at + (i * d if full else 0) + j
                    by_means[mean + i] += precision[entry] * sums.first[mean + j]
                    if j <= i:
                        excess = (by_spreads[entry] - sums.weights[state] * covariances[entry]) / 2
                        by_spreads[entry] = excess if full else excess * precision[entry] ** 2
                        by_spreads[at + (j * d if full else 0) + i] = by_spreads[entry]
            if full:
                own = square(by_spreads, at, d)
                sandwich(square(precision, at, d), own, own)
    log_likelihood = sums.log_likelihood if np.isfinite(model.log_peaks).all() else -np.inf
    return log_likelihood, sums.pairs, by_means, by_spreads
