"""A PyMC model's prior and its unconstrained coordinates, for many draws at once and uncompiled."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function
from pytensor.graph import Apply, Op, clone_replace, node_rewriter, vectorize_graph

from seqzoo.arrays import Bools, Floats
from seqzoo.models.parameters import Params
from seqzoo.models.pymc.ops import UNCOMPILED, KernelOp
from seqzoo.models.pymc.priors import inline, rewritten
from seqzoo.settings import holding, pytensor_lock


class LogPrior:
    """Gives each free variable's log prior, from parameters with a leading axis of draws."""

    @holding(pytensor_lock)
    def __init__(self, model: pm.Model) -> None:
        self._variables = model.free_RVs
        values = [rv.type() for rv in self._variables]
        terms = [
            pm.logp(rv, value, warn_rvs=False).sum()
            for rv, value in zip(self._variables, values, strict=True)
        ]
        given = dict(zip(self._variables, values, strict=True))
        self._function = _batched(values, clone_replace(terms, given) if terms else [])

    def __call__(self, draws: Params) -> dict[str, Floats]:
        terms = self._function([draws[rv.name].astype(rv.dtype) for rv in self._variables])
        return {rv.name: term for rv, term in zip(self._variables, terms, strict=True)}


class Chart:
    """Maps draws of the parameters to the points (draws, size) that NUTS moves among, and back.

    Attributes
    ----------
    size : int
    periodic : bool array
        Marks the coordinates that are angles.
    """

    @holding(pytensor_lock)
    def __init__(self, model: pm.Model, example: Params) -> None:
        self._names = list(example)
        self._free_names = [rv.name for rv in model.free_RVs]
        values = [rv.type() for rv in model.free_RVs]
        forward, log_jacobian = [], pt.zeros(())
        for rv, value in zip(model.free_RVs, values, strict=True):
            transform = model.rvs_to_transforms[rv]
            if transform is None:
                forward.append(value)
            else:
                forward.append(transform.forward(value, *rv.owner.inputs))
                free = model.rvs_to_values[rv]
                log_jacobian += transform.log_jac_det(free, *rv.owner.inputs).sum()
        parameters = model.replace_rvs_by_values([model[name] for name in self._names])
        self._forward = _batched(values, forward)
        self._backward = _batched(model.value_vars, parameters)
        self._log_jacobian = _batched(model.value_vars, [log_jacobian])

        pieces = self._forward([example[name][None] for name in self._free_names])
        self._shapes = [piece.shape[1:] for piece in pieces]
        self.size = sum(piece.size for piece in pieces)
        self.periodic = self._find_periodic()

    def points(self, draws: Params) -> Floats:
        """Give the coordinates of some draws."""
        pieces = self._forward([draws[name] for name in self._free_names])
        return np.hstack([piece.reshape(len(piece), -1) for piece in pieces])

    def parameters(self, points: Floats) -> Params:
        """Give the draws at some coordinates."""
        return dict(zip(self._names, self._backward(self._split(points)), strict=True))

    def log_jacobian(self, points: Floats) -> Floats:
        """Give what turns a density of the parameters into one of the coordinates."""
        # An angle's transform fades far turns out. Here each angle has one turn, at full weight.
        (value,) = self._log_jacobian(self._split(np.where(self.periodic, 0.0, points)))
        return value

    def _split(self, points: Floats) -> list[Floats]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = np.split(points, ends[:-1], axis=1)
        return [p.reshape(len(p), *shape) for p, shape in zip(parts, self._shapes, strict=True)]

    def _find_periodic(self) -> Bools:
        turned = np.vstack([np.zeros(self.size), 2 * np.pi * np.eye(self.size)])
        values = np.hstack([v.reshape(len(v), -1) for v in self.parameters(turned + 0.5).values()])
        return np.isclose(values[1:], values[0], rtol=1e-9, atol=0).all(axis=1)


def stacked(draws: Sequence[Mapping[str, Floats]]) -> Params:
    """Give each parameter a leading axis of draws."""
    return {name: np.array([params[name] for params in draws]) for name in draws[0]}


def unstacked(draws: Params) -> list[Params]:
    """Undo ``stacked``."""
    return [
        {name: np.array(value, order="C") for name, value in zip(draws, values, strict=True)}
        for values in zip(*draws.values(), strict=True)
    ]


class _Typed(Op):
    """A kernel's Op whose output types are settled, since a batch hides the constants they need."""

    def __init__(self, node: Apply) -> None:
        self._node = node

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [output.type() for output in self._node.outputs])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        self._node.op.perform(self._node, inputs, outputs)


@node_rewriter([KernelOp])
def _settle_types(_graph: Any, node: Apply) -> Any:
    return _Typed(node).make_node(*node.inputs).outputs


def _batched(inputs: list[Any], outputs: list[Any]) -> Callable[[list[Floats]], list[Floats]]:
    """Give the function of a graph, for arrays with one more axis in front."""
    if not outputs:
        return lambda _arrays: []
    batches = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in inputs]
    results = vectorize_graph(
        rewritten(outputs, inline, _settle_types), dict(zip(inputs, batches, strict=True))
    )
    function = compile_function(batches, results, mode=UNCOMPILED, on_unused_input="ignore")

    def call(arrays: list[Floats]) -> list[Floats]:
        with pytensor_lock, np.errstate(all="ignore"):
            values = function(*arrays)
        # A result that depends on no input has no axis of draws.
        return [
            np.broadcast_to(value, (len(arrays[0]), *value.shape[value.ndim - output.ndim :]))
            for value, output in zip(values, outputs, strict=True)
        ]

    return call
