"""A hidden chain as a PyMC random variable: its shapes, its draws and its density.

A value has shape ``(*batch, steps, *event)``, where ``event`` is the emission's own shape. The
node's inputs are a generator, ``lengths``, ``mask``, the chain's parameters and the emissions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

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
_CORE_NDIMS = (1, 3, 3)


class _MarkovLikelihood(LikelihoodOp):
    kernel = staticmethod(markov.log_likelihood_and_gradient)
    dtypes = ("float64",) * 3 + ("int64",)
    n_parameters = 3
    batched = True


class _SemiMarkovLikelihood(LikelihoodOp):
    kernel = staticmethod(semi_markov.log_likelihood_and_gradient)
    dtypes = ("float64",) * 4 + ("int64",)
    n_parameters = 4
    batched = True


class _Paths(KernelOp):
    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.lmatrix]

    def infer_shape(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        n_series, n_steps, _ = shapes[0]
        return [(n_series, n_steps)]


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
    name="HiddenMarkov",
    parameters=("initial", "transition"),
    likelihood=_MarkovLikelihood,
    simulation=_MarkovPaths,
    draw=markov.draw,
)
SEMI_MARKOV = Dynamics(
    name="HiddenSemiMarkov",
    parameters=("initial", "transition", "hazard"),
    likelihood=_SemiMarkovLikelihood,
    simulation=_SemiMarkovPaths,
    draw=semi_markov.draw,
)


class ChainInputs(NamedTuple):
    """The inputs of a ``HiddenChainRV``."""

    rng: Any
    lengths: Any
    mask: Any
    parameters: list[Any]
    emissions: list[Any]

    @classmethod
    def split(cls, inputs: Sequence[Any], dynamics: Dynamics) -> Self:
        """Name the inputs of a node."""
        rng, lengths, mask, *rest = inputs
        n = len(dynamics.parameters)
        return cls(rng, lengths, mask, parameters=rest[:n], emissions=rest[n:])


class HiddenChainRV(SymbolicRandomVariable):
    """Observations of a hidden chain.

    ``per_state`` says whether each state has its own emission distribution, rather than one
    that has the states on an axis. ``has_gaps`` says whether any step may be unobserved.
    """

    dynamics: Dynamics
    per_state: bool
    has_gaps: bool
    default_output = 1

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}

    def kernel_inputs(self, value: Any, inputs: Sequence[Any]) -> list[TensorVariable]:
        """Give the parameters, log emission densities and lengths, each with one batch axis."""
        chain = ChainInputs.split(inputs, self.dynamics)
        n_event = self.ndim_supp - 1
        *batch, n_steps = tuple(value.shape)[: value.ndim - n_event]
        lengths = pt.broadcast_to(pt.where(chain.lengths < 0, n_steps, chain.lengths), batch)
        if self.has_gaps:
            seen = chain.mask & (pt.arange(n_steps) < lengths[..., None])
            seen &= ~pt.isnan(value).all(axis=tuple(range(-n_event, 0)))
            # An unobserved step borrows an observed value, or its NaN would reach the gradient.
            event_shape = tuple(value.shape)[len(batch) + 1 :]
            filler = value.reshape((-1, *event_shape))[seen.argmax()]
            filler = disconnected_grad(pt.where(seen.any(), filler, 0))
            value = pt.where(pt.shape_padright(seen, n_event), value, filler)
        if not self.per_state:
            value = pt.expand_dims(value, -n_event - 1)
        densities = [
            pm.logp(emission, value.astype(emission.dtype), warn_rvs=False)
            for emission in chain.emissions
        ]
        log_emission = pt.stack(densities, axis=-1) if self.per_state else densities[0]
        if self.has_gaps:
            log_emission = pt.where(seen[..., None], log_emission, 0.0)
        core_ndims = [*_CORE_NDIMS[: len(chain.parameters)], 2]
        flat = _one_batch_axis([*chain.parameters, log_emission], batch, core_ndims)
        return [*flat, lengths.ravel()]


def _one_batch_axis(
    tensors: Sequence[Any], batch: Sequence[Any], core_ndims: Sequence[int]
) -> list[Any]:
    """Broadcast each tensor's leading axes to ``batch``, and flatten them."""
    flat = []
    for tensor, ndim in zip(tensors, core_ndims, strict=True):
        tensor = pt.atleast_Nd(tensor, n=ndim)
        core_shape = tuple(tensor.shape)[-ndim:]
        if batch:
            flat.append(pt.broadcast_to(tensor, (*batch, *core_shape)).reshape((-1, *core_shape)))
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
    per_state: bool,
    has_gaps: bool,
    dtype: str | None,
) -> TensorVariable:
    """Build the random variable, for ``size = (*batch, steps)``.

    ``emissions`` has a distribution for each state if ``per_state``, and else one for them all.
    """
    n_event = emissions[0].owner.op.ndim_supp
    states = () if per_state else (parameters[0].shape[-1],)
    emissions = [change_dist_size(emission, (*size, *states)) for emission in emissions]
    inputs = [normalize_rng_param(None), lengths, mask, *parameters, *emissions]
    dummies = [value.type() for value in inputs]
    inner = ChainInputs.split(dummies, dynamics)

    # Every state emits at every step, and a simulated path then picks among them.
    state_axis = len(size)
    stacked = pt.stack(inner.emissions, axis=state_axis) if per_state else inner.emissions[0]
    shape = tuple(stacked.shape)[:state_axis]
    *batch, n_steps = shape
    flat = _one_batch_axis(inner.parameters, batch, _CORE_NDIMS[: len(parameters)])
    n_series = flat[0].shape[0]
    next_rng, uniforms = pt.random.uniform(
        size=(n_series, n_steps, 2), rng=inner.rng, return_next_rng=True
    )
    paths = dynamics.simulation()(uniforms, *flat).reshape(shape)
    indices = pt.shape_padright(paths, n_event + 1)
    drawn = pt.take_along_axis(stacked, indices, axis=state_axis).squeeze(state_axis)
    static_shape = [*stacked.type.shape[:state_axis], *stacked.type.shape[state_axis + 1 :]]
    drawn = pt.specify_shape(drawn, static_shape).astype(dtype or drawn.dtype)

    op = HiddenChainRV(dummies, [next_rng, drawn], ndim_supp=1 + n_event)
    op.dynamics = dynamics
    op.per_state = per_state
    op.has_gaps = has_gaps
    op._print_name = (dynamics.name, f"\\operatorname{{{dynamics.name}}}")
    return op(*inputs)


