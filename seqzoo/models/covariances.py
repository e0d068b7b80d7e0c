"""The support of covariance matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.models.supports import (
    STEP,
    WIDE,
    Direction,
    Params,
    Shape,
    Support,
    require,
)


@dataclass(frozen=True)
class Covariance(Support):
    """A stack of positive definite matrices."""

    diagonal: bool = False

    is_elementwise: ClassVar[bool] = False

    def validate(self, name: str, params: Params) -> Floats:
        matrices = _stacked(params[name])
        variances = matrices.diagonal(axis1=1, axis2=2)
        require(name, variances, variances > 0, "positive on its diagonal")
        scale = np.sqrt(variances[:, :, None] * variances[:, None, :])
        require(name, matrices, np.abs(matrices - matrices.mT) < 1e-8 * scale, "symmetric")
        if self.diagonal:
            on_diagonal = np.eye(variances.shape[1], dtype=bool)
            require(name, matrices, (matrices == 0) | on_diagonal, "diagonal")
            return params[name]
        for k, matrix in enumerate(matrices):
            try:
                np.linalg.cholesky(matrix)
            except np.linalg.LinAlgError:
                raise ValueError(f"{name}[{k}] is not positive definite.") from None
        return params[name]

    def count_free(self, shape: Shape) -> int:
        return int(np.tril(self.is_free(shape)).sum())

    def count_held(self, held: Bools) -> int:
        return int(np.tril(self.is_free(held.shape) & held).sum())

    def read_fixed(self, name: str, fixed: Floats) -> Floats:
        if np.isnan(fixed).any():
            raise ValueError(f"fixed: {name!r} is a covariance, and can be held only as a whole.")
        return super().read_fixed(name, fixed)

    def neutral(self, shape: Shape) -> Floats:
        return np.eye(shape[-1]) * np.ones(shape)

    def ascent(self, values: Floats, gradient: Floats, weights: Floats) -> Floats:
        """Take Fisher's scoring step, which for a Gaussian is the M-step itself."""
        scale = 2 / np.maximum(weights, 1e-8)[:, None, None]
        proposal = values + scale * (values @ gradient @ values)
        # A trace of the old matrix keeps the new one positive definite.
        return (1 - 1e-6) * (proposal + proposal.mT) / 2 + 1e-6 * values

    def is_free(self, shape: Shape) -> Bools:
        return np.broadcast_to(np.eye(shape[-1], dtype=bool) if self.diagonal else True, shape)

    def directions(self, name: str, params: Params, gradient: Floats) -> Iterator[Direction]:
        """Change one entry of the matrix as it would be if the state's rows were whitened."""
        roots = np.linalg.cholesky(_stacked(params[name]))
        for k, i, j in np.argwhere(np.tril(self.is_free(roots.shape))):
            product = np.outer(roots[k, :, i], roots[k, :, j])
            direction = np.zeros(roots.shape)
            direction[k] = WIDE * (product + product.T) / 2
            yield direction.reshape(gradient.shape), STEP / WIDE

    def wald_limit(self, values: Floats, margins: Floats) -> Floats:
        on_diagonal = np.eye(values.shape[-1], dtype=bool)
        variances = np.where(on_diagonal, values, 1.0)
        on_log_scale = variances * np.exp(np.where(on_diagonal, margins, 0.0) / variances)
        return np.where(on_diagonal, on_log_scale, values + margins)


def _stacked(matrices: Floats) -> Floats:
    """Take a matrix that all states share as a stack of one."""
    return matrices.reshape(-1, *matrices.shape[-2:])
