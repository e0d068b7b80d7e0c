"""Regressions for a family's location, on covariates and on a channel's own past.

A regression first turns those into *inputs*, whose last axis is the steps. Its value is (states,
steps, ...), from NumPy arrays or, with ``xp=pytensor.tensor``, from tensors.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from seqzoo.arrays import Floats, Ints
from seqzoo.data.formulas import INTERCEPT
from seqzoo.kernels import autoregression
from seqzoo.models.coefficients import Coefficients
from seqzoo.models.hmm.emissions.base import Emission
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.intervals import Interval
from seqzoo.models.parameters import Parameter, Params
from seqzoo.models.probabilities import Simplex
from seqzoo.models.supports import Circle, Positive, Real

# Beyond one, the same directions would come from the opposite mean.
_PERSISTENCE = Interval(-1, 1)


@dataclass(frozen=True, eq=False)
class Location(ABC):
    """The regression of one channel.

    Attributes
    ----------
    emission : Emission
    name, parameter
        Those of the family's location.
    covariate_terms : tuple of str
    columns : sequence of str
        The names of the channel's columns.
    categories : sequence
    """

    emission: Emission
    name: str
    parameter: Parameter
    covariate_terms: tuple[str, ...]
    columns: Sequence[str]
    categories: Sequence[Any]

    @property
    def coefficients(self) -> str:
        """Name the parameter that holds the coefficients."""
        return f"{self.name}_coef"

    @property
    def term_dim(self) -> str:
        """Name their last axis."""
        return f"{self.name}_term"

    @property
    @abstractmethod
    def terms(self) -> list[str]:
        """Label that axis."""

    @property
    def coords(self) -> dict[str, Sequence[Any]]:
        """Label the axes that the regression adds."""
        return {self.term_dim: self.terms} if self.terms else {}

    @abstractmethod
    def inputs(self, covariates: Floats, past: Floats) -> tuple[Floats, ...]:
        """Prepare covariates (T, terms) and earlier values (lags, T, columns)."""

    @abstractmethod
    def parameters(self, inputs: tuple[Floats, ...]) -> dict[str, Parameter]:
        """Describe the parameters that replace the location, without their axis of states."""

    @abstractmethod
    def value(self, params: Any, inputs: Any, xp: ModuleType = np) -> Any:
        """Give the location."""

    @abstractmethod
    def pull_back(self, params: Params, inputs: Any, value: Floats, gradient: Floats) -> Params:
        """Turn a gradient in the location into those in the parameters."""

    @abstractmethod
    def constant(self, location: Floats, inputs: tuple[Floats, ...]) -> Params:
        """Give the parameters under which each state's location stays as given."""

    @abstractmethod
    def add_past(self, params: Params, covariates: Floats, states: Ints, *series: Any) -> None:
        """Run an additive autoregression, as the kernels of that module describe."""

    def _slopes(self, matrix: Floats, **options: Any) -> Parameter:
        tied = np.isin(self.terms, self.emission.shared)
        support = Coefficients(matrix.T, tied=tied if tied.any() else None, **options)
        return Parameter((*self.parameter.dims, self.term_dim), support)


def location_of(
    emission: Emission,
    parameter: Parameter,
    covariate_terms: tuple[str, ...],
    columns: Sequence[str],
    categories: Sequence[Any],
) -> Location:
    """Choose the regression that suits a location's support."""
    kind: Any = Circular if isinstance(parameter.support, Circle) else Linear
    if kind is Circular and covariate_terms[0] != INTERCEPT:
        raise ValueError(f"The formula {emission.formula!r} of an angle must keep its intercept.")
    return kind(emission, emission.location, parameter, covariate_terms, columns, categories)


