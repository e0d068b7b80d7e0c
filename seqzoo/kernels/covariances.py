"""Covariance matrices from unconstrained numbers, and their LKJ prior.

A matrix is ``L @ L.T``, where row ``i`` of ``L`` is
``exp(z[i, i]) * (z[i, 0], ..., z[i, i-1], 1)``.
Off the diagonal ``z`` has no units, and changing a variable's unit only shifts ``z[i, i]``.
``free`` (M, n) holds each lower triangle by rows, or only the diagonal if ``n`` is ``d``.
"""

import math

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.kernels.compiling import helper, inline, kernel
from seqzoo.kernels.triangular import cholesky, invert, sandwich


@inline
def _at(i: int, j: int, full: bool) -> int:
    return i * (i + 1) // 2 + j if full else i


@helper
def _root(free: Floats, d: int, full: bool) -> Floats:
    root = np.zeros((d, d))
    for i in range(d):
        root[i, i] = math.exp(free[_at(i, i, full)])
        for j in range(i if full else 0):
            root[i, j] = root[i, i] * free[_at(i, j, full)]
    return root


@kernel
def from_free(free: Floats, d: int, full: bool) -> tuple[Floats, float]:
    """Give the matrices (M, d, d) and the log Jacobian."""
    matrices, log_jacobian = np.empty((len(free), d, d)), len(free) * d * math.log(2)
    for k in range(len(free)):
        sandwich(_root(free[k], d, full), np.eye(d), matrices[k])
        for i in range(d):
            # L[i, i] has the power d - i from squaring L, and i + 1 from scaling its row.
            log_jacobian += (d + 1 if full else 2) * free[k, _at(i, i, full)]
    return matrices, log_jacobian


@kernel
def pull_back(
    free: Floats, d: int, full: bool, _matrices: Floats, by_matrices: Floats, by_log_jacobian: float
) -> tuple[Floats]:
    """Turn gradients in the two results of ``from_free`` into one in ``free``."""
    gradient = np.zeros(free.shape)
    for k in range(len(free)):
        root = _root(free[k], d, full)
        for i in range(d):
            gradient[k, _at(i, i, full)] = (d + 1 if full else 2) * by_log_jacobian
            for j in range(0 if full else i, i + 1):
                by_entry = 0.0
                for m in range(j, d):
                    by_entry += (by_matrices[k, i, m] + by_matrices[k, m, i]) * root[m, j]
                gradient[k, _at(i, i, full)] += by_entry * root[i, j]
                if j < i:
                    gradient[k, _at(i, j, full)] = by_entry * root[i, i]
    return (gradient,)


@kernel
def to_free(matrices: Floats, full: bool) -> tuple[Floats]:
    """Undo ``from_free``."""
    d = matrices.shape[1]
    free, root = np.empty((len(matrices), _at(d, 0, full))), np.zeros((d, d))
    for k in range(len(free)):
        cholesky(matrices[k], root)
        for i in range(d):
            for j in range(0 if full else i, i + 1):
                free[k, _at(i, j, full)] = root[i, j] / root[i, i] if j < i else np.log(root[i, i])
    return (free,)


@kernel
def log_prior_and_gradient(
    matrices: Floats, log_scale: Floats, spread: float, eta: float, full: bool
) -> tuple[float, Floats]:
    """Give the density of matrices with log-normal standard deviations and LKJ correlations.

    The LKJ distribution's normalising constant is left out.
    """
    d = matrices.shape[1]
    value, gradient, root = 0.0, np.zeros(matrices.shape), np.zeros((d, d))
    shaping = eta - 1 if full else 0.0
    # The Jacobian from a matrix to its standard deviations and correlations is 2^d prod(sd)^d.
    power = 1 + (d if full else 1) + 2 * shaping
    for k in range(len(matrices)):
        if not cholesky(matrices[k], root):
            return -np.inf, gradient
        invert(root)
        sandwich(root.T.copy(), np.eye(d), gradient[k])
        for i in range(d):
            for j in range(d):
                gradient[k, i, j] *= shaping
            log_sd = 0.5 * math.log(matrices[k, i, i])
            score = (log_sd - log_scale[i]) / spread
            value -= 0.5 * score**2 + math.log(2 * spread * math.sqrt(2 * math.pi)) + power * log_sd
            value -= 2 * shaping * math.log(root[i, i])
            gradient[k, i, i] -= (score / spread + power) / (2 * matrices[k, i, i])
    return value, gradient
