"""A stack of covariance matrices with log-normal scales and LKJ correlations, on fused Ops."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from scipy import special

from seqzoo.kernels import covariances
from seqzoo.models.pymc.ops import KernelOp, LikelihoodOp, PullBackOp, TransformOp


class _PullBack(PullBackOp):
    kernel = staticmethod(covariances.pull_back)
    dtypes = ("float64", "int64", "bool", "float64", "float64", "float64")


class _FromFree(TransformOp):
    kernel = staticmethod(covariances.from_free)
    dtypes = ("float64", "int64", "bool")
    pull_back = _PullBack

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        free, size, _full = inputs
        d = int(size.data)
        return [pt.TensorType("float64", (free.type.shape[0], d, d)), pt.dscalar]


class _ToFree(KernelOp):
    kernel = staticmethod(covariances.to_free)
    dtypes = ("float64", "bool")

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.dmatrix]


class _LogPrior(LikelihoodOp):
    kernel = staticmethod(covariances.log_prior_and_gradient)
    dtypes = ("float64", "float64", "float64", "float64", "bool")
    n_parameters = 1


@dataclass(frozen=True)
class LKJPrior:
    """``n`` matrices of size ``d``, with LKJ(``eta``) correlations unless they are diagonal.

    The log of each standard deviation is normal, with sd ``spread``.
    """

    n: int
    d: int
    full: bool
    eta: float
    spread: float

    @property
    def log_normaliser(self) -> float:
        """Give the log of the integral of ``det(R) ** (eta - 1)`` over ``n`` correlation matrices.

        Each partial correlation of a vine is a beta variable on (-1, 1) (Lewandowski and others,
        2009).
        """
        counts = np.arange(1, self.d if self.full else 1)
        shapes = self.eta + (counts - 1) / 2
        log_integrals = (2 * shapes - 1) * np.log(2) + special.betaln(shapes, shapes)
        return self.n * float(counts @ log_integrals)

    def __call__(self, log_scale: TensorVariable) -> TensorVariable:
        """Give the unnamed distribution, for the medians ``exp(log_scale)`` (d,)."""
        inputs = [normalize_rng_param(None), log_scale]
        dummies = [value.type() for value in inputs]
        rng, log_median = dummies
        rng, log_sd = pt.random.normal(
            log_median, self.spread, size=(self.n, self.d), rng=rng, return_next_rng=True
        )
        cholesky = pt.eye(self.d)
        if self.full:
            # Row i of the correlations' Cholesky factor points along i normals and a chi.
            shape = (self.n, self.d, self.d)
            rng, normals = pt.random.normal(size=shape, rng=rng, return_next_rng=True)
            gamma_shape = self.eta + (self.d - 1 - np.arange(self.d)) / 2
            rng, chi_squared = pt.random.gamma(
                gamma_shape, scale=2.0, size=shape[:2], rng=rng, return_next_rng=True
            )
            below_diagonal = normals * np.tri(self.d, k=-1)
            cholesky = below_diagonal + pt.sqrt(chi_squared)[..., None] * np.eye(self.d)
            cholesky /= pt.sqrt((cholesky**2).sum(axis=-1, keepdims=True))
        cholesky = pt.exp(log_sd)[..., None] * cholesky
        matrices = pt.specify_shape(cholesky @ cholesky.mT, (self.n, self.d, self.d))
        op = LKJCovariancesRV(dummies, [rng, matrices], ndim_supp=3)
        op.prior = self
        return op(*inputs)


class LKJCovariancesRV(SymbolicRandomVariable):
    """A stack of covariance matrices."""

    prior: LKJPrior
    default_output = 1
    _print_name = ("LKJCovariances", "\\operatorname{LKJCovariances}")

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


@dataclass(frozen=True)
class _LogCholesky(Transform):
    prior: LKJPrior
    name = "cholesky"
    ndim_supp = 3

    def forward(self, value: Any, *inputs: Any) -> Any:
        prior = self.prior
        n_free = prior.d * (prior.d + 1) // 2 if prior.full else prior.d
        return pt.specify_shape(_ToFree()(value, np.array(prior.full)), (prior.n, n_free))

    def backward(self, value: Any, *inputs: Any) -> Any:
        matrices, _ = self._from_free(value)
        return matrices

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        _, log_jacobian = self._from_free(value)
        return log_jacobian

    def _from_free(self, value: Any) -> Any:
        return _FromFree()(value, np.int64(self.prior.d), np.array(self.prior.full))


@_default_transform.register(LKJCovariancesRV)
def _transform(op: LKJCovariancesRV, _rv: Any) -> Transform:
    return _LogCholesky(op.prior)


@_logprob.register(LKJCovariancesRV)
def _logp(op: LKJCovariancesRV, values: Any, _rng: Any, log_scale: Any, **_options: Any) -> Any:
    prior = op.prior
    (value,) = values
    logp, _gradient = _LogPrior()(value, log_scale, prior.spread, prior.eta, np.array(prior.full))
    return logp - prior.log_normaliser


@_support_point.register(LKJCovariancesRV)
def _medians(op: LKJCovariancesRV, _rv: Any, _rng: Any, log_scale: Any) -> Any:
    return np.ones((op.prior.n, 1, 1)) * np.eye(op.prior.d) * pt.exp(2 * log_scale)
