"""Dirichlet rows with structural zeros, on one fused transform.

``pm.Dirichlet`` allows no zeros, and its transform adds dozens of nodes to a graph, which is most
of the time that an HMM takes to compile.
"""

from collections.abc import Sequence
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

from seqzoo.arrays import Floats
from seqzoo.kernels import stick_breaking
from seqzoo.models.pymc.ops import KernelOp, PullBackOp, TransformOp


class _PullBack(PullBackOp):
    kernel = staticmethod(stick_breaking.pull_back)
    dtypes = ("float64", "bool", "float64", "float64", "float64")


class _BreakSticks(TransformOp):
    kernel = staticmethod(stick_breaking.break_sticks)
    dtypes = ("float64", "bool")
    pull_back = _PullBack

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        _, allowed = inputs
        return [pt.TensorType("float64", allowed.type.shape), pt.dscalar]


class _JoinSticks(KernelOp):
    kernel = staticmethod(stick_breaking.join_sticks)
    dtypes = ("float64", "bool")

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        _, allowed = inputs
        n_free = int(allowed.data.sum()) - len(allowed.data)
        return [pt.TensorType("float64", (n_free,))]


class DirichletRowsRV(SymbolicRandomVariable):
    """A vector or matrix whose rows are Dirichlet over their entries of positive concentration."""

    concentration: Floats
    default_output = 1
    _print_name = ("Dirichlet", "\\operatorname{Dirichlet}")

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


def dirichlet_rows(concentration: Floats) -> TensorVariable:
    """Give the unnamed distribution. An entry whose concentration is zero is always zero."""
    rng = normalize_rng_param(None)
    dummy_rng = rng.type()
    shapes = np.where(concentration > 0, concentration, 1.0)
    next_rng, gammas = pt.random.gamma(shapes, scale=1.0, rng=dummy_rng, return_next_rng=True)
    gammas = gammas * (concentration > 0)
    outputs = [next_rng, gammas / gammas.sum(axis=-1, keepdims=True)]
    op = DirichletRowsRV([dummy_rng], outputs, ndim_supp=concentration.ndim)
    op.concentration = concentration
    return op(rng)


class _StickBreaking(Transform):
    name = "sticks"

    def __init__(self, concentration: Floats) -> None:
        self.ndim_supp = concentration.ndim
        self.allowed = np.atleast_2d(concentration > 0)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return _JoinSticks()(pt.atleast_2d(value), self.allowed)

    def backward(self, value: Any, *inputs: Any) -> Any:
        rows, _ = _BreakSticks()(value, self.allowed)
        return rows[0] if self.ndim_supp == 1 else rows

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        _, log_jacobian = _BreakSticks()(value, self.allowed)
        return log_jacobian


@_default_transform.register(DirichletRowsRV)
def _transform(op: DirichletRowsRV, _rv: Any) -> Transform:
    return _StickBreaking(op.concentration)


@_logprob.register(DirichletRowsRV)
def _logp(op: DirichletRowsRV, values: Any, *_inputs: Any, **_options: Any) -> Any:
    (value,) = values
    a = op.concentration
    log_normaliser = special.gammaln(a.sum(axis=-1)).sum() - special.gammaln(a[a > 0]).sum()
    non_uniform = np.nonzero((a > 0) & (a != 1))
    return log_normaliser + pt.sum((a[non_uniform] - 1) * pt.log(value[non_uniform]))


@_support_point.register(DirichletRowsRV)
def _mean(op: DirichletRowsRV, *_inputs: Any) -> Any:
    return pt.as_tensor(op.concentration / op.concentration.sum(axis=-1, keepdims=True))
