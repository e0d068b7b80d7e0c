"""A hidden chain as a PyMC random variable: its shapes, its draws and its density.

A value has shape ``(*batch, steps, *event)``, where ``event`` is the emission's own shape. The
node's inputs are a generator, ``lengths``, ``mask``, the chain's parameters and the emissions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from seqzoo.kernels.hmm import batch as markov
from seqzoo.kernels.hsmm import batch as semi_markov
from seqzoo.models.pymc.ops import KernelOp, LikelihoodOp

# The axes of initial, transition and hazard that follow the batch, time included.
_OWN_AXES = (1, 3, 3)


class _MarkovLikelihood(LikelihoodOp):
    kernel = staticmethod(markov.log_likelihood_and_gradient)
    dtypes = ("float64",) * 3 + ("int64",)
    n_parameters, batched = 3, True


class _SemiMarkovLikelihood(LikelihoodOp):
    kernel = staticmethod(semi_markov.log_likelihood_and_gradient)
    dtypes = ("float64",) * 4 + ("int64",)
    n_parameters, batched = 4, True


class _Paths(KernelOp):
    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.lmatrix]

    def infer_shape(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0][:2]]


class _MarkovPaths(_Paths):
    kernel = staticmethod(markov.simulate)
    dtypes = ("float64",) * 3


class _SemiMarkovPaths(_Paths):
    kernel = staticmethod(semi_markov.simulate)
    dtypes = ("float64",) * 4


@dataclass(frozen=True)
class Dynamics:
    """The kernels of one kind of chain, and the names of the parameters that they take."""

    name: str
    parameters: tuple[str, ...]
    likelihood: type[LikelihoodOp]
    simulation: type[KernelOp]
    draw: Callable[..., Any]


MARKOV = Dynamics(
    "HiddenMarkov", ("initial", "transition"), _MarkovLikelihood, _MarkovPaths, markov.draw
)
SEMI_MARKOV = Dynamics(
    "HiddenSemiMarkov",
    ("initial", "transition", "hazard"),
    _SemiMarkovLikelihood,
    _SemiMarkovPaths,
    semi_markov.draw,
)


class HiddenChainRV(SymbolicRandomVariable):
    """Observations of a hidden chain. ``has_gaps`` says whether any step may be unobserved."""

    dynamics: Dynamics
    listed: bool
    has_gaps: bool
    default_output = 1

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}

    def split(self, inputs: Sequence[Any]) -> tuple[Any, Any, list[Any], list[Any]]:
        """Give ``lengths``, ``mask``, the parameters and the emissions."""
        end = 3 + len(self.dynamics.parameters)
        return inputs[1], inputs[2], list(inputs[3:end]), list(inputs[end:])

    def kernel_inputs(self, value: Any, inputs: Sequence[Any]) -> list[TensorVariable]:
        """Give the parameters, log emission densities and lengths, each with one batch axis."""
        lengths, mask, parameters, emissions = self.split(inputs)
        n_event = self.ndim_supp - 1
        *batch, n_steps = tuple(value.shape)[: value.ndim - n_event]
        lengths = pt.broadcast_to(pt.where(lengths < 0, n_steps, lengths), batch)
        if self.has_gaps:
            seen = mask & (pt.arange(n_steps) < lengths[..., None])
            seen &= ~pt.isnan(value).all(axis=tuple(range(-n_event, 0)))
            # An unobserved step borrows an observed value, or its NaN would reach the gradient.
            filler = value.reshape((-1, *tuple(value.shape)[len(batch) + 1 :]))[seen.argmax()]
            filler = disconnected_grad(pt.where(seen.any(), filler, 0))
            value = pt.where(pt.shape_padright(seen, n_event), value, filler)
        value = value if self.listed else pt.expand_dims(value, -n_event - 1)
        densities = [pm.logp(e, value.astype(e.dtype), warn_rvs=False) for e in emissions]
        log_emission = pt.stack(densities, axis=-1) if self.listed else densities[0]
        if self.has_gaps:
            log_emission = pt.where(seen[..., None], log_emission, 0.0)
        axes = [*_OWN_AXES[: len(parameters)], 2]
        flat = _one_batch_axis([*parameters, log_emission], batch, axes)
        return [*flat, lengths.ravel()]


def _one_batch_axis(tensors: Sequence[Any], batch: Sequence[Any], core: Sequence[int]) -> list[Any]:
    """Broadcast each tensor's leading axes to ``batch``, and flatten them."""
    flat = []
    for tensor, ndim in zip(tensors, core, strict=True):
        tensor = pt.atleast_Nd(tensor, n=ndim)
        own = tuple(tensor.shape)[-ndim:]
        if batch:
            flat.append(pt.broadcast_to(tensor, (*batch, *own)).reshape((-1, *own)))
        else:
            flat.append(tensor[None])
    return flat


