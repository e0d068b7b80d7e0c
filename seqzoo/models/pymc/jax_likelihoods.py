"""The likelihoods of ``kernels.hmm.batch`` and ``kernels.hsmm.batch`` in JAX, for one series.

Only the forward recursions are written out, and JAX differentiates them. They run in logs, so
that nothing underflows, and over all T steps of a padded series, since JAX needs static shapes.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array


def markov(initial: Array, transition: Array, log_emission: Array, length: Array) -> Array:
    """Give the log-likelihood of a hidden Markov chain, in O(T K^2).

    ::

        mass[t, k] = e[t, k] sum_h mass[t-1, h] transition[t, h, k]

    ``initial`` is (K,), ``transition`` (time, K, K) and ``log_emission`` (T, K).
    """

    def move(log_mass: Array, log_transition: Array) -> Array:
        return _log_sum_exp(log_mass[:, None] + log_transition, axis=0)

    return _forward(move, _log(initial), [_log(transition)], log_emission, length)


def semi_markov(
    initial: Array, transition: Array, hazard: Array, log_emission: Array, length: Array
) -> Array:
    """Give the log-likelihood of a hidden semi-Markov chain, in O(T K (M + K)).

    ``hazard`` is (time, K, M), and ``kernels.hsmm.forward`` gives the recursion. The gradient
    holds the mass of every step, which is T K M numbers.
    """

    def move(log_mass: Array, log_switch: Array, log_leave: Array, log_stay: Array) -> Array:
        exits = _log_sum_exp(log_mass + log_leave, axis=1)
        arrivals = _log_sum_exp(exits[:, None] + log_switch, axis=0)
        older = jnp.column_stack([arrivals, log_mass + log_stay])
        last_age = _log_sum_exp(older[:, -2:], axis=1)
        return jnp.column_stack([older[:, :-2], last_age])

    # As in the kernel, a hazard of exactly 0 or 1 has no gradient.
    hazard = jnp.where((hazard > 0) & (hazard < 1), hazard, jax.lax.stop_gradient(hazard))
    ages = jnp.arange(hazard.shape[-1])
    log_initial = jnp.where(ages == 0, _log(initial)[:, None], -jnp.inf)
    tables = [_log(transition), _log(hazard), _log_complement(hazard)]
    return _forward(move, log_initial, tables, log_emission[:, :, None], length)


def _forward(
    move: Callable[..., Array],
    log_initial: Array,
    tables: Sequence[Array],
    log_emission: Array,
    length: Array,
) -> Array:
    """Run a recursion whose ``move`` takes the log mass and one entry of each table."""
    n_steps = len(log_emission)
    if any(len(table) not in (1, n_steps - 1, n_steps) for table in tables):
        raise ValueError("A time-varying parameter must have an entry for each step or each move.")
    is_used = jnp.arange(n_steps) < length
    log_emission = jnp.where(is_used.reshape(-1, *[1] * log_initial.ndim), log_emission, 0)
    # A constant table stays out of the scan's inputs, where it would be copied for every step.
    by_move = [None if len(t) == 1 else t[len(t) - n_steps + 1 :] for t in tables]

    def step(log_mass: Array, inputs: tuple[Array, Array, list[Array | None]]) -> tuple[Array, ...]:
        in_series, log_density, entries = inputs
        current = [t[0] if e is None else e for t, e in zip(tables, entries, strict=True)]
        moved, log_scale = _rescale(move(log_mass, *current) + log_density)
        return jnp.where(in_series, moved, log_mass), jnp.where(in_series, log_scale, 0)

    log_mass, first_scale = _rescale(log_initial + log_emission[0])
    log_mass, log_scales = jax.lax.scan(
        jax.checkpoint(step, prevent_cse=False), log_mass, (is_used[1:], log_emission[1:], by_move)
    )
    value = first_scale + log_scales.sum() + _log_sum_exp(log_mass.ravel(), axis=0)
    # Compiled JAX cannot raise the kernel's error for a length beyond the steps.
    return jnp.select([length <= 0, length > n_steps], [0, jnp.nan], value)


def _rescale(log_mass: Array) -> tuple[Array, Array]:
    """Bring the largest entry to zero, so that rounding does not grow along the series."""
    log_scale = _finite_peak(log_mass.ravel(), axis=0)
    return log_mass - log_scale, log_scale


def _finite_peak(logs: Array, axis: int) -> Array:
    peak = jax.lax.stop_gradient(logs).max(axis=axis)
    return jnp.where(jnp.isfinite(peak), peak, 0)


def _log_sum_exp(logs: Array, axis: int) -> Array:
    """Sum in logs. JAX's function for this has a NaN gradient where every term is -inf."""
    peak = _finite_peak(logs, axis)
    return peak + _log(jnp.exp(logs - jnp.expand_dims(peak, axis)).sum(axis=axis))


def _log(values: Array) -> Array:
    """Take logs, with a gradient of zero at zero."""
    is_zero = values == 0
    return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1, values)))


def _log_complement(values: Array) -> Array:
    """Give ``log(1 - values)``, with a gradient of zero at one."""
    is_one = values == 1
    return jnp.where(is_one, -jnp.inf, jnp.log1p(-jnp.where(is_one, 0, values)))