class Linear(Location):
    """A linear predictor, through the identity, log, logit or multinomial logit link."""

    @property
    def terms(self) -> list[str]:
        patterns = [f"{name}_lag{{}}" for name in self.columns] if self.emission.axis else ["lag{}"]
        if self.emission.domain is Domain.CATEGORY:
            suffixes = [f"={category}" for category in self.categories[1:]]
        else:
            suffixes = ["", "=0"] if self._flags_zeros else [""]
        lags = range(1, self.emission.lags + 1)
        lagged = [
            pattern[:-2] + f"{lag}{suffix}"
            for lag in lags
            for pattern in patterns
            for suffix in suffixes
        ]
        return [*self.covariate_terms, *lagged]

    def inputs(self, covariates: Floats, past: Floats) -> tuple[Floats, ...]:
        domain = self.emission.domain
        columns = [covariates]
        for earlier in past:
            if domain is Domain.CATEGORY:
                columns.append(domain.points(earlier[:, 0], len(self.categories))[:, 1:])
            else:
                columns.append(domain.on_line(earlier))
            if self._flags_zeros:
                columns.append(earlier == 0)
        return (np.ascontiguousarray(np.hstack(columns).T),)

    def parameters(self, inputs: tuple[Floats, ...]) -> dict[str, Parameter]:
        support = self.parameter.support
        options: dict[str, Any] = {"are_odds": isinstance(support, Interval | Simplex)}
        if isinstance(support, Real):
            options["unit"] = np.asarray(support.unit)[..., None]
        if isinstance(support, Simplex):
            options["used"] = np.arange(len(self.categories))[:, None] > 0
        centred = self.terms[0] == INTERCEPT and INTERCEPT not in self.emission.shared
        return {self.coefficients: self._slopes(inputs[0], has_intercept=centred, **options)}

    def value(self, params: Any, inputs: Any, xp: ModuleType = np) -> Any:
        eta = params[self.coefficients] @ inputs[0]
        support = self.parameter.support
        if isinstance(support, Positive):
            eta = xp.exp(eta.clip(-300, 300))
        elif isinstance(support, Interval):
            share = special.expit(eta).clip(1e-300, 1 - 1e-15) if xp is np else xp.sigmoid(eta)
            eta = support.lower + (support.upper - support.lower) * share
        elif isinstance(support, Simplex):
            eta = (special if xp is np else xp.special).softmax(eta, axis=1)
        return xp.moveaxis(eta, -1, 1)

    def pull_back(self, params: Params, inputs: Any, value: Floats, gradient: Floats) -> Params:
        support = self.parameter.support
        if isinstance(support, Positive):
            gradient = gradient * value
        elif isinstance(support, Interval):
            gradient = support.pull_back(value, gradient)
        elif isinstance(support, Simplex):
            counts = gradient * value
            gradient = counts - value * counts.sum(axis=-1, keepdims=True)
        return {self.coefficients: np.moveaxis(gradient, 1, -1) @ inputs[0].T}

    def constant(self, location: Floats, inputs: tuple[Floats, ...]) -> Params:
        support = self.parameter.support
        eta = location
        if isinstance(support, Positive):
            eta = np.log(location)
        elif isinstance(support, Interval):
            share = (location - support.lower) / (support.upper - support.lower)
            eta = special.logit(share.clip(1e-3, 1 - 1e-3))
        elif isinstance(support, Simplex):
            eta = np.log(location.clip(1e-3)) - np.log(location[:, :1].clip(1e-3))
        ones = np.eye(len(self.terms))[0]
        if self.terms[0] != INTERCEPT:
            ones = np.linalg.lstsq(inputs[0].T, np.ones(inputs[0].shape[1]))[0]
        return {self.coefficients: eta[..., None] * ones}

    def add_past(self, params: Params, covariates: Floats, states: Ints, *series: Any) -> None:
        n_covariates, n_columns = covariates.shape[1], len(self.columns)
        coefficients = params[self.coefficients].reshape(-1, n_columns, len(self.terms))
        offsets = np.matvec(coefficients[states, :, :n_covariates], covariates)
        on_lags = np.ascontiguousarray(coefficients[:, :, n_covariates:])
        autoregression.linear(np.ascontiguousarray(offsets), on_lags, states, *series)

    @property
    def _flags_zeros(self) -> bool:
        """Tell whether a lag may be a zero that has no place on the predictor's scale."""
        return self.emission.zero_mass and not self.emission.domain.contains(np.zeros(1)).all()


