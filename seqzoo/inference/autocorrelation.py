"""Autocorrelation of the one-step residuals, which are uncorrelated if the model holds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.data.weights import are_counts
from seqzoo.models.predictive import Innovations, SeriesPredictor

_MAX_LAG = 10
# An autocorrelation of this size, as in an AR(1) process, makes intervals a tenth too short. One
# that should cover 90% then covers 86%.
_MATTERS = 0.1
# It must also be this many standard errors from zero. With ten lags of two variables, that
# happens by chance in about one data set of 500.
_SIGNIFICANT = 3.9
# Smaller residuals than this are those of a perfect fit, and are only what EM left over.
_LEAST_VARIANCE = 1e-6
_OPENING = "The residuals have autocorrelation"


@dataclass(frozen=True)
class Autocorrelation:
    """That of one variable's residuals at lags 1, 2, ..., with its standard errors."""

    variable: str
    values: Floats
    errors: Floats

    @property
    def worst_lag(self) -> int | None:
        """Give the lag of the largest value that matters and is no accident, if there is one."""
        sizes = np.abs(self.values)
        real = (sizes > _MATTERS) & (sizes > _SIGNIFICANT * self.errors)
        return int(np.argmax(np.where(real, sizes, 0.0))) + 1 if real.any() else None

    @property
    def inflation(self) -> float:
        """Give the factor by which these lags raise the standard error of a mean."""
        return float(np.sqrt(max(1 + 2 * self.values.sum(), 0.0)))


def residual_autocorrelation(predictor: SeriesPredictor[Any, Any]) -> list[Autocorrelation]:
    """Measure it under the estimate, for each variable."""
    innovations = predictor.innovations(predictor.estimate)
    return [_correlate(name, values, innovations) for name, values in innovations.values.items()]


def autocorrelation_concerns(predictor: SeriesPredictor[Any, Any]) -> list[str]:
    """Say what it does to the results, and what to do, if it is large enough to matter."""
    found = []
    inflation = 0.0
    for variable in residual_autocorrelation(predictor):
        if lag := variable.worst_lag:
            found.append(f"{variable.values[lag - 1]:.2f} at lag {lag} for {variable.variable}")
            inflation = max(inflation, variable.inflation)
    if not found:
        return []
    if inflation > 1 + _MATTERS:
        width = f"can be {inflation:.1f} times too short"
    else:
        width = "can have the wrong width"
    return [
        f"{_OPENING} ({'; '.join(found)}), so the model misses some dependence between steps. "
        f"Its Wald, parametric bootstrap and posterior intervals {width}, its labels look surer "
        "than they are, and the BIC and ICL favour too many states, which then imitate that "
        f"dependence and need not be real regimes. {predictor.autocorrelation_remedy}"
    ]


def mentions_autocorrelation(concerns: Iterable[str]) -> bool:
    """Tell whether that is among a fit's concerns."""
    return any(concern.startswith(_OPENING) for concern in concerns)


def _correlate(variable: str, residuals: Floats, innovations: Innovations) -> Autocorrelation:
    """Use the products' own spread for the errors, since residuals of symbols vary in size."""
    weights = innovations.weights
    squared_weights = weights if are_counts(weights) else weights**2
    total = weights @ np.einsum("ij,ij->i", residuals, residuals)
    total = max(total, _LEAST_VARIANCE * weights.sum())
    values, errors = np.zeros((2, _MAX_LAG))
    for lag in range(1, min(_MAX_LAG, int(innovations.times.max())) + 1):
        products = np.einsum("ij,ij->i", residuals[lag:], residuals[:-lag])
        products[innovations.times[lag:] < lag] = 0.0
        values[lag - 1] = weights[lag:] @ products / total
        errors[lag - 1] = np.sqrt(squared_weights[lag:] @ products**2) / total
    return Autocorrelation(variable, values, errors)
