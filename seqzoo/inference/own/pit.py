"""Each value's place in its one-step forecast, in a user's PyMC model."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CircularTransform, _default_transform
from scipy import special

from seqzoo.arrays import Floats
from seqzoo.inference.own.chains import ObservedChain, PointFunction, Posterior, observed_chain
from seqzoo.models.parameters import Params
from seqzoo.models.pymc.channels import channels_of, is_discrete, log_density
from seqzoo.settings import holding, pytensor_lock

# The forecast is averaged over this many draws.
_N_DRAWS = 20
# Gauss-Legendre nodes for an angle. They resolve a von Mises up to a concentration of about 200.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@holding(pytensor_lock)
def chain_pit(
    model: pm.Model, posterior: Any, name: str | None, rng: np.random.Generator
) -> pd.DataFrame:
    """Give a row for each step and a column for each channel, with NaN where it is missing."""
    chain = observed_chain(model, name)
    channels = _channels(chain)
    values = chain.values.reshape(*chain.is_step.shape, -1).astype(float)
    is_seen = chain.is_observed[..., None] & ~np.isnan(values)
    points = Posterior(posterior, model).points(_N_DRAWS)
    bounds = np.zeros((2, *values.shape))
    for point in points:
        log_states = _predicted(chain.kernel_inputs(point))
        for j, channel in enumerate(channels):
            seen = is_seen[..., j]
            if seen.any():
                cells = np.where(seen, values[..., j], values[..., j][seen][0]).reshape(chain.shape)
                logs, *both = (a.reshape(log_states.shape) for a in channel(point, cells))
                bounds[..., j] += (special.softmax(log_states, axis=-1) * both).sum(axis=-1)
                log_states = log_states + np.where(seen[..., None], logs, 0.0)
    lower, upper = np.where(is_seen, bounds / len(points), np.nan)[:, chain.is_step]
    columns = list(chain.axes.values())[len(chain.shape) :] or [pd.Index([chain.name])]
    table = lower + rng.random(lower.shape) * (upper - lower)
    return pd.DataFrame(table, chain.index[chain.is_step.ravel()], columns[0])


class _Channel:
    """One channel's distribution in each state, from one variable or from one for each state."""

    def __init__(self, chain: ObservedChain, laws: list[Any]) -> None:
        self._laws = laws
        self._chain = chain
        self._is_discrete = all(map(is_discrete, laws))
        self._log_density = self._function(log_density)
        try:
            self._log_cdf: PointFunction | None = self._function(_log_cdf)
        except (NotImplementedError, TypeError) as error:
            self._log_cdf = None
            transforms = [_default_transform(law.owner.op, law) for law in laws]
            is_angle = all(isinstance(each, CircularTransform) for each in transforms)
            if not (self._is_discrete or is_angle):
                raise ValueError(
                    f"residuals needs a distribution function, and PyMC has none for the emission "
                    f"{laws[0].owner.op.name}. Use pm.sample_posterior_predictive instead."
                ) from error

    def __call__(self, point: Params, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the log density, the probability of a lower value, and that of one no higher."""
        (logs,) = self._log_density(point, values)
        if self._log_cdf is not None:
            below = values - 1 if self._is_discrete else np.nextafter(values, -np.inf)
            lower, upper = (np.exp(self._log_cdf(point, at)[0]) for at in (below, values))
            return logs, lower, upper
        lower = np.zeros(logs.shape)
        if self._is_discrete:
            for count in range(int(values.max())):
                mass = self._density(point, np.full(values.shape, float(count)))
                lower += (count < values)[..., None] * mass
            return logs, lower, lower + np.exp(logs)
        half_widths = (values + np.pi) / 2
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            density = self._density(point, half_widths * (node + 1) - np.pi)
            lower += weight * half_widths[..., None] * density
        return logs, lower, lower

    def _density(self, point: Params, values: Floats) -> Floats:
        return np.exp(self._log_density(point, values)[0])

    def _function(self, method: Any) -> PointFunction:
        value = pt.tensor("value", shape=(None,) * len(self._chain.shape), dtype="float64")
        if self._chain.variable.owner.op.per_state:
            result = pt.stack([method(law, value) for law in self._laws], axis=-1)
        else:
            result = method(self._laws[0], value[..., None])
        return PointFunction(self._chain.model, [result], [value])


def _log_cdf(law: Any, value: Any) -> Any:
    if is_discrete(law):
        value = pt.floor(value).astype("int64")
    return pm.logcdf(law, value, warn_rvs=False)


def _channels(chain: ObservedChain) -> list[_Channel]:
    by_state = [channels_of(emission) for emission in chain.inputs.emissions]
    if any(law.owner.op.ndim_supp for laws in by_state for law in laws):
        raise ValueError(
            "residuals needs an emission of single values, or Channels of them. For a multivariate "
            "one, fit a seqzoo.HMM, or use pm.sample_posterior_predictive."
        )
    return [_Channel(chain, list(laws)) for laws in zip(*by_state, strict=True)]


def _predicted(inputs: list[np.ndarray]) -> Floats:
    """Give the log probabilities (series, steps, states) given the earlier steps.

    They are carried by state and age. A Markov chain has one age, which it leaves at every step.
    """
    initial, transition, *hazards, log_emission, _ = inputs
    n_series, n_steps, n_states = log_emission.shape
    hazard = hazards[0] if hazards else np.ones((n_series, 1, n_states, 1))
    predicted = np.empty(log_emission.shape)
    with np.errstate(all="ignore"):
        cells = np.full((n_series, n_states, hazard.shape[-1]), -np.inf)
        cells[..., 0] = np.log(initial)
        for t in range(n_steps):
            if t:
                # Counted from the end, since the entry for the first step may be left out.
                moves, leaving = (a[:, max(t - n_steps, -a.shape[1])] for a in (transition, hazard))
                stayed = cells + np.log1p(-leaving)
                left = np.logaddexp.reduce(cells + np.log(leaving), axis=-1)
                cells = np.roll(stayed, 1, axis=-1)
                cells[..., 0] = np.logaddexp.reduce(left[..., None] + np.log(moves), axis=1)
                cells[..., -1] = np.logaddexp(cells[..., -1], stayed[..., -1])
            predicted[:, t] = np.logaddexp.reduce(cells, axis=-1)
            cells = cells + log_emission[:, t, :, None]
    return predicted
