"""What follows an E-step: the M-step, the gradient, or a step of Modal Baum-Welch."""

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.kernels.batches import write_ratio
from seqzoo.kernels.blocks.gaussians import NEGLIGIBLE, Factored, factorise
from seqzoo.kernels.blocks.passes import Statistics, e_step
from seqzoo.kernels.blocks.tiles import (
    COLUMN,
    STATE,
    TRANSITION,
    Packed,
    Shape,
    covariance_size,
    entry_index,
    extent,
    first_column,
    place,
    tiled,
)
from seqzoo.kernels.compiling import helper, kernel
from seqzoo.kernels.newton import newton_step
from seqzoo.kernels.panel.baum_welch import normalise_row
from seqzoo.kernels.triangular import cholesky, invert, sandwich, square

# A state with less than this share of the rows keeps its parameters: its moments are rounding.
_EMPTY = 1e-13


@kernel
def m_step(
    shape: Shape, old: Packed, sums: Statistics, least_share: float, least_variance: Floats
) -> tuple[Packed, Bools]:
    """Run the M-step, holding each covariance at or above a bound.

    The bound is ``least_share`` times the block's pooled covariance, plus ``least_variance`` on
    the diagonal. Raising the eigenvalues that fall short is the exact constrained maximum. Also
    marks the states that the bound holds.
    """
    new = Packed(old.transitions.copy(), old.means.copy(), old.covariances.copy())
    at_bound = np.zeros(len(sums.weights), np.bool_)
    for t in range(len(shape.starts) - 1):
        d = extent(shape, t, COLUMN)
        n_states = extent(shape, t, STATE)
        for row in range(shape.starts[t, TRANSITION], shape.starts[t + 1, TRANSITION], n_states):
            stop = row + n_states
            normalise_row(sums.transition_counts[row:stop], new.transitions[row:stop])
        block_weight = sums.weights[shape.starts[t, STATE] : shape.starts[t + 1, STATE]].sum()
        bound = np.zeros(covariance_size(d, shape.full))
        for k in range(n_states):
            state, _, at = place(shape, t, k)
            if sums.weights[state] > _EMPTY * block_weight:
                _update_gaussian(shape, sums, t, k, new)
                share = least_share * sums.weights[state] / block_weight
                for i in range(len(bound)):
                    bound[i] += share * new.covariances[at + i]
        for i in range(d):
            bound[entry_index(i, i, d, shape.full)] += least_variance[shape.starts[t, COLUMN] + i]
        for k in range(n_states):
            state, _, at = place(shape, t, k)
            if shape.full:
                covariance = square(new.covariances, at, d)
                at_bound[state] = _clip_eigenvalues(covariance, bound.reshape((d, d)))
            else:
                for i in range(d):
                    if new.covariances[at + i] < bound[i]:
                        new.covariances[at + i] = bound[i]
                        at_bound[state] = True
    return new, at_bound


@helper
def _update_gaussian(shape: Shape, sums: Statistics, t: int, k: int, new: Packed) -> None:
    state, mean, at = place(shape, t, k)
    d = extent(shape, t, COLUMN)
    weight = sums.weights[state]
    for i in range(d):
        shift = sums.first[mean + i] / weight
        new.means[mean + i] += shift
        for j in range(first_column(i, shape.full), i + 1):
            entry = at + entry_index(i, j, d, shape.full)
            new.covariances[entry] = (sums.second[entry] - shift * sums.first[mean + j]) / weight
            if shape.full:
                new.covariances[at + j * d + i] = new.covariances[entry]


@helper
def _clip_eigenvalues(covariance: Floats, bound: Floats) -> bool:
    """Raise the eigenvalues of ``covariance``, whitened by ``bound``, to one. Says if it did."""
    root = np.zeros(bound.shape)
    excess = covariance.copy()
    for i in range(excess.size):
        excess.flat[i] -= bound.flat[i]
    if cholesky(excess, root):
        return False
    cholesky(bound, root)
    whitening = root.copy()
    invert(whitening)
    sandwich(whitening, covariance, out=covariance)
    values, vectors = np.linalg.eigh(covariance)
    clipped = np.zeros(bound.shape)
    for i in range(len(values)):
        clipped[i, i] = max(values[i], 1.0)
    sandwich(vectors.copy(), clipped, out=covariance)
    sandwich(root, covariance, out=covariance)
    return True


