"""Laws of the time spent in a state. Each gives the hazard's predictor, by age and by step."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data.formulas import Regressors
from seqzoo.kernels.hsmm import dwell
from seqzoo.kernels.hsmm.forward_backward import Trials
from seqzoo.kernels.hsmm.hazard_regression import DWELL, fit_hazard
from seqzoo.kernels.hsmm.links import PROBIT
from seqzoo.kernels.simd.lanes import padded
from seqzoo.models.coefficients import Coefficients
from seqzoo.models.parameters import Parameter, Params
from seqzoo.models.supports import Positive

#: The terms of the baseline hazard, which come before those of the covariates.
BASELINE_TERMS = ("intercept", "dwell")
#: The number of steps over which a standardised dwell slope is measured.
AGE_UNIT = 10.0

# A probit is about this multiple of the logit of the same probability.
_PROBIT_SCALE = 0.55
_PARAMETERS = {
    "gamma": ("dwell_shape", "dwell_scale"),
    "poisson": ("dwell_rate",),
    "negative-binomial": ("dwell_mean", "dwell_shape"),
}


@dataclass(frozen=True, eq=False)
class DwellLaw(ABC):
    """A law over some steps.

    Attributes
    ----------
    given : Regressors
        The intercept and the covariates of the move into each step.
    is_move : (T,)
        The steps that a move leads into.
    leaves : (K,)
        The states that can be left. The parameters of any other play no part.
    n_ages, link : int
    """

    given: Regressors
    is_move: Bools
    leaves: Bools
    n_ages: int
    link: int

    @property
    @abstractmethod
    def regressors(self) -> Regressors:
        """Give the columns that ``beta`` multiplies."""

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Describe the parameters."""

    @abstractmethod
    def age_term(self, params: Params) -> Floats:
        """Give the part of the predictor that depends on the age of a spell (K, M)."""

    @abstractmethod
    def pull_back(self, params: Params, by_age: Floats, by_time: Floats, rows: Floats) -> Params:
        """Turn gradients in the two parts, the second at some rows, into those in parameters."""

    @abstractmethod
    def start(self, labels: Ints, rng: np.random.Generator) -> Params:
        """Draw starting values that suit a rough path."""

    def time_term(self, params: Params, rows: Floats) -> Floats:
        """Give the part that depends on the step (n, K)."""
        if "beta" not in params:
            return np.zeros((len(rows), len(self.leaves)))
        return rows @ params["beta"].T


class Hazard(DwellLaw):
    """The hazard of Lagona and Mingione, whose predictor is linear in the age."""

    @functools.cached_property
    def regressors(self) -> Regressors:
        """Hold the place of the dwell term with zeros."""
        values, (_, *terms) = self.given
        if clash := set(terms) & set(BASELINE_TERMS):
            raise ValueError(
                f"covariates: the model already has a term named {clash.pop()!r}. Rename it."
            )
        return Regressors(np.insert(values, DWELL, 0.0, axis=1), (*BASELINE_TERMS, *terms))

    @functools.cached_property
    def ages(self) -> Floats:
        """Give the dwell regressor, ``d - 0.5``."""
        return np.arange(0.5, self.n_ages)

    @functools.cached_property
    def support(self) -> Coefficients:
        """Give that of ``beta``."""
        used = self.leaves[:, None].repeat(len(self.regressors.terms), axis=1)
        used[:, DWELL] &= self.n_ages > 1
        rows = self.regressors.values[self.is_move]
        return Coefficients(rows, used=used, are_odds=True, scales={DWELL: AGE_UNIT})

    def parameters(self) -> dict[str, Parameter]:
        return {"beta": Parameter(("state", "term"), self.support)}

    def age_term(self, params: Any) -> Any:
        return params["beta"][:, DWELL, None] * self.ages

    def pull_back(self, params: Params, by_age: Floats, by_time: Floats, rows: Floats) -> Params:
        by_beta = by_time.T @ rows
        by_beta[:, DWELL] = by_age @ self.ages
        return {"beta": by_beta}

    def start(self, labels: Ints, rng: np.random.Generator) -> Params:
        """Take constant hazards, with spells of 5 to 30 steps."""
        beta = np.zeros((len(self.leaves), len(self.regressors.terms)))
        beta[self.leaves, 0] = rng.uniform(-3.5, -1.5)
        return {"beta": beta * _PROBIT_SCALE if self.link == PROBIT else beta}

    def fit(
        self, beta: Floats, trials: Trials, *, rough: bool = False, with_slope: bool = True
    ) -> tuple[Floats, Floats]:
        """Fit each state's hazard to its trials. Returns ``beta`` and the objectives."""
        scaled = beta @ self.support.inverse
        ages = np.pad(self.ages / AGE_UNIT, (0, padded(self.n_ages) - self.n_ages))
        if not with_slope or self.n_ages == 1:
            scaled[:, 0] += scaled[:, DWELL] * ages[0]
            scaled[:, DWELL] = 0.0
            ages = np.zeros_like(ages)
        objectives = np.zeros(len(beta))
        for k in np.flatnonzero(self.leaves).tolist():
            scaled[k], objectives[k] = fit_hazard(
                trials, k, self.link, self._standardised, ages, scaled[k], rough
            )
        return scaled @ self.support.basis, objectives

    @functools.cached_property
    def _standardised(self) -> Floats:
        return self.regressors.values @ self.support.basis.T


