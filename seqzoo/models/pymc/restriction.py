"""A random array of which some entries are held, and some are copies of the first state's."""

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

from seqzoo.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class _Pattern:
    """The flat positions of the ``distinct`` entries, and the one that each entry copies."""

    free: Bools
    distinct: Ints
    sources: Ints

    def spread(self, values: Any) -> Any:
        """Give the whole array from its distinct entries, with the first at any that is held."""
        return values[self.sources.ravel()].reshape(self.free.shape)

    def fill(self, whole: Any, held: Any) -> Any:
        """Copy the distinct entries of an array, and put in the held ones."""
        return pt.where(self.free, self.spread(whole.ravel()[self.distinct]), held)


class RestrictedRV(SymbolicRandomVariable):
    """Its density is that of the distinct entries of an array of independent ones."""

    pattern: _Pattern
    inner: Transform | None
    default_output = 0
    _print_name = ("Restricted", "\\operatorname{Restricted}")


def restricted(
    base: TensorVariable, free: Bools, tied: Bools, held: Any, transform: Transform | None = None
) -> TensorVariable:
    """Give the unnamed distribution, which is ``base`` itself if every entry is free."""
    if free.all() and not tied.any():
        return base
    numbers = np.arange(free.size).reshape(free.shape)
    numbers = np.where(tied, numbers[:1], numbers)
    distinct = np.unique(numbers[free])
    pattern = _Pattern(free, distinct, np.where(free, np.searchsorted(distinct, numbers), 0))
    inputs = [base, pt.as_tensor(held)]
    dummies = [value.type() for value in inputs]
    op = RestrictedRV(dummies, [pattern.fill(*dummies)], ndim_supp=free.ndim)
    op.pattern, op.inner = pattern, transform or _default_transform(base.owner.op, base)
    return op(*inputs)


@dataclass(frozen=True)
class _DistinctEntries(Transform):
    pattern: _Pattern
    inner: Transform | None
    ndim_supp: int
    name = "free"

    def forward(self, value: Any, *inputs: Any) -> Any:
        whole = self.inner.forward(value, *inputs[0].owner.inputs) if self.inner else value
        return pt.as_tensor(whole).ravel()[self.pattern.distinct]

    def backward(self, value: Any, *inputs: Any) -> Any:
        base, held = inputs
        whole = self.pattern.spread(value)
        whole = self.inner.backward(whole, *base.owner.inputs) if self.inner else whole
        return self.pattern.fill(whole, held)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        if self.inner is None:
            return pt.constant(0.0, dtype=value.dtype)
        whole = self.inner.log_jac_det(self.pattern.spread(value), *inputs[0].owner.inputs)
        return whole.ravel()[self.pattern.distinct].sum()


@_default_transform.register(RestrictedRV)
def _transform(op: RestrictedRV, rv: Any) -> Transform:
    return _DistinctEntries(op.pattern, op.inner, rv.ndim)


@_logprob.register(RestrictedRV)
def _logp(op: RestrictedRV, values: Any, base: Any, _held: Any, **_options: Any) -> Any:
    terms = pm.logp(base, values[0], warn_rvs=False)
    if terms.ndim < base.ndim:
        raise ValueError(
            "priors: a parameter with held or shared entries takes independent priors."
        )
    return terms.ravel()[op.pattern.distinct].sum()


@_support_point.register(RestrictedRV)
def _filled_support_point(op: RestrictedRV, _rv: Any, base: Any, held: Any) -> Any:
    return op.pattern.fill(support_point(base), held)
