"""Random variables that are sampled in one form and reported in another.

Coefficients that are sampled on standardised covariates, for example, would usually
need a helper variable and a ``Deterministic``. Here the parameter itself is the free
variable, and the other form lives in its transform. A posterior then holds just the documented
parameters, and can be relabelled and handed back to PyMC.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from seqzoo.arrays import Floats


class Embedding(ABC):
    """A one-to-one map from a base distribution's values to a parameter."""

    @abstractmethod
    def expand(self, base: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Give the parameter."""

    @abstractmethod
    def reduce(self, parameter: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Give the base value."""

    def __call__(self, base: TensorVariable, *inputs: Any) -> TensorVariable:
        """Give the unnamed distribution of the parameter."""
        tensors = [base, *map(pt.as_tensor, inputs)]
        dummies = [tensor.type() for tensor in tensors]
        parameter = self.expand(*dummies)
        op = EmbeddedRV(dummies, [parameter], ndim_supp=parameter.ndim)
        op.embedding = self
        return op(*tensors)


class ChangeOfBasis(Embedding):
    """Rows of coefficients times a matrix. The inputs are that matrix and its inverse."""

    def expand(self, base: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        basis, _ = inputs
        return pt.specify_shape(base @ basis, base.type.shape)

    def reduce(self, parameter: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        _, inverse = inputs
        return pt.specify_shape(parameter @ inverse, parameter.type.shape)


def basis_data(name: str, basis: Floats) -> tuple[TensorVariable, TensorVariable]:
    """Give the inputs of ``ChangeOfBasis``, as data of the model in context.

    The data have a name because, in predictive sampling, PyMC redraws whatever depends on
    unnamed data.
    """
    bases = pm.Data(f"{name}_basis", np.stack([basis, np.linalg.inv(basis)]))
    return bases[0], bases[1]


class EmbeddedRV(SymbolicRandomVariable):
    """A parameter whose density is that of its base value."""

    embedding: Embedding
    default_output = 0
    _print_name = ("Embedded", "\\operatorname{Embedded}")


@dataclass(frozen=True)
class _EmbeddedTransform(Transform):
    """Undo the embedding, then apply the base distribution's own transform if it has one."""

    embedding: Embedding
    inner: Transform | None
    ndim_supp: int
    name = "unconstrained"

    def forward(self, value: Any, *inputs: Any) -> Any:
        base, *rest = inputs
        reduced = self.embedding.reduce(pt.as_tensor(value), *rest)
        return self.inner.forward(reduced, *base.owner.inputs) if self.inner else reduced

    def backward(self, value: Any, *inputs: Any) -> Any:
        base, *rest = inputs
        reduced = self.inner.backward(value, *base.owner.inputs) if self.inner else value
        return self.embedding.expand(reduced, *rest)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        if self.inner is None:
            return pt.constant(0.0, dtype=value.dtype)
        base, *_ = inputs
        return self.inner.log_jac_det(value, *base.owner.inputs).sum()


@_default_transform.register(EmbeddedRV)
def _transform(op: EmbeddedRV, rv: Any) -> Transform:
    base = rv.owner.inputs[0]
    return _EmbeddedTransform(op.embedding, _default_transform(base.owner.op, base), rv.ndim)


@_logprob.register(EmbeddedRV)
def _logp(op: EmbeddedRV, values: Any, base: Any, *inputs: Any, **_options: Any) -> Any:
    return pm.logp(base, op.embedding.reduce(values[0], *inputs), warn_rvs=False).sum()


@_support_point.register(EmbeddedRV)
def _expanded_support_point(op: EmbeddedRV, _rv: Any, base: Any, *inputs: Any) -> Any:
    return op.embedding.expand(support_point(base), *inputs)
