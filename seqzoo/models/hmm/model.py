"""The specification of the toroidal HSMM, with its likelihood, decoding and simulation."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from seqzoo.arguments import Seed, generator, one_of, shown, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Angles
from seqzoo.kernels.hsmm.chain import Chain
from seqzoo.kernels.hsmm.forward_backward import Smoothed, forward_backward, new_trials
from seqzoo.kernels.hsmm.links import LINKS
from seqzoo.kernels.hsmm.paths import draw_paths, simulate_path, viterbi
from seqzoo.kernels.wrapped_cauchy import half_angles, log_densities
from seqzoo.memory import require_memory
from seqzoo.models.base import LabellingModel, Priors
from seqzoo.models.evaluation import Evaluation, Memberships
from seqzoo.models.hmm.dynamics import OWN_TERMS, HazardDesign
from seqzoo.models.hmm.emissions.wrapped_cauchy import from_uniforms
from seqzoo.models.hmm.predictive import ToroidalPredictor
from seqzoo.models.parameters import (
    UNIT_INTERVAL,
    Layout,
    Params,
    ParamsLike,
    probability_rows,
    require,
    terms_of,
)
from seqzoo.models.sizes import Size, read_lengths

if TYPE_CHECKING:
    import pymc as pm

# With ages in this unit, the second figure is about eight of the default priors' deviations.
_AGE_UNIT, _STEEPEST_START = 10.0, 20.0


@dataclass(frozen=True, repr=False)
class ToroidalHSMM(LabellingModel[Angles]):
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
        for name, minimum in [("n_states", 1), ("max_dwell", 1), ("covariate_lag", 0)]:
            vars(self)[name] = whole_number(name, getattr(self, name), minimum=minimum)
        one_of("link", self.link, LINKS)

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
        indexed = isinstance(covariates, pd.DataFrame | pd.Series) and len(covariates) == len(
            series
        )
        blank = pd.DataFrame(
            np.zeros((len(series), 2)), covariates.index if indexed else None, names
        )
        template = Angles(blank, covariates=covariates, series=series)
        angles, states = self._draw(*self.read(params, template), generator(seed))
        return (angles, pd.Series(states, angles.index, name="state")) if return_states else angles

    def to_pymc(self, data: Any, *, priors: Priors = None) -> "pm.Model":
        """Build the PyMC model, with the hidden path summed out.

        ``priors`` replaces defaults by name, as in ``{"kappa": pm.Beta.dist(5, 2)}``;
        ``seqzoo.models.hmm.graph`` lists them.
        """
        data = self.read_data(data)
        self.check_estimable(data)
        from seqzoo.models.hmm.graph import build  # noqa: PLC0415 (PyMC is slow to import)

        return build(self.layout(data), self.design(data), data, priors)

    def draw_paths(
        self, params: ParamsLike, data: Any, n: int = 1, *, seed: Seed = None
    ) -> pd.DataFrame:
        """Draw hidden paths given the data: a row per step and a column per draw."""
        n, (checked, data) = whole_number("n", n), self.read(params, data)
        design, chain, log_emission = self.kernel_inputs(checked, data)
        mode = self.forward_backward(chain, log_emission).mode
        paths = draw_paths(chain, log_emission, mode, n, generator(seed))
        return pd.DataFrame(design.unstack(paths.T), data.index).rename_axis(columns="draw")

    def design(self, data: Angles) -> HazardDesign:
        """Give the regressors of the hazard."""
        self._require_room(50 * len(data) ** 0.5 + 900)
        return HazardDesign.build(data, self.max_dwell, self.covariate_lag, self.link)

    def read(self, params: ParamsLike, data: Any) -> tuple[Params, Angles]:
        return super().read(params, self.read_data(data).for_terms(terms_of(params, "beta", 1)))

    def read_data(self, data: Any, fitted: Angles | None = None) -> Angles:
        if not isinstance(data, Angles):
            data = Angles(data, unit="radians" if fitted is None else fitted.unit)
        return data if fitted is None else data.like(fitted)

    def layout(self, data: Angles) -> Layout:
        states = range(self.n_states)
        return Layout(
            dims={
                "initial": ("state",),
                "omega": ("state", "next_state"),
                "beta": ("state", "term"),
                "mu": ("state", "angle"),
                "kappa": ("state", "angle"),
                "rho": ("state",),
            },
            coords={
                "state": states,
                "next_state": states,
                "term": data.covariates.with_terms(*OWN_TERMS),
                "angle": [str(name) for name in data.columns],
            },
            exchangeable={"state": "state", "next_state": "state"},
            circular=frozenset({"mu"}),
            limits=dict.fromkeys(["initial", "omega", "kappa"], UNIT_INTERVAL) | {"rho": (-1, 1)},
        )

    def read_params(self, params: ParamsLike, data: Angles) -> Params:
        values = self.layout(data).read(params)
        omega, kappa, rho = values["omega"], values["kappa"], values["rho"]
        if self.n_states == 1:
            omega = np.ones((1, 1))
        else:
            require("omega", omega, omega * np.eye(self.n_states) == 0, "zero on its diagonal")
        require("kappa", kappa, (kappa >= 0) & (kappa < 1), "at least 0 and below 1")
        require("rho", rho, np.abs(rho) < 1, "above -1 and below 1")
        values["initial"] = probability_rows("initial", values["initial"])
        values["omega"] = probability_rows("omega", omega)
        return values

    def check_estimable(self, data: Angles) -> None:
        self._require_room(9 * len(data))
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
        design = self.design(data)
        if self.n_states > 1 and design.first.all():
            raise ValueError(
                "series gives every row a label of its own, so no dwell time is ever seen. "
                "Label each row with the series that it belongs to."
            )
        data.covariates.check_identifiable(design.covariates)

    def units(self, data: Angles) -> pd.Index:
        return data.series.rename("series")

    def evaluate(self, params: Params, data: Angles) -> Evaluation:
        design, chain, log_emission = self.kernel_inputs(params, data)
        smoothed = self.forward_backward(chain, log_emission)
        by_series = np.add.reduceat(smoothed.log_step, np.flatnonzero(design.first))
        return Evaluation(by_series, {"state": Memberships(design.unstack(smoothed.occupancy))})

    def membership_table(self, probabilities: Floats, data: Angles) -> pd.DataFrame:
        return pd.DataFrame(probabilities, data.index).rename_axis(columns="state")

    def predict(self, params: Params, data: Angles, method: str | None) -> pd.Series:
        if one_of("method", method or "marginal", ("marginal", "viterbi")) == "marginal":
            return super().predict(params, data, "marginal")
        design, chain, log_emission = self.kernel_inputs(params, data)
        return pd.Series(design.unstack(viterbi(chain, log_emission)), data.index, name="state")

    def replicate(self, params: Params, data: Angles, rng: np.random.Generator) -> Angles:
        return self._draw(params, data, rng)[0]

    def interior(self, params: Params, data: Angles) -> Params:
        """Also draw in a hazard that ran off, from which NUTS could not come back in its tuning."""
        scaled = np.linalg.solve(self.design(data).basis(_AGE_UNIT).T, params["beta"].T)
        excess = np.maximum(np.abs(scaled).max(axis=0) / _STEEPEST_START, 1)
        return self.restart(params, data) | {"beta": params["beta"] / excess[:, None]}

    def restart(self, params: Params, data: Angles) -> Params:
        return params | {
            "initial": 0.9 * params["initial"] + 0.1 / self.n_states,
            "omega": 0.97 * params["omega"] + 0.03 * self.even_switching(),
            "kappa": params["kappa"].clip(0.01, 0.999),
            "rho": params["rho"].clip(-0.999, 0.999),
        }

    def even_switching(self) -> Floats:
        """Give the ``omega`` under which every other state is as likely to come next."""
        if self.n_states == 1:
            return np.ones((1, 1))
        return (1 - np.eye(self.n_states)) / (self.n_states - 1)

    def count_parameters(self, data: Angles) -> int:
        k = self.n_states
        if k == 1:
            return 5
        hazard_terms = 1 + (self.max_dwell > 1) + len(data.covariates.terms)
        return 5 * k + (k - 1) + k * (k - 2) + k * hazard_terms

    def count_observations(self, data: Angles) -> int:
        return int((~np.isnan(data.values)).any(axis=1).sum())

    def criteria(self, params: Params, data: Angles, evaluation: Evaluation) -> dict[str, float]:
        """Add ``icl_paper``: the BIC plus the undoubled entropy of state and age together."""
        criteria = super().criteria(params, data, evaluation)
        smoothed = self.forward_backward(
            *self.kernel_inputs(params, data)[1:], with_entropy=self.n_states > 1
        )
        return criteria | {"icl_paper": criteria["bic"] + float(smoothed.cell_entropy.sum())}

    def sampler_defaults(self, graph: "pm.Model", data: Angles) -> dict[str, Any]:
        return {"target_accept": 0.9}

    def predictor(self, estimate: Params, fitted: Angles, data: Angles) -> ToroidalPredictor:
        return ToroidalPredictor(self, estimate, fitted, data)

    def kernel_inputs(self, params: Params, data: Angles) -> tuple[HazardDesign, Chain, Floats]:
        """Give the design, the chain and the log emission densities, with the series stacked."""
        design = self.design(data)
        halves = half_angles(data.values[design.order])
        emission = params["mu"], params["kappa"], params["rho"]
        return design, design.chain(params), log_densities(halves, len(data), *emission)

    def forward_backward(
        self, chain: Chain, log_emission: Floats, with_entropy: bool = False
    ) -> Smoothed:
        """Run the recursion without recording the trials of an M-step."""
        no_trials = new_trials(0, self.n_states, self.max_dwell)
        return forward_backward(chain, log_emission, no_trials, with_entropy)

    def _require_room(self, bytes_per_cell: float) -> None:
        """Allow for the tape of one pass, or for the trials that EM records at every step."""
        require_memory(
            bytes_per_cell * self.n_states * (self.max_dwell + self.n_states),
            f"A model of {self.n_states:,} states with max_dwell={self.max_dwell:,}",
            "Lower max_dwell: spells may last longer, with a hazard that no longer changes.",
        )

    def _draw(self, params: Params, data: Angles, rng: np.random.Generator) -> tuple[Angles, Ints]:
        design = self.design(data)
        states = design.unstack(simulate_path(design.chain(params), rng.random((len(data), 2))))
        emission = params["mu"][states], params["kappa"][states], params["rho"][states]
        return data.with_values(from_uniforms(rng.random((len(data), 2)), *emission)), states


def _refuse_covariate_terms(beta: Any) -> None:
    if np.ndim(beta) == 2 and np.shape(beta)[1] > len(OWN_TERMS):
        raise ValueError(
            "beta has terms for covariates, which the model does not simulate. "
            "Pass their values as covariates=, with a row per step."
        )
