"""Families for one column of measurements."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from seqzoo.arrays import Bools, Floats
from seqzoo.kernels import normal
from seqzoo.kernels.simd.lanes import WIDTH
from seqzoo.models.hmm.emissions.base import Emission, weighted_mean_and_sd
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.emissions.gamma_ratios import digamma_gap, log_gamma_gap
from seqzoo.models.parameters import Params
from seqzoo.models.supports import Positive, Real
from seqzoo.remembering import remembered

#: A uniform distribution this many standard deviations wide has a Gaussian's entropy.
GAUSSIAN_WIDTH = math.sqrt(2 * math.pi * math.e)
_LARGEST_EXPONENT = 600.0


class Normal(Emission):
    """Gaussian values, with a ``mean`` and an ``sd``. A regression acts on the mean."""

    parameters: ClassVar = {"mean": Real(), "sd": Positive()}
    location = "mean"
    is_additive = True

    def log_density(self, values: Floats, params: Params) -> Floats:
        mean, sd = params["mean"], params["sd"]
        if mean.shape[1] == sd.shape[1] == 1:
            # NumPy's large arrays get huge pages, which are far cheaper to touch than numba's.
            flat = np.empty(len(values) * len(mean) + WIDTH)
            normal.log_densities(_writable(values), mean.flatten(), sd.flatten(), flat)
            return flat[:-WIDTH].reshape(len(values), len(mean)).T
        z = (values - mean) / sd
        return -0.5 * z * z - np.log(math.sqrt(2 * math.pi) * sd)

    def draw(self, params: Params, rng: np.random.Generator) -> Floats:
        return rng.normal(params["mean"], params["sd"])

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.Normal.dist(params["mean"], params["sd"])

    def m_step(self, values: Floats, weights: Floats, params: Params) -> Params:
        size, first, second = _moments(values, weights, params["mean"])
        shift = first / size
        # Sums about a distant centre lose digits, so the sd falls by steps until that is near.
        variance = np.maximum(second / size - shift**2, 1e-8 * second / size)
        return {"mean": params["mean"] + shift, "sd": np.sqrt(variance).clip(1e-6 * params["sd"])}

    def guess(self, values: Floats, weights: Floats) -> Params:
        return dict(zip(self.parameters, weighted_mean_and_sd(values, weights), strict=True))

    def score(self, values: Floats, params: Params) -> Params:
        z = (values - params["mean"]) / params["sd"]
        return {"mean": z / params["sd"], "sd": (z * z - 1) / params["sd"]}

    def gradient(self, values: Floats, weights: Floats, params: Params) -> Params:
        mean, sd = params["mean"], params["sd"]
        if mean.shape[1] > 1:
            return super().gradient(values, weights, params)
        size, first, second = _moments(values, weights, mean)[:, :, None]
        return {"mean": first / sd**2, "sd": (second / sd**2 - size) / sd}

    def is_narrower_than(self, resolution: Floats, params: Params) -> Bools:
        return GAUSSIAN_WIDTH * params["sd"][:, 0] < resolution

    def cdf(self, values: Floats, params: Params) -> Floats:
        return special.ndtr((values - params["mean"]) / params["sd"])

    def mean(self, params: Params) -> Floats:
        return params["mean"]


def _writable(values: Floats) -> Floats:
    """Give the one type of array that the kernels are compiled for."""
    return remembered(np.array, values)


def _moments(values: Floats, weights: Floats, centre: Floats) -> Floats:
    by_step = np.require(weights.T, requirements=["C", "W"])
    return normal.moments(_writable(values), by_step, centre.flatten())


class StudentT(Emission):
    """Heavy-tailed values, with a ``location``, a ``scale`` and ``df`` degrees of freedom."""

    parameters: ClassVar = {"location": Real(), "scale": Positive(), "df": Positive()}
    location = "location"
    is_additive = True
    typical: ClassVar = {"df": 10.0}

    def log_density(self, values: Floats, params: Params) -> Floats:
        scale, df = params["scale"], params["df"]
        z = (values - params["location"]) / scale
        constant = log_gamma_gap(df / 2, 0.5) - np.log(np.sqrt(np.pi * df) * scale)
        return constant - (df + 1) / 2 * np.log1p(z * z / df)

    def draw(self, params: Params, rng: np.random.Generator) -> Floats:
        return params["location"] + params["scale"] * rng.standard_t(params["df"])

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.StudentT.dist(params["df"], mu=params["location"], sigma=params["scale"])

    def guess(self, values: Floats, weights: Floats) -> Params:
        """Take quartiles, since the moments may not exist."""
        lower, median, upper = np.transpose(
            [
                np.quantile(values, [0.25, 0.5, 0.75], weights=w, method="inverted_cdf")
                for w in weights
            ]
        )
        _, sd = weighted_mean_and_sd(values, weights)
        scale = np.where(upper > lower, (upper - lower) / 1.4, sd)
        return {"location": median, "scale": scale, "df": np.full(len(weights), 8.0)}

    def score(self, values: Floats, params: Params) -> Params:
        scale, df = params["scale"], params["df"]
        z = (values - params["location"]) / scale
        weight = (df + 1) / (df + z * z)
        excess = weight * z * z - 1
        by_df = digamma_gap(df / 2, 0.5) - np.log1p(z * z / df) + excess / df
        return {"location": weight * z / scale, "scale": excess / scale, "df": by_df / 2}

    def is_narrower_than(self, resolution: Floats, params: Params) -> Bools:
        return GAUSSIAN_WIDTH * params["scale"][:, 0] < resolution

    def cdf(self, values: Floats, params: Params) -> Floats:
        return special.stdtr(params["df"], (values - params["location"]) / params["scale"])

    def mean(self, params: Params) -> Floats:
        return np.where(params["df"] > 1, params["location"], np.nan)


class Gamma(Emission):
    """Positive values, with a ``mean`` and an ``sd``. A regression acts on the log of the mean."""

    domain = Domain.POSITIVE
    parameters: ClassVar = {"mean": Positive(), "sd": Positive()}
    location = "mean"

    def log_density(self, values: Floats, params: Params) -> Floats:
        shape, rate = _shape_and_rate(params)
        constant = shape * np.log(rate) - special.gammaln(shape)
        return constant + (shape - 1) * remembered(np.log, values) - rate * values

    def draw(self, params: Params, rng: np.random.Generator) -> Floats:
        shape, rate = _shape_and_rate(params)
        return rng.gamma(shape, 1 / rate).clip(min=1e-300)

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.Gamma.dist(*_shape_and_rate(params))

    def guess(self, values: Floats, weights: Floats) -> Params:
        return dict(zip(self.parameters, weighted_mean_and_sd(values, weights), strict=True))

    def score(self, values: Floats, params: Params) -> Params:
        shape, rate = _shape_and_rate(params)
        by_log_shape = shape * (np.log(rate) - special.digamma(shape) + remembered(np.log, values))
        by_log_rate = shape - rate * values
        return {
            "mean": (2 * by_log_shape + by_log_rate) / params["mean"],
            "sd": (by_log_shape + by_log_rate) * (-2 / params["sd"]),
        }

    def is_narrower_than(self, resolution: Floats, params: Params) -> Bools:
        """Beyond a shape of 1e9, the density's own rounding hides any further collapse."""
        least = np.maximum(resolution, 1e-4 * params["mean"].min(axis=1))
        return GAUSSIAN_WIDTH * params["sd"][:, 0] < least

    def cdf(self, values: Floats, params: Params) -> Floats:
        shape, rate = _shape_and_rate(params)
        return special.gammainc(shape, rate * values.clip(min=0))

    def mean(self, params: Params) -> Floats:
        return params["mean"]


