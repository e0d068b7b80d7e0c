"""A hidden chain as a PyMC random variable: its shapes, its draws and its density.

A value has shape ``(*batch, steps, *event)``, where ``event`` is the emission's own shape. The
node's inputs are a generator, ``lengths``, ``mask``, the chain's parameters and the emissions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import (
    DiracDeltaRV,
    SymbolicRandomVariable,
    _support_point,
    support_point,
)
from pymc.distributions.mixture import _HurdleRV
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable

from seqzoo.kernels.hmm import batch as markov
from seqzoo.kernels.hsmm import batch as semi_markov
from seqzoo.models.pymc.channels import (
    check_gaps,
    have_same_channels,
    is_discrete,
    is_seen,
    log_density,
    split_channels,
    with_stand_ins,
)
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
    that has the states on an axis. ``has_gaps`` says whether the variable was built to have
    unobserved steps. If not, they are still looked for in any value that may hold NaN.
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
        if isinstance(value, Constant):  # As from pm.observe, which no constructor has checked.
            check_gaps(value.data, chain.emissions)
        has_gaps = self.has_gaps or _may_hold_nan(value)
        if has_gaps:
            seen = chain.mask & (pt.arange(n_steps) < lengths[..., None]) & is_seen(value, n_event)
            value = with_stand_ins(value, seen, n_event)
        if self.per_state:
            log_emission = _log_densities(chain.emissions, value)
        else:
            log_emission = log_density(chain.emissions[0], pt.expand_dims(value, -n_event - 1))
        if has_gaps:
            log_emission = pt.where(seen[..., None], log_emission, 0.0)
        core_ndims = [*_CORE_NDIMS[: len(chain.parameters)], 2]
        flat = _one_batch_axis([*chain.parameters, log_emission], batch, core_ndims)
        return [*flat, lengths.ravel()]


def known_values(tensor: Any) -> np.ndarray | None:
    """Give what a constant or a shared variable holds, before any cast, and else None."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    if isinstance(tensor, SharedVariable):
        return np.asarray(tensor.get_value(borrow=True))
    if tensor.owner and isinstance(getattr(tensor.owner.op, "scalar_op", None), Cast):
        return known_values(tensor.owner.inputs[0])
    return None


def _may_hold_nan(value: TensorVariable) -> bool:
    if is_discrete(value):
        return False
    values = known_values(value)
    return values is None or bool(np.isnan(values).any())


def _log_densities(emissions: Sequence[TensorVariable], value: Any) -> TensorVariable:
    """Give the log density under each state's distribution, with the states on a last axis."""
    if have_same_channels(emissions):
        value = emissions[0].owner.op.with_all_columns(value)
        terms = []
        for channel in split_channels(value, emissions):
            seen = is_seen(channel.value, channel.n_event)
            filled = with_stand_ins(channel.value, seen, channel.n_event)
            terms.append(
                pt.where(seen[..., None], _log_densities(channel.distributions, filled), 0.0)
            )
        return sum(terms[1:], terms[0])
    if len({type(emission.owner.op) for emission in emissions}) == 1:
        return pt.stack([log_density(emission, value) for emission in emissions], axis=-1)
    atoms = [atom for emission in emissions for atom in _atoms(emission)]
    return pt.stack(
        [_guarded_log_density(emission, value, atoms) for emission in emissions], axis=-1
    )


def _atoms(emission: TensorVariable) -> list[Any]:
    """Give the point mass of a ``DiracDelta`` or of a hurdle distribution."""
    if isinstance(emission.owner.op, DiracDeltaRV):
        _size, point = emission.owner.inputs
        return [point]
    return [0] if isinstance(emission.owner.op, _HurdleRV) else []


def _guarded_log_density(emission: TensorVariable, value: Any, atoms: Sequence[Any]) -> Any:
    """Give a log density whose gradient is finite at values that only other states can emit."""
    op = emission.owner.op
    if isinstance(op, DiracDeltaRV):
        return log_density(emission, value)
    possible = ~pt.isneginf(disconnected_grad(log_density(emission, value)))
    family = getattr(op, "base_rv_op", op)  # What pm.Truncated truncates.
    if isinstance(family, pm.Continuous):
        # Against another state's point mass a density counts for nothing, even an infinite one.
        for atom in atoms:
            possible &= pt.neq(value, atom)
    density = log_density(emission, with_stand_ins(value, possible, op.ndim_supp))
    return pt.where(possible, density, -np.inf)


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