class Circular(Location):
    """A direction between a base direction and the earlier angles, as unit vectors ``u``.

    The base is ``mean + 2 arctan(x @ mean_coef)``, as in Fisher and Lee (1992). With lags, the
    direction is that of::

        (1 - persistence) u(base) + persistence u(y[t-1]) + sum_l ar[l] (u(y[t-l]) - u(y[t-1]))

    Near the base, that is a linear autoregression whose coefficients sum to ``persistence``.
    """

    @property
    def terms(self) -> list[str]:
        return list(self.covariate_terms[1:])

    @property
    def coords(self) -> dict[str, Sequence[Any]]:
        later_lags = {"lag": list(range(2, self.emission.lags + 1))}
        return super().coords | (later_lags if self.emission.lags > 1 else {})

    def inputs(self, covariates: Floats, past: Floats) -> tuple[Floats, ...]:
        angles = past.mT if self.emission.axis else past[:, :, 0]
        parts = covariates[:, 1:].T, np.cos(angles), np.sin(angles)
        return tuple(map(np.ascontiguousarray, parts))

    def parameters(self, inputs: tuple[Floats, ...]) -> dict[str, Parameter]:
        dims = self.parameter.dims
        parameters = {self.name: self.parameter}
        if self.terms:
            parameters[self.coefficients] = self._slopes(inputs[0], has_intercept=False, unit=0.4)
        if self.emission.lags:
            parameters["persistence"] = Parameter(dims, _PERSISTENCE)
        if self.emission.lags > 1:
            parameters["ar"] = Parameter((*dims, "lag"), Real(unit=0.2))
        return parameters

    def value(self, params: Any, inputs: Any, xp: ModuleType = np) -> Any:
        direction = self._base(params, inputs[0], xp)
        if self.emission.lags:
            x, y = self._resultant(params, inputs, direction, xp)
            direction = xp.arctan2(y, x)
        return xp.moveaxis(direction, -1, 1)

    def pull_back(self, params: Params, inputs: Any, value: Floats, gradient: Floats) -> Params:
        covariates, cosines, sines = inputs
        by_base = np.moveaxis(gradient, 1, -1)
        result = {}
        if self.emission.lags:
            base = self._base(params, covariates, np)
            x, y = self._resultant(params, inputs, base, np)
            scale = by_base / (x * x + y * y).clip(min=1e-300)
            by_x, by_y = -y * scale, x * scale
            by_lag = np.stack(
                [
                    np.vecdot(by_x, c) + np.vecdot(by_y, s)
                    for c, s in zip(cosines, sines, strict=True)
                ],
                axis=-1,
            )
            cosine, sine = np.cos(base), np.sin(base)
            result["persistence"] = by_lag[..., 0] - (by_x * cosine + by_y * sine).sum(axis=-1)
            if self.emission.lags > 1:
                result["ar"] = by_lag[..., 1:] - by_lag[..., :1]
            by_base = (1 - params["persistence"][..., None]) * (by_y * cosine - by_x * sine)
        result[self.name] = by_base.sum(axis=-1)
        if self.terms:
            eta = params[self.coefficients] @ covariates
            result[self.coefficients] = (2 * by_base / (1 + eta**2)) @ covariates.T
        return result

    def constant(self, location: Floats, inputs: tuple[Floats, ...]) -> Params:
        params = {self.name: location}
        if self.terms:
            params[self.coefficients] = np.zeros((*location.shape, len(self.terms)))
        if self.emission.lags:
            params["persistence"] = np.zeros(location.shape)
        if self.emission.lags > 1:
            params["ar"] = np.zeros((*location.shape, self.emission.lags - 1))
        return params

    def add_past(self, params: Params, covariates: Floats, states: Ints, *series: Any) -> None:
        shape = len(params[self.name]), len(self.columns), -1
        bases = self._base(params, covariates[:, 1:].T, np).reshape(shape)
        bases = np.broadcast_to(bases, (*shape[:2], len(states)))[states, :, np.arange(len(states))]
        later = params["ar"].reshape(shape) if "ar" in params else np.zeros((*shape[:2], 0))
        first = params["persistence"].reshape(shape) - later.sum(axis=2, keepdims=True)
        on_lags = np.concatenate([first, later], axis=2)
        autoregression.circular(np.ascontiguousarray(bases), on_lags, states, *series)

    def _base(self, params: Any, covariates: Any, xp: ModuleType) -> Any:
        base = params[self.name][..., None]
        if self.terms:
            return base + 2 * xp.arctan(params[self.coefficients] @ covariates)
        return base

    def _resultant(self, params: Any, inputs: Any, base: Any, xp: ModuleType) -> list[Any]:
        persistence = params["persistence"][..., None]
        coordinates = []
        for of_base, past in zip([xp.cos(base), xp.sin(base)], inputs[1:], strict=True):
            total = of_base + persistence * (past[0] - of_base)
            for lag in range(1, self.emission.lags):
                total = total + params["ar"][..., lag - 1, None] * (past[lag] - past[0])
            coordinates.append(total)
        return coordinates
