"""Regression on covariates, in a form that their units do not affect."""

import numpy as np
from scipy import special

from seqzoo.arrays import Floats

_MAX_STEPS = 50
_LONGEST_STEP = 4.0
# Where a covariate separates the classes the maximum is at infinity. This gain stops the search.
_NEGLIGIBLE_GAIN = 1e-13


def standardising_basis(matrix: Floats, weights: Floats | None = None) -> Floats:
    """Give ``B`` for which ``matrix @ B.T`` has centred columns of unit variance.

    Column 0 is the intercept, and constant columns are left alone. Coefficients on the
    standardised columns, times ``B``, are coefficients on the original ones.
    """
    basis = np.eye(matrix.shape[1])
    for j, column in enumerate(matrix.T):
        if len(column) and np.ptp(column) > 0:
            centre = np.average(column, weights=weights)
            spread = np.sqrt(np.average((column - centre) ** 2, weights=weights))
            basis[j, j], basis[j, 0] = 1 / spread, -centre / spread
    return basis


def multinomial_logit(matrix: Floats, counts: Floats, start: Floats) -> Floats:
    """Maximise ``sum(counts * log_softmax(matrix @ coefficients))`` by Newton's method.

    ``matrix`` is standardised, and the first column of the coefficients (terms, classes) is zero.
    """

    def objective(coefficients: Floats) -> float:
        return float(np.sum(counts * special.log_softmax(matrix @ coefficients, axis=1)))

    best, value, totals = start, objective(start), counts.sum(axis=1, keepdims=True)
    size = start[:, 1:].size
    for _ in range(_MAX_STEPS if size else 0):
        chances = special.softmax(matrix @ best, axis=1)[:, 1:]
        gradient = matrix.T @ (counts[:, 1:] - totals * chances)
        spread = chances[:, :, None] * (np.eye(chances.shape[1]) - chances[:, None, :])
        products = (totals * matrix)[:, :, None] * matrix[:, None, :]
        information = (
            np.tensordot(products, spread, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
        )
        step = np.linalg.lstsq(information, gradient.ravel())[0].reshape(gradient.shape)
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        while (gain := np.sum(step * gradient)) > _NEGLIGIBLE_GAIN:
            trial = best + np.insert(step, 0, 0.0, axis=1)
            # Near the maximum, the gain is smaller than the rounding of the objective.
            if (reached := objective(trial)) > value or gain < 1e-8:
                best, value = trial, reached
                break
            step /= 4
        if gain < 1e-8:
            break
    return best
