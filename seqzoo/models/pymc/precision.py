"""Double precision for the built-in models, whatever PyTensor's ``floatX``."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pymc as pm
import pytensor
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor.random.op import RandomVariable

from seqzoo.models.base import Priors
from seqzoo.models.pymc.priors import is_distribution
from seqzoo.settings import pytensor_lock


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Build graphs in float64, as the kernels need, and in one thread at a time."""
    with pytensor_lock, pytensor.config.change_flags(floatX="float64"):
        yield


@double_precision()
def promote_priors(priors: Priors) -> Priors:
    """Rebuild in float64 any prior that the user made under ``floatX=float32``."""
    promoted = dict(priors or {})
    for name, prior in promoted.items():
        if is_distribution(prior) and prior.dtype == "float32":
            promoted[name] = _promote(prior)
            if promoted[name].dtype != "float64":
                raise ValueError(
                    f"priors: {name!r} is in float32, and the built-in models need float64. "
                    'Create it inside pytensor.config.change_flags(floatX="float64").'
                )
    return promoted


def _promote(value: Any) -> Any:
    """Give a distribution or a parameter in float64, or as it is if it cannot be rebuilt."""
    if value.dtype != "float32":
        return value
    if not is_distribution(value):
        return value.astype("float64")
    node, op = value.owner, value.owner.op
    if isinstance(op, TruncatedRV):
        *inputs, lower, upper = node.inputs
        whole = _promote(op.base_rv_op.make_node(*inputs).default_output())
        return pm.Truncated.dist(whole, _promote(lower), _promote(upper))
    if isinstance(op, RandomVariable):
        # Passing dtype= to a call would not do, since a call may take a rate for a node's scale.
        in_float64 = type(op)(**op._props_dict() | {"dtype": "float64"})
        rng, size, *parameters = node.inputs
        return in_float64.make_node(rng, size, *map(_promote, parameters)).default_output()
    if hasattr(op, "rv_op") and op.extended_signature:
        return op.rebuild_rv(*map(_promote, op.dist_params(node)), size=op.size_param(node))
    return value
