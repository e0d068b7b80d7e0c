"""Families for counts and categories."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from seqzoo.arrays import Floats
from seqzoo.models.em import count_ratio
from seqzoo.models.hmm.emissions.base import Emission, weighted_mean, weighted_mean_and_sd
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.emissions.gamma_ratios import digamma_gap, log_gamma_gap
from seqzoo.models.intervals import Probability
from seqzoo.models.parameters import Parameter, Params
from seqzoo.models.predictive import draw_labels
from seqzoo.models.probabilities import Simplex, normalised
from seqzoo.models.supports import Positive
from seqzoo.remembering import remembered

# NumPy draws no count with a larger mean, which an explosive autoregression or a prior may give.
_LARGEST_RATE = 1e15
# The rate of a state that shows only zeros. EM would otherwise shrink it for ever.
_LEAST_RATE = 1e-12


def _log_factorials(values: Floats) -> Floats:
    return special.gammaln(values + 1)


class Poisson(Emission):
    """Counts, with a ``rate``. A regression acts on its log, and a lag enters as ``log(1 + y)``."""

    domain = Domain.COUNT
    parameters: ClassVar = {"rate": Positive()}
    location = "rate"

    def log_density(self, values: Floats, params: Params) -> Floats:
        rate = params["rate"]
        return values * np.log(rate) - rate - remembered(_log_factorials, values)

    def draw(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(params["rate"].clip(max=_LARGEST_RATE))

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.Poisson.dist(params["rate"])

    def m_step(self, values: Floats, weights: Floats, params: Params) -> Params:
        return {"rate": weighted_mean(values, weights).clip(min=_LEAST_RATE)}

    def score(self, values: Floats, params: Params) -> Params:
        return {"rate": values / params["rate"] - 1}

    def cdf(self, values: Floats, params: Params) -> Floats:
        return np.where(values < 0, 0.0, special.pdtr(values.clip(min=0), params["rate"]))

    def mean(self, params: Params) -> Floats:
        return params["rate"]


class NegativeBinomial(Emission):
    """Counts with a ``mean``, and the variance ``mean + mean**2 / shape``.

    A regression acts on the log of the mean, and a lag enters as ``log(1 + y)``. In a state that is
    no more variable than a Poisson, ``shape`` is huge and undetermined.
    """

    domain = Domain.COUNT
    parameters: ClassVar = {"mean": Positive(), "shape": Positive()}
    location = "mean"
    typical: ClassVar = {"shape": 5.0}

    def log_density(self, values: Floats, params: Params) -> Floats:
        mean, shape = params["mean"], params["shape"]
        ways = log_gamma_gap(shape, values) - remembered(_log_factorials, values)
        return ways + values * np.log(mean / (mean + shape)) - shape * np.log1p(mean / shape)

    def draw(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        rate = rng.gamma(params["shape"], params["mean"] / params["shape"])
        return rng.poisson(rate.clip(max=_LARGEST_RATE))

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.NegativeBinomial.dist(mu=params["mean"], alpha=params["shape"])

    def guess(self, values: Floats, weights: Floats) -> Params:
        mean, sd = weighted_mean_and_sd(values, weights)
        mean = mean.clip(min=1e-3)
        return {"mean": mean, "shape": mean**2 / np.maximum(sd**2 - mean, mean / 4)}

    def score(self, values: Floats, params: Params) -> Params:
        mean, shape = params["mean"], params["shape"]
        excess = (values - mean) / (mean + shape)
        by_shape = digamma_gap(shape, values) - np.log1p(mean / shape) - excess
        return {"mean": excess * (shape / mean), "shape": by_shape}

    def cdf(self, values: Floats, params: Params) -> Floats:
        mean, shape = params["mean"], params["shape"]
        below = special.betaincc(values.clip(min=0) + 1, shape, mean / (mean + shape))
        return np.where(values < 0, 0.0, below)

    def mean(self, params: Params) -> Floats:
        return params["mean"]


class Bernoulli(Emission):
    """Zeros and ones, with the ``probability`` of a one. A regression acts on its logit."""

    domain = Domain.BINARY
    parameters: ClassVar = {"probability": Probability()}
    location = "probability"

    def log_density(self, values: Floats, params: Params) -> Floats:
        probability = params["probability"]
        return np.where(values == 1, np.log(probability), np.log1p(-probability))

    def draw(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(1, params["probability"])

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.Bernoulli.dist(params["probability"])

    def m_step(self, values: Floats, weights: Floats, params: Params) -> Params:
        return {"probability": Probability().nearest(weighted_mean(values, weights))}

    def score(self, values: Floats, params: Params) -> Params:
        probability = Probability().nearest(params["probability"])
        return {"probability": 1 / np.where(values == 1, probability, probability - 1)}

    def cdf(self, values: Floats, params: Params) -> Floats:
        return (values >= 0) * (1 - (values < 1) * params["probability"])

    def mean(self, params: Params) -> Floats:
        return params["probability"]


class Categorical(Emission):
    """Labels, with a ``probability`` for each.

    A regression gives log odds against the first category, and a lag enters as indicators.
    """

    domain = Domain.CATEGORY
    parameters: ClassVar = {"probability": Parameter(("category",), Simplex())}
    location = "probability"

    def log_density(self, values: Floats, params: Params) -> Floats:
        return _at_codes(np.log(params["probability"]), values)

    def draw(self, params: Params, rng: np.random.Generator) -> np.ndarray:
        *shape, n_categories = params["probability"].shape
        return draw_labels(params["probability"].reshape(-1, n_categories), rng).reshape(shape)

    def distribution(self, params: Mapping[str, Any]) -> Any:
        import pymc as pm  # noqa: PLC0415 (slow to import)

        return pm.Categorical.dist(params["probability"])

    def log_density_graph(self, values: Any, params: Mapping[str, Any]) -> Any:
        import pytensor.tensor as pt  # noqa: PLC0415 (slow to import)

        probability = params["probability"]
        is_category = pt.eq(values[:, None], pt.arange(probability.shape[-1]))
        return pt.log((is_category * probability).sum(axis=-1))

    def m_step(self, values: Floats, weights: Floats, params: Params) -> Params:
        old = params["probability"]
        counts = _counts(values, weights, old.shape[-1])
        return {"probability": np.where(old > 0, normalised(counts, old).clip(min=1e-60), 0.0)}

    def gradient(self, values: Floats, weights: Floats, params: Params) -> Params:
        probability = params["probability"]
        _, n_steps, n_categories = probability.shape
        if n_steps == 1:
            counts = _counts(values, weights, n_categories)[:, None]
        else:
            counts = weights[:, :, None] * (values[:, None] == np.arange(n_categories))
        return {"probability": count_ratio(counts, probability)}

    def cdf(self, values: Floats, params: Params) -> Floats:
        return (values >= 0) * _at_codes(params["probability"].cumsum(axis=-1), values.clip(min=0))


def _codes(values: Floats) -> np.ndarray:
    return values.astype(np.int64)


def _at_codes(table: Floats, values: Floats) -> Floats:
    steps = np.arange(table.shape[1]) if table.shape[1] > 1 else 0
    return table[:, steps, remembered(_codes, values)]


def _counts(values: Floats, weights: Floats, n_categories: int) -> Floats:
    return np.array([np.bincount(remembered(_codes, values), w, n_categories) for w in weights])