@kernel
def precisions(model: Factored) -> Floats:
    """Give the precision matrices, in the shape of the covariances."""
    shape = model.shape
    result = model.whitening.copy()
    for t in range(len(shape.starts) - 1):
        d = extent(shape, t, COLUMN)
        for k in range(extent(shape, t, STATE)):
            _, _, at = place(shape, t, k)
            if shape.full:
                whitening = square(model.whitening, at, d)
                sandwich(whitening.T.copy(), np.eye(d), square(result, at, d))
            else:
                for i in range(d):
                    result[at + i] *= result[at + i]
    return result


@kernel
def modal_steps(model: Factored, precision: Floats, points: Floats, occupancy: Floats) -> Floats:
    """Give the step of Modal Baum-Welch from each point (rows, columns), block by block.

    It solves ``sum_k L[k] P[k] step = sum_k L[k] P[k] (mean[k] - x)``, with ``L`` the state
    probabilities at the point and ``P`` the precisions.
    """
    shape = model.shape
    steps = np.zeros(points.shape)
    for t in range(len(shape.starts) - 1):
        first = shape.starts[t, COLUMN]
        d = extent(shape, t, COLUMN)
        gradient = np.empty(d)
        mean_precision = np.empty((d, d)) if shape.full else np.empty((1, d))
        for row in range(len(points)):
            gradient.fill(0.0)
            mean_precision.fill(0.0)
            for k in range(extent(shape, t, STATE)):
                state, mean, at = place(shape, t, k)
                if not occupancy[row, state] > NEGLIGIBLE**2:
                    continue
                for i in range(d):
                    stored_row = i if shape.full else 0
                    stop = d if shape.full else i + 1
                    for j in range(first_column(i, shape.full), stop):
                        weighted = occupancy[row, state] * precision[at + stored_row * d + j]
                        mean_precision[stored_row, j] += weighted
                        gradient[i] += weighted * (model.means[mean + j] - points[row, first + j])
            if shape.full:
                step = newton_step(mean_precision, gradient)
                for i in range(d):
                    steps[row, first + i] = step[i]
            else:
                for i in range(d):
                    steps[row, first + i] = gradient[i] / mean_precision[0, i]
    return steps


@kernel
def gradient(shape: Shape, packed: Packed, sums: Statistics) -> Packed:
    """Give the gradient of the log-likelihood, from the sums of an E-step at ``packed``.

    With ``P`` a precision, ``s`` and ``S`` the moments about the mean and ``n`` the weight, the
    gradient is ``P s`` in the mean and ``P (S - n covariance) P / 2`` in the covariance.
    """
    transitions, means, covariances = packed
    starts, full = shape
    precision = precisions(factorise(shape, packed))
    by_transitions = np.zeros(len(transitions))
    write_ratio(sums.transition_counts, transitions, by_transitions)
    by_means = np.zeros(len(means))
    by_covariances = np.empty(len(covariances))
    for t in range(len(starts) - 1):
        d = extent(shape, t, COLUMN)
        for k in range(extent(shape, t, STATE)):
            state, mean, at = place(shape, t, k)
            for i in range(d):
                stop = d if full else i + 1
                for j in range(first_column(i, full), stop):
                    entry = at + entry_index(i, j, d, full)
                    by_means[mean + i] += precision[entry] * sums.first[mean + j]
                    if j <= i:
                        excess = (sums.second[entry] - sums.weights[state] * covariances[entry]) / 2
                        if full:
                            by_covariances[entry] = by_covariances[at + j * d + i] = excess
                        else:
                            by_covariances[entry] = excess * precision[entry] ** 2
            if full:
                by_covariance = square(by_covariances, at, d)
                sandwich(square(precision, at, d), by_covariance, out=by_covariance)
    return Packed(by_transitions, by_means, by_covariances)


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
    """Give the log-likelihood of ``values`` (rows, columns), and its gradient in ``Packed``."""
    shape = Shape(starts, full)
    packed = Packed(transitions, means, covariances)
    model = factorise(shape, packed)
    sums = e_step(model, tiled(values, np.arange(values.shape[1])), weights)
    by_transitions, by_means, by_covariances = gradient(shape, packed, sums)
    log_likelihood = sums.log_likelihood if np.isfinite(model.log_peaks).all() else -np.inf
    return log_likelihood, by_transitions, by_means, by_covariances