@dataclass(frozen=True, eq=False)
class Distribution(DwellLaw):
    """A named distribution, whose hazard any covariates shift on the scale of the link."""

    name: str

    @functools.cached_property
    def regressors(self) -> Regressors:
        return Regressors(np.ascontiguousarray(self.given.values[:, 1:]), self.given.terms[1:])

    @property
    def names(self) -> tuple[str, ...]:
        """Name the distribution's own parameters."""
        return _PARAMETERS[self.name]

    @property
    def settings(self) -> tuple[int, int, int]:
        """Give the arguments of the kernel that follow the parameters."""
        return dwell.DISTRIBUTIONS.index(self.name), self.link, self.n_ages

    def parameters(self) -> dict[str, Parameter]:
        parameters = {name: Parameter(("state",), Positive(self.leaves)) for name in self.names}
        if self.regressors.terms:
            rows, used = self.regressors.values[self.is_move], self.leaves[:, None]
            slopes = Coefficients(rows, has_intercept=False, used=used, are_odds=True)
            parameters["beta"] = Parameter(("state", "term"), slopes)
        return parameters

    def age_term(self, params: Params) -> Floats:
        terms, _ = self._age_terms(params)
        return terms

    def pull_back(self, params: Params, by_age: Floats, by_time: Floats, rows: Floats) -> Params:
        _, slopes = self._age_terms(params)
        gradient = dict(zip(self.names, np.vecmat(by_age, slopes).T, strict=False))
        return gradient | ({"beta": by_time.T @ rows} if "beta" in params else {})

    def start(self, labels: Ints, rng: np.random.Generator) -> Params:
        """Match the mean of the path's spells, and start wider than they are."""
        begins = np.flatnonzero(~self.is_move | (np.diff(labels, prepend=-1) != 0))
        lengths = np.diff(begins, append=len(labels))
        n_states = len(self.leaves)
        n_spells = np.bincount(labels[begins], minlength=n_states) + 0.1
        mean = (np.bincount(labels[begins], lengths, n_states) + 0.5) / n_spells
        variance = np.bincount(labels[begins], (lengths - mean[labels[begins]]) ** 2, n_states)
        shape = 1 / (variance / n_spells / mean**2 + rng.uniform(0.1, 0.5))
        excess = (mean - 1).clip(min=0.1)
        values = {"shape": shape, "scale": mean / shape, "rate": excess, "mean": excess}
        params = {
            n: np.where(self.leaves, values[n.removeprefix("dwell_")], 1.0) for n in self.names
        }
        if self.regressors.terms:
            params["beta"] = np.zeros((n_states, len(self.regressors.terms)))
        return params

    def _age_terms(self, params: Params) -> tuple[Floats, Floats]:
        pair = np.column_stack([params[self.names[0]], params[self.names[-1]]])
        return dwell.age_terms(pair, *self.settings)