def _shape_and_rate(params: Mapping[str, Any]) -> tuple[Any, Any]:
    ratio = params["mean"] / params["sd"]
    return ratio**2, ratio / params["sd"]


class Weibull(Emission):
    """Positive values, with a ``scale`` and a ``shape``. A regression acts on the log scale."""

    domain = Domain.POSITIVE
    parameters: ClassVar = {"scale": Positive(), "shape": Positive()}
    location = "scale"
    typical: ClassVar = {"shape": 1.5}

    def log_density(self, values: Floats, params: Params) -> Floats:
        exponent = _weibull_exponent(values, params)
        return np.log(params["shape"]) - remembered(np.log, values) + exponent - np.exp(exponent)

    def draw(self, params: Params, rng: np.random.Generator) -> Floats:
        return (params["scale"] * rng.weibull(params["shape"])).clip(min=1e-300)

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.Weibull.dist(params["shape"], params["scale"])

    def guess(self, values: Floats, weights: Floats) -> Params:
        """Match the moments of the logs, which have Gumbel's distribution."""
        mean, sd = weighted_mean_and_sd(np.log(values), weights)
        shape = np.pi / (math.sqrt(6) * sd)
        return {"scale": np.exp(mean + np.euler_gamma / shape), "shape": shape}

    def score(self, values: Floats, params: Params) -> Params:
        exponent = _weibull_exponent(values, params)
        excess = np.expm1(exponent)
        return {
            "scale": excess * (params["shape"] / params["scale"]),
            "shape": (1 - exponent * excess) / params["shape"],
        }

    def cdf(self, values: Floats, params: Params) -> Floats:
        return -np.expm1(-np.exp(_weibull_exponent(values.clip(min=1e-300), params)))

    def mean(self, params: Params) -> Floats:
        return params["scale"] * special.gamma(1 + 1 / params["shape"])


def _weibull_exponent(values: Floats, params: Params) -> Floats:
    log_ratio = remembered(np.log, values) - np.log(params["scale"])
    return (params["shape"] * log_ratio).clip(max=_LARGEST_EXPONENT)
