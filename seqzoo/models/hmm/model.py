"""``ToroidalHSMM``: semi-Markov dynamics with bivariate wrapped Cauchy emissions."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, one_of, shown, whole_number
from seqzoo.arrays import Floats
from seqzoo.data import Angles
from seqzoo.frozen import set_fields
from seqzoo.kernels.hsmm.links import LINKS
from seqzoo.models.base import LatentLabelModel, Priors
from seqzoo.models.evaluation import Evaluation, Memberships
from seqzoo.models.hmm import likelihood
from seqzoo.models.hmm.dynamics import BASELINE_TERMS, HazardDynamics
from seqzoo.models.hmm.em import ToroidalSteps
from seqzoo.models.hmm.predictive import ToroidalPredictor
from seqzoo.models.parameters import Layout, Parameter, Params, ParamsLike, terms_of
from seqzoo.models.probabilities import Simplex
from seqzoo.models.sizes import Size, read_lengths
from seqzoo.models.supports import Circle, Interval, Real

if TYPE_CHECKING:
    import pymc as pm

# As a standardised coefficient, this is about eight of the default priors' deviations.
_STEEPEST_START = 20.0

_CONCENTRATION = Interval(0, 1, inner=(0.01, 0.999), includes_lower=True)
_DEPENDENCE = Interval(-1, 1, inner=(-0.999, 0.999))


@dataclass(frozen=True, repr=False)
class ToroidalHSMM(LatentLabelModel[Angles]):
    """A hidden semi-Markov model for pairs of angles, whose dwell times depend on covariates.

    In state ``k`` the angles are bivariate wrapped Cauchy with means ``mu[k]``, concentrations
    ``kappa[k]`` and dependence ``rho[k]``. After ``d`` steps in ``k``, the chain leaves before
    step ``t`` with the probability ``q`` given by::

        link(q) = beta[k, 0] + beta[k, 1] (min(d, max_dwell) - 0.5) + x[t - lag] @ beta[k, 2:]

    and enters ``h != k`` with probability ``omega[k, h]``. Each series starts a new spell, in a
    state drawn from ``initial``. With one state, ``omega`` is ``[[1]]`` and ``beta`` is unused.

    Parameters
    ----------
    n_states : int
    max_dwell : int
        The age beyond which the hazard stops changing. Spells may last longer.
    covariate_lag : int
        0 follows the paper's equation 11, and 1 its authors' code.
    link : {"cloglog", "logit", "probit"}

    References
    ----------
    Lagona and Mingione (2023), Nonhomogeneous hidden semi-Markov models for toroidal data.

    Examples
    --------
    >>> params = {
    ...     "initial": [0.5, 0.5], "omega": [[0, 1], [1, 0]], "beta": [[-4, 0.1], [-3, 0.0]],
    ...     "mu": [[0, 0], [2, -2]], "kappa": [[0.8, 0.7], [0.6, 0.6]], "rho": [0.3, -0.2],
    ... }
    >>> ToroidalHSMM(2).simulate(params, 500, seed=1)
    Angles(500 steps of 'angle0' and 'angle1' in radians)
    """

    n_states: int
    _: KW_ONLY
    max_dwell: int = 75
    covariate_lag: int = 0
    link: str = "cloglog"

    observed_name: ClassVar[str] = "angles"
    criterion_names: ClassVar[tuple[str, ...]] = ("bic", "icl", "icl_paper")

    def __post_init__(self) -> None:
        set_fields(
            self,
            n_states=whole_number("n_states", self.n_states),
            max_dwell=whole_number("max_dwell", self.max_dwell),
            covariate_lag=whole_number("covariate_lag", self.covariate_lag, minimum=0),
            link=one_of("link", self.link, LINKS),
        )

    @property
    def dynamics(self) -> HazardDynamics:
        """Give the settings of the hidden chain."""
        return HazardDynamics(self.n_states, self.max_dwell, self.covariate_lag, self.link)

    def simulate(
        self,
        params: ParamsLike,
        size: Size,
        *,
        seed: Seed = None,
        covariates: Any = None,
        return_states: bool = False,
    ) -> Any:
        """Draw ``Angles`` in radians.

        Parameters
        ----------
        params : mapping
        size : int, tuple or list
            The length of one series, a tuple (series, length), or a list of lengths.
        seed : int or Generator, optional
        covariates : table, optional
            A row per step, needed if ``beta`` has covariate terms.
        return_states : bool
            Return the hidden states too, as a Series after the angles.
        """
        if covariates is None and isinstance(params, Mapping) and "beta" in params:
            _refuse_covariate_terms(params["beta"])
        lengths = read_lengths(size)
        series = np.repeat(np.arange(len(lengths)), lengths)
        names = getattr(params, "indexes", {}).get("angle")
        index = None
        if isinstance(covariates, pd.DataFrame | pd.Series) and len(covariates) == len(series):
            index = covariates.index
        blank = pd.DataFrame(np.zeros((len(series), 2)), index, names)
        checked, template = self.read(params, Angles(blank, covariates=covariates, series=series))
        design = self.dynamics.design(template)
        angles, states = likelihood.simulate(design, checked, template, generator(seed))
        if return_states:
            return angles, pd.Series(states, angles.index, name="state")
        return angles

    def to_pymc(self, data: Any, *, priors: Priors = None) -> "pm.Model":
        """Build the PyMC model, with the hidden path summed out.

        ``priors`` replaces defaults by name, as in ``{"kappa": pm.Beta.dist(5, 2)}``;
        ``seqzoo.models.hmm.graph`` lists them.
        """
        data = self.read_data(data)
        self.check_estimable(data)
        from seqzoo.models.hmm.graph import build  # noqa: PLC0415 (PyMC is slow to import)

        return build(self.layout(data), self.dynamics, data, priors)

    def draw_paths(
        self, params: ParamsLike, data: Any, n: int = 1, *, seed: Seed = None
    ) -> pd.DataFrame:
        """Draw hidden paths given the data: a row per step and a column per draw."""
        n = whole_number("n", n)
        checked, data = self.read(params, data)
        design = self.dynamics.design(data)
        paths = likelihood.stack(design, checked, data).draw_paths(n, generator(seed))
        return pd.DataFrame(design.unstack(paths.T), data.index).rename_axis(columns="draw")

    def read(self, params: ParamsLike, data: Any) -> tuple[Params, Angles]:
        terms = terms_of(params, "beta", axis=1)
        return super().read(params, self.read_data(data).for_terms(terms))

    def read_data(self, data: Any, fitted: Angles | None = None) -> Angles:
        if not isinstance(data, Angles):
            data = Angles(data, unit="radians" if fitted is None else fitted.unit)
        return data if fitted is None else data.like(fitted)

    def layout(self, data: Angles) -> Layout:
        states = range(self.n_states)
        terms = data.covariates.with_terms(*BASELINE_TERMS)
        switching = Simplex(
            margin=0.03, allowed=self.dynamics.allowed_switches, zeros="on its diagonal"
        )
        return Layout(
            parameters={
                "initial": Parameter(("state",), Simplex(margin=0.1)),
                "omega": Parameter(("state", "next_state"), switching),
                "beta": Parameter(("state", "term"), Real(self.dynamics.used_terms(len(terms)))),
                "mu": Parameter(("state", "angle"), Circle()),
                "kappa": Parameter(("state", "angle"), _CONCENTRATION),
                "rho": Parameter(("state",), _DEPENDENCE),
            },
            coords={
                "state": states,
                "next_state": states,
                "term": terms,
                "angle": [str(name) for name in data.columns],
            },
            exchangeable={"state": "state", "next_state": "state"},
        )

    def read_params(self, params: ParamsLike, data: Angles) -> Params:
        layout = self.layout(data)
        values = layout.read(params)
        if self.n_states == 1:
            values["omega"] = np.ones((1, 1))
        return layout.validate(values)

    def check_estimable(self, data: Angles) -> None:
        trial_bytes = 9 * len(data)  # Two float32 weights, and a share of their place.
        self.dynamics.require_memory(trial_bytes)
        for name, column in zip(data.columns, data.values.T, strict=True):
            seen = column[~np.isnan(column)]
            if not len(seen) or np.ptp(seen) == 0:
                fault = "is constant" if len(seen) else "is missing throughout"
                raise ValueError(
                    f"angles: column {shown(name)} {fault}, so its concentration cannot be "
                    "estimated. Check the sensor and the column that you selected."
                )
        if (n_seen := self.count_observations(data)) < self.n_states:
            raise ValueError(
                f"n_states is {self.n_states}, but only {n_seen} steps have an angle. "
                "Use fewer states."
            )
        design = self.dynamics.design(data)
        if self.n_states > 1 and design.first.all():
            raise ValueError(
                "series gives every row a label of its own, so no dwell time is ever seen. "
                "Label each row with the series that it belongs to."
            )
        data.covariates.check_identifiable(design.covariates)

    def case_index(self, data: Angles) -> pd.Index:
        return data.series.rename("series")

    def evaluate(self, params: Params, data: Angles) -> Evaluation:
        design = self.dynamics.design(data)
        smoothed = likelihood.stack(design, params, data).smooth()
        by_series = np.add.reduceat(smoothed.step_log_density, np.flatnonzero(design.first))
        return Evaluation(by_series, {"state": Memberships(design.unstack(smoothed.occupancy))})

    def membership_table(self, probabilities: Floats, data: Angles) -> pd.DataFrame:
        return pd.DataFrame(probabilities, data.index).rename_axis(columns="state")

    def predict(self, params: Params, data: Angles, method: str | None) -> pd.Series:
        if one_of("method", method or "marginal", ("marginal", "viterbi")) == "marginal":
            return super().predict(params, data, "marginal")
        design = self.dynamics.design(data)
        path = likelihood.stack(design, params, data).viterbi()
        return pd.Series(design.unstack(path), data.index, name="state")

    def em_steps(self, data: Angles) -> ToroidalSteps:
        return ToroidalSteps(self.dynamics, data)

    def replicate(self, params: Params, data: Angles, rng: np.random.Generator) -> Angles:
        angles, _ = likelihood.simulate(self.dynamics.design(data), params, data, rng)
        return angles

    def resample(self, data: Angles, rng: np.random.Generator) -> Angles:
        return data.resampled(rng)

    def interior(self, params: Params, data: Angles) -> Params:
        """Also shrink a separated hazard, from which NUTS could not come back in its tuning."""
        scaled = np.linalg.solve(self.dynamics.design(data).basis().T, params["beta"].T)
        excess = np.maximum(np.abs(scaled).max(axis=0) / _STEEPEST_START, 1)
        return super().interior(params, data) | {"beta": params["beta"] / excess[:, None]}

    def warm_start(self, params: Params, data: Angles) -> Params:
        return self.layout(data).interior(params)

    def count_observations(self, data: Angles) -> int:
        return int((~np.isnan(data.values)).any(axis=1).sum())

    def criteria(self, params: Params, data: Angles, evaluation: Evaluation) -> dict[str, float]:
        """Add ``icl_paper``: the BIC plus the undoubled entropy of state and age together."""
        criteria = super().criteria(params, data, evaluation)
        series = likelihood.stack(self.dynamics.design(data), params, data)
        entropy = series.smooth(with_entropy=self.n_states > 1).cell_entropy.sum()
        return criteria | {"icl_paper": criteria["bic"] + float(entropy)}

    def sampler_defaults(self, graph: "pm.Model", data: Angles) -> dict[str, Any]:
        return {"target_accept": 0.9}

    def predictor(self, estimate: Params, fitted: Angles, data: Angles) -> ToroidalPredictor:
        return ToroidalPredictor(self, estimate, fitted, data, self.dynamics)


def _refuse_covariate_terms(beta: Any) -> None:
    if np.ndim(beta) == 2 and np.shape(beta)[1] > len(BASELINE_TERMS):
        raise ValueError(
            "beta has terms for covariates, which the model does not simulate. "
            "Pass their values as covariates=, with a row per step."
        )
