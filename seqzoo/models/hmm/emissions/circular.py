"""Families for angles, in radians."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from seqzoo.arrays import Bools, Floats
from seqzoo.data.steps import wrap
from seqzoo.kernels import wrapped_cauchy as kernels
from seqzoo.models.hmm.emissions import wrapped_cauchy
from seqzoo.models.hmm.emissions.base import Emission, weighted_mean
from seqzoo.models.hmm.emissions.continuous import GAUSSIAN_WIDTH
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.intervals import Interval
from seqzoo.models.parameters import Parameter, Params
from seqzoo.models.supports import Circle, Positive
from seqzoo.remembering import remembered

_CONCENTRATION = Interval(0, 1, inner=(0.01, 0.999), includes_lower=True)
_DEPENDENCE = Interval(-1, 1, inner=(-0.999, 0.999), has_kink=True)
# A concentration this close to one is a spread of under 0.001 degrees.
_DEGENERATE = 1 - 1e-5


def _on_circle(values: Floats) -> np.ndarray:
    """Give angles as complex numbers, and a missing one as zero."""
    return np.nan_to_num(np.exp(1j * values))


def _deviations(values: Floats, mean: Floats) -> np.ndarray:
    return remembered(_on_circle, values) * np.exp(-1j * mean)


class VonMises(Emission):
    """Angles, with a ``mean`` direction and a concentration ``kappa`` from zero up."""

    domain = Domain.CIRCLE
    parameters: ClassVar = {"mean": Circle(), "kappa": Positive()}
    typical: ClassVar = {"kappa": 2.0}
    location = "mean"
    is_additive = True

    def log_density(self, values: Floats, params: Params) -> Floats:
        kappa, cosine = params["kappa"], _deviations(values, params["mean"]).real
        return kappa * (cosine - 1) - np.log(2 * np.pi * special.i0e(kappa))

    def draw(self, params: Params, rng: np.random.Generator) -> Floats:
        return rng.vonmises(params["mean"], params["kappa"])

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.VonMises.dist(params["mean"], params["kappa"])

    def m_step(self, values: Floats, weights: Floats, params: Params) -> Params:
        centre = weighted_mean(remembered(_on_circle, values), weights)
        length = np.abs(centre).clip(1e-9, 1 - 1e-12)
        kappa = length * (2 - length**2) / (1 - length**2)
        for _ in range(4):  # Newton's method. Far out, that first value is already exact.
            reached = _mean_length(kappa)
            step = (length - reached) / (1 - reached / kappa - reached**2)
            kappa = np.where(kappa < 1e5, kappa + step, kappa)
        return {"mean": np.angle(centre), "kappa": kappa}

    def score(self, values: Floats, params: Params) -> Params:
        kappa, deviations = params["kappa"], _deviations(values, params["mean"])
        return {"mean": kappa * deviations.imag, "kappa": deviations.real - _mean_length(kappa)}

    def is_narrower_than(self, resolution: Floats, params: Params) -> Bools:
        """Far out it is a Gaussian, whose variance is ``1 / kappa``."""
        return GAUSSIAN_WIDTH / np.sqrt(params["kappa"][:, 0]) < np.maximum(resolution, 1e-5)

    def cdf(self, values: Floats, params: Params) -> Floats:
        from scipy import stats  # noqa: PLC0415 (slow to import)

        mean, kappa = params["mean"], params["kappa"]
        return stats.vonmises.cdf(values - mean, kappa) - stats.vonmises.cdf(-np.pi - mean, kappa)

    def mean(self, params: Params) -> np.ndarray:
        return _mean_length(params["kappa"]) * np.exp(1j * params["mean"])


def _mean_length(kappa: Floats) -> Floats:
    return special.i1e(kappa) / special.i0e(kappa)


class WrappedCauchy(Emission):
    """Heavy-tailed angles, with a ``mean`` direction and a concentration ``rho`` below one."""

    domain = Domain.CIRCLE
    parameters: ClassVar = {"mean": Circle(), "rho": _CONCENTRATION}
    location = "mean"
    is_additive = True

    def log_density(self, values: Floats, params: Params) -> Floats:
        return wrapped_cauchy.log_density(values, params["mean"], params["rho"])

    def draw(self, params: Params, rng: np.random.Generator) -> Floats:
        uniform = rng.uniform(-np.pi, np.pi, params["mean"].shape)
        return wrap(params["mean"] + wrapped_cauchy.concentrated(uniform, params["rho"]))

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.CustomDist.dist(
            params["mean"],
            params["rho"],
            logp=lambda value, mean, rho: wrapped_cauchy.log_density(value, mean, rho, pm.math),
            random=lambda mean, rho, rng, size: self.draw(
                {"mean": mean + np.zeros(size or np.shape(rho)), "rho": rho}, rng
            ),
        )

    def guess(self, values: Floats, weights: Floats) -> Params:
        centre = weighted_mean(remembered(_on_circle, values), weights)
        return {"mean": np.angle(centre), "rho": np.abs(centre).clip(0.01, 0.999)}

    def score(self, values: Floats, params: Params) -> Params:
        rho, deviations = params["rho"], _deviations(values, params["mean"])
        inverse = 2 / ((deviations.real - rho) ** 2 + deviations.imag**2)
        by_rho = (deviations.real - rho) * inverse - 2 * rho / (1 - rho**2)
        return {"mean": rho * deviations.imag * inverse, "rho": by_rho}

    def is_narrower_than(self, resolution: Floats, params: Params) -> Bools:
        """Its entropy is ``log(2 pi (1 - rho^2))``."""
        return 2 * np.pi * (1 - params["rho"][:, 0] ** 2) < resolution

    def cdf(self, values: Floats, params: Params) -> Floats:
        mean, rho = params["mean"], params["rho"]
        return wrapped_cauchy.turns(values - mean, rho) - wrapped_cauchy.turns(-np.pi - mean, rho)

    def mean(self, params: Params) -> np.ndarray:
        return params["rho"] * np.exp(1j * params["mean"])


class BivariateWrappedCauchy(Emission):
    """Pairs of angles, with means ``mu``, concentrations ``kappa`` and a dependence ``rho``.

    The density is Kato and Pewsey's (2015). With lags, each angle follows its own past.
    """

    domain = Domain.CIRCLE
    parameters: ClassVar = {
        "mu": Parameter(("angle",), Circle()),
        "kappa": Parameter(("angle",), _CONCENTRATION),
        "rho": _DEPENDENCE,
    }
    location = "mu"
    axis = "angle"
    n_columns = 2
    is_additive = True

    def log_density(self, values: Floats, params: Params) -> Floats:
        if params["mu"].shape[1] > 1:
            return _by_step(values, params)[:, 0]
        return kernels.log_densities(_halves(values), len(values), *_constant(params)).T

    def draw(self, params: Params, rng: np.random.Generator) -> Floats:
        uniforms = rng.random(params["mu"].shape)
        return wrapped_cauchy.from_uniforms(uniforms, params["mu"], params["kappa"], params["rho"])

    def distribution(self, params: Mapping[str, Any]) -> Any:
        from seqzoo.models.pymc import wrapped_cauchy  # noqa: PLC0415 (slow to import)

        return wrapped_cauchy.BivariateWrappedCauchy.dist(*(params[n] for n in self.parameters))

    def log_density_graph(self, values: Any, params: Mapping[str, Any]) -> Any:
        from seqzoo.models.pymc import densities  # noqa: PLC0415 (slow to import)

        if self.has_regression:
            return super().log_density_graph(values, params)
        return densities.toroidal(values, *(params[name][:, 0] for name in self.parameters))

    def m_step(self, values: Floats, weights: Floats, params: Params) -> Params:
        start = (params[name] for name in self.parameters)
        mu, kappa, rho = kernels.fit_components(_halves(values), _by_row(weights), *start)
        return {"mu": wrap(mu), "kappa": kappa, "rho": rho}

    def guess(self, values: Floats, weights: Floats) -> Params:
        centre = weighted_mean(remembered(_on_circle, values), weights)
        kappa = np.abs(centre).clip(0.01, 0.999)
        return {"mu": np.angle(centre), "kappa": kappa, "rho": np.zeros(len(weights))}

    def gradient(self, values: Floats, weights: Floats, params: Params) -> Params:
        """At the kink in ``rho``, give the slope of a side that rises, or NaN if neither does."""
        by_mu, by_kappa, by_rho = _gradient(values, weights, params)
        if (at_kink := params["rho"] == 0).any():
            just_below = params | {"rho": np.where(at_kink, -1e-300, params["rho"])}
            *_, from_below = _gradient(values, weights, just_below)
            steeper = np.where(by_rho > -from_below, by_rho, from_below)
            rises = (by_rho > 0) | (from_below < 0)
            by_rho = np.where(at_kink, np.where(rises, steeper, np.nan), by_rho)
        by_kappa[params["kappa"] == 0] = np.nan
        return {"mu": by_mu, "kappa": by_kappa, "rho": by_rho}

    def is_narrower_than(self, resolution: Floats, params: Params) -> Bools:
        kappa, rho = params["kappa"][:, 0], params["rho"][:, 0]
        return (kappa.max(axis=1) > _DEGENERATE) | (np.abs(rho) > _DEGENERATE)

    def conditional(self, column: int, values: Floats, params: Params) -> tuple[Emission, Params]:
        mean, length = params["mu"][:, :, column], params["kappa"][:, :, column]
        if column:
            seen = ~np.isnan(values[:, 0])
            mu, kappa = (np.moveaxis(params[name], -1, 0) for name in ("mu", "kappa"))
            first = np.nan_to_num(values[:, 0])
            given_first = wrapped_cauchy.conditional(first, mu, kappa, params["rho"])
            mean, length = (
                np.where(seen, given_first[0], mean),
                np.where(seen, given_first[1], length),
            )
        return WrappedCauchy(), {"mean": mean, "rho": length}


def _halves(values: Floats) -> Floats:
    return remembered(_half_angles, values)


def _half_angles(values: Floats) -> Floats:
    return kernels.half_angles(np.array(values, order="C"))


def _by_row(weights: Floats) -> Floats:
    return np.require(weights.T, requirements=["C", "W"])


def _constant(params: Params) -> list[Floats]:
    return [np.array(params[name][:, 0], order="C") for name in ("mu", "kappa", "rho")]


def _by_step(values: Floats, params: Params) -> Floats:
    deviations = np.ascontiguousarray(values - params["mu"])
    _, kappa, rho = _constant(params)
    return kernels.log_densities_and_scores(deviations, kappa, rho)


def _gradient(values: Floats, weights: Floats, params: Params) -> list[Floats]:
    if params["mu"].shape[1] == 1:
        parts = kernels.weighted_gradient(_halves(values), _by_row(weights), *_constant(params))
        return [part[:, None] for part in parts]
    scores = (weights[:, None] * _by_step(values, params)[:, 1:]).mT
    sums = scores[:, :, 2:].sum(axis=1, keepdims=True)
    return [scores[:, :, :2], sums[:, :, :2], sums[:, :, 2]]