def hidden_chain(
    dynamics: Dynamics,
    parameters: Sequence[TensorVariable],
    emissions: Sequence[TensorVariable],
    size: Sequence[Any],
    *,
    lengths: TensorVariable,
    mask: TensorVariable,
    listed: bool,
    has_gaps: bool,
    dtype: str | None,
) -> TensorVariable:
    """Build the random variable, for ``size = (*batch, steps)``.

    ``emissions`` has a distribution for each state if ``listed``, and else one over all states.
    """
    n_event = emissions[0].owner.op.ndim_supp
    states = () if listed else (parameters[0].shape[-1],)
    emissions = [change_dist_size(emission, (*size, *states)) for emission in emissions]
    inputs = [normalize_rng_param(None), lengths, mask, *parameters, *emissions]
    rng, _, _, *inner = dummies = [value.type() for value in inputs]

    options = inner[len(parameters) :]
    stacked = pt.stack(options, axis=len(size)) if listed else options[0]
    *batch, n_steps = shape = tuple(stacked.shape)[: len(size)]
    flat = _one_batch_axis(inner[: len(parameters)], batch, _OWN_AXES[: len(parameters)])
    noise = (flat[0].shape[0], n_steps, 2)
    next_rng, uniforms = pt.random.uniform(size=noise, rng=rng, return_next_rng=True)
    paths = pt.shape_padright(dynamics.simulation()(uniforms, *flat).reshape(shape), n_event + 1)
    drawn = pt.take_along_axis(stacked, paths, axis=len(size)).squeeze(len(size))
    known = [*stacked.type.shape[: len(size)], *stacked.type.shape[len(size) + 1 :]]
    drawn = pt.specify_shape(drawn, known).astype(dtype or drawn.dtype)

    op = HiddenChainRV(dummies, [next_rng, drawn], ndim_supp=1 + n_event)
    op.dynamics, op.listed, op.has_gaps = dynamics, listed, has_gaps
    op._print_name = (dynamics.name, f"\\operatorname{{{dynamics.name}}}")
    return op(*inputs)


@_logprob.register(HiddenChainRV)
def _logp(op: HiddenChainRV, values: Any, *inputs: Any, **_options: Any) -> Any:
    (value,) = values
    logp = op.dynamics.likelihood()(*op.kernel_inputs(value, inputs))[0]
    initial, transition, *hazard = op.split(inputs)[2]
    valid = [(chances >= 0) & (chances <= 1) for chances in (initial, transition, *hazard)]
    valid += [abs(chances.sum(axis=-1) - 1) < 1e-6 for chances in (initial, transition)]
    return check_parameters(
        logp.reshape(tuple(value.shape)[: value.ndim - op.ndim_supp]),
        *valid,
        msg="probabilities lie in [0, 1], and the rows of initial and transition sum to 1",
    )


@_support_point.register(HiddenChainRV)
def _first_state(op: HiddenChainRV, _rv: Any, *inputs: Any) -> Any:
    point = support_point(op.split(inputs)[3][0])
    return point if op.listed else pt.take(point, 0, axis=-op.ndim_supp)


@_change_dist_size.register(HiddenChainRV)
def _resize(op: HiddenChainRV, rv: Any, new_size: Any, expand: bool) -> Any:
    lengths, mask, parameters, emissions = op.split(rv.owner.inputs)
    *batch, n_steps = tuple(rv.shape)[: rv.ndim - op.ndim_supp + 1]
    size = (*new_size, *(batch if expand else ()), n_steps)
    options = {"listed": op.listed, "has_gaps": op.has_gaps, "dtype": rv.dtype}
    return hidden_chain(
        op.dynamics, parameters, emissions, size, lengths=lengths, mask=mask, **options
    )
