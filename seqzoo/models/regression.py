"""Regression on covariates, in a form that their units do not affect."""

import numpy as np
from scipy import special

from seqzoo.arrays import Floats

#: Log odds that move this much over one unit of ``robust_basis`` are a step, and not a slope: the
#: odds change 160,000-fold between typical values.
SEPARATED = 12.0

_MAX_STEPS = 50
_LONGEST_STEP = 4.0
# Where a covariate separates the classes the maximum is at infinity. This gain stops the search.
_NEGLIGIBLE_GAIN = 1e-13
# A smaller gain is lost in the rounding of the objective, so its step is taken unchecked.
_UNMEASURABLE_GAIN = 1e-8


def standardising_basis(matrix: Floats, weights: Floats | None = None) -> Floats:
    """Give ``B`` for which ``matrix @ B.T`` has centred columns of unit variance.

    Column 0 is the intercept, and constant columns are left alone. Coefficients on the
    standardised columns, times ``B``, are coefficients on the original ones.
    """
    basis = np.eye(matrix.shape[1])
    for j, column in enumerate(matrix.T):
        if len(column) and np.ptp(column) > 0:
            centre = np.average(column, weights=weights)
            sd = np.sqrt(np.average((column - centre) ** 2, weights=weights))
            basis[j, j] = 1 / sd
            basis[j, 0] = -centre / sd
    return basis


def robust_basis(matrix: Floats) -> Floats:
    """Give the same for columns centred on their medians, in units of a typical distance from it.

    That unit is one for an indicator however rare, and no outlier or long tail changes it.
    """
    basis = np.eye(matrix.shape[1])
    for j, column in enumerate(matrix.T):
        if len(column) and np.ptp(column) > 0:
            centre = np.quantile(column, 0.5, method="lower")
            unit = np.median(np.abs(column[column != centre] - centre))
            basis[j, j] = 1 / unit
            basis[j, 0] = -centre / unit
    return basis


def multinomial_logit(matrix: Floats, counts: Floats, start: Floats) -> Floats:
    """Maximise ``sum(counts * log_softmax(matrix @ coefficients))`` by Newton's method.

    ``matrix`` is standardised, and the first column of the coefficients (terms, classes) is zero.
    """

    def objective(coefficients: Floats) -> float:
        return float(np.sum(counts * special.log_softmax(matrix @ coefficients, axis=1)))

    if start.shape[1] == 1:
        return start
    best = start
    value = objective(start)
    for _ in range(_MAX_STEPS):
        gradient, information = _derivatives(matrix, counts, best)
        step = np.linalg.lstsq(information, gradient.ravel())[0].reshape(gradient.shape)
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        while (gain := np.sum(step * gradient)) > _NEGLIGIBLE_GAIN:
            trial = best + np.insert(step, 0, 0.0, axis=1)
            reached = objective(trial)
            if reached > value or gain < _UNMEASURABLE_GAIN:
                best, value = trial, reached
                break
            step /= 4
        if gain < _UNMEASURABLE_GAIN:
            break
    return best


def _derivatives(matrix: Floats, counts: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
    """Give the gradient (terms, classes - 1) in the free coefficients, and minus the Hessian."""
    totals = counts.sum(axis=1, keepdims=True)
    fitted = special.softmax(matrix @ coefficients, axis=1)[:, 1:]
    gradient = matrix.T @ (counts[:, 1:] - totals * fitted)
    covariances = fitted[:, :, None] * (np.eye(fitted.shape[1]) - fitted[:, None, :])
    products = (totals * matrix)[:, :, None] * matrix[:, None, :]
    information = np.tensordot(products, covariances, (0, 0)).transpose(0, 2, 1, 3)
    return gradient, information.reshape(gradient.size, gradient.size)
