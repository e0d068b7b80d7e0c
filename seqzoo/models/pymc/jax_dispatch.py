"""Tells PyTensor's JAX backend what to run in place of a kernel. This module imports JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from seqzoo.kernels.hmm import batch as markov
from seqzoo.kernels.hsmm import batch as semi_markov
from seqzoo.models.pymc import jax_likelihoods

_LIKELIHOODS: dict[Any, Callable[..., jax.Array]] = {
    markov.log_likelihood_and_gradient: jax_likelihoods.markov,
    semi_markov.log_likelihood_and_gradient: jax_likelihoods.semi_markov,
}


def register(op_type: type) -> None:
    """Register a subclass of ``KernelOp``."""
    jax_funcify.register(op_type, _funcify)


def _funcify(op: Any, **_options: Any) -> Callable[..., Any]:
    if op.kernel not in _LIKELIHOODS:
        raise ValueError(
            "JAX runs only the log density of HiddenMarkov and HiddenSemiMarkov: not their random "
            "draws, and not the built-in models. Use the default sampler and backend, or write the "
            "model with one of those distributions."
        )
    return _batched(_LIKELIHOODS[op.kernel])


@functools.cache
def _batched(likelihood: Callable[..., jax.Array]) -> Callable[..., tuple[jax.Array, ...]]:
    """Give a likelihood of one series the inputs and the outputs of its kernel.

    NumPyro and BlackJAX differentiate the first output, and PyTensor's gradient reads the others.
    JAX drops whatever is not used.
    """

    def log_likelihood_and_gradient(*inputs: Any) -> tuple[jax.Array, ...]:
        *parameters, lengths = inputs
        values, pull_back = jax.vjp(lambda *p: jax.vmap(likelihood)(*p, lengths), *parameters)
        return values, *pull_back(jnp.ones_like(values))

    return jax.jit(log_likelihood_and_gradient)