@_logprob.register(HiddenChainRV)
def _logp(op: HiddenChainRV, values: Any, *inputs: Any, **_options: Any) -> Any:
    (value,) = values
    logp, *_gradients = op.dynamics.likelihood()(*op.kernel_inputs(value, inputs))
    initial, transition, *hazard = ChainInputs.split(inputs, op.dynamics).parameters
    valid = [(p >= 0) & (p <= 1) for p in (initial, transition, *hazard)]
    valid += [abs(p.sum(axis=-1) - 1) < 1e-6 for p in (initial, transition)]
    return check_parameters(
        logp.reshape(tuple(value.shape)[: value.ndim - op.ndim_supp]),
        *valid,
        msg="probabilities lie in [0, 1], and the rows of initial and transition sum to 1",
    )


@_support_point.register(HiddenChainRV)
def _first_state(op: HiddenChainRV, _rv: Any, *inputs: Any) -> Any:
    emissions = ChainInputs.split(inputs, op.dynamics).emissions
    point = support_point(emissions[0])
    return point if op.per_state else pt.take(point, 0, axis=-op.ndim_supp)


@_change_dist_size.register(HiddenChainRV)
def _resize(op: HiddenChainRV, rv: Any, new_size: Any, expand: bool) -> Any:
    chain = ChainInputs.split(rv.owner.inputs, op.dynamics)
    *batch, n_steps = tuple(rv.shape)[: rv.ndim - op.ndim_supp + 1]
    size = (*new_size, *batch, n_steps) if expand else (*new_size, n_steps)
    return hidden_chain(
        op.dynamics,
        chain.parameters,
        chain.emissions,
        size,
        lengths=chain.lengths,
        mask=chain.mask,
        per_state=op.per_state,
        has_gaps=op.has_gaps,
        dtype=rv.dtype,
    )
