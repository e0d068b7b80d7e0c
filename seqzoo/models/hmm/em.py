"""The EM steps of the toroidal HSMM: Section 4 of Lagona and Mingione."""

import copy
import functools
from typing import NamedTuple, Self

import numpy as np

from seqzoo.arrays import Bools, Floats
from seqzoo.data import Angles
from seqzoo.data.angles import wrap
from seqzoo.kernels.hsmm.forward_backward import Smoothed, Trials, forward_backward, new_trials
from seqzoo.kernels.hsmm.hazard_regression import DWELL, fit_hazard
from seqzoo.kernels.simd.lanes import padded
from seqzoo.kernels.wrapped_cauchy import (
    fit_components,
    half_angles,
    log_densities,
    weighted_gradient,
)
from seqzoo.models.em import EMSteps, Schedule, count_ratio
from seqzoo.models.hmm.dynamics import AGE_UNIT, HazardDynamics
from seqzoo.models.parameters import Params
from seqzoo.models.probabilities import normalised, uniform_rows
from seqzoo.models.regression import SEPARATED, robust_basis

# A concentration this close to one is a spread of under 0.001 degrees.
_DEGENERATE = 1 - 1e-5
# The share of a state's time at max_dwell that counts as noticeable.
_NOTICEABLE = 0.05
# The gain in log-likelihood at which a dwell slope is significant at 1%.
_SLOPE_EVIDENCE = 3.32
# A hazard whose linear predictor moves this much over AGE_UNIT steps ends spells at a fixed age.
_FIXED_DWELL = 30.0
# A probit is about this multiple of the logit of the same probability.
_PROBIT_SCALE = 0.55


class Statistics(NamedTuple):
    """The posterior of the hidden chain, and the weighted trials of the hazard regression."""

    smoothed: Smoothed
    trials: Trials


class _StandardisedDesign(NamedTuple):
    """The hazard's design free of units, so that the M-step is the same in any of them."""

    basis: Floats
    inverse: Floats
    matrix: Floats
    ages: Floats


class ToroidalSteps(EMSteps[Statistics]):
    """Forward-backward, then a binomial regression for each hazard and BFGS for each emission."""

    def __init__(self, dynamics: HazardDynamics, data: Angles) -> None:
        self.dynamics = dynamics
        self.n_states = dynamics.n_states
        self.design = dynamics.design(data)
        self.angles = data.values[self.design.order]
        self.halves = half_angles(self.angles)
        self.rough = False

    def schedule(self) -> Schedule:
        n_starts = max(4, 12 * (self.n_states - 1))
        return Schedule(n_starts=n_starts, short_iter=12, n_finalists=2 * self.n_states)

    def start(self, rng: np.random.Generator) -> Params:
        """Centre the states on scattered local averages of the series, with constant hazards."""
        from sklearn.cluster import kmeans_plusplus  # noqa: PLC0415 (slow to import)

        n_states = self.n_states
        points = self._moving_averages(window=int(rng.choice([1, 3, 9])))
        centres, _ = kmeans_plusplus(points, n_states, random_state=int(rng.integers(2**31)))
        beta = np.zeros((n_states, self.design.matrix.shape[1]))
        if n_states > 1:
            beta[:, 0] = rng.uniform(-3.5, -1.5)
            if self.dynamics.link == "probit":
                beta *= _PROBIT_SCALE
        return {
            "initial": np.full(n_states, 1 / n_states),
            "omega": uniform_rows(self.dynamics.allowed_switches),
            "beta": beta,
            "mu": np.angle(centres[:, 0::2] + 1j * centres[:, 1::2]),
            "kappa": rng.uniform(0.3, 0.7, (n_states, 2)),
            "rho": np.zeros(n_states),
        }

    def e_step(self, params: Params) -> tuple[float, Statistics]:
        n_steps = len(self.angles)
        emission = params["mu"], params["kappa"], params["rho"]
        log_emission = log_densities(self.halves, n_steps, *emission)
        trials = new_trials(n_steps, self.n_states, self.dynamics.max_dwell)
        with_entropy = False
        smoothed = forward_backward(self.design.chain(params), log_emission, trials, with_entropy)
        return float(smoothed.step_log_density.sum()), Statistics(smoothed, trials)

    def m_step(self, params: Params, statistics: Statistics) -> Params:
        smoothed, trials = statistics
        emission = params["mu"], params["kappa"], params["rho"]
        mu, kappa, rho = fit_components(self.halves, smoothed.occupancy, *emission)
        beta = params["beta"]
        if self.n_states > 1:
            beta, _ = self._fit_hazards(beta, trials)
        return {
            "initial": normalised(smoothed.starts, params["initial"]),
            "omega": normalised(smoothed.switches[0], params["omega"]),
            "beta": beta,
            "mu": wrap(mu),
            "kappa": kappa,
            "rho": rho,
        }

    def for_short_runs(self) -> Self:
        steps = copy.copy(self)
        steps.rough = True
        return steps

    def gradient(self, params: Params, statistics: Statistics) -> Params:
        smoothed = statistics.smoothed
        mu, kappa, rho = params["mu"], params["kappa"], params["rho"]
        by_mu, by_kappa, by_rho = weighted_gradient(self.halves, smoothed.occupancy, mu, kappa, rho)
        by_kappa[(kappa == 0) | (kappa > _DEGENERATE)] = np.nan
        by_rho[(rho == 0) | (np.abs(rho) > _DEGENERATE)] = np.nan
        by_beta = smoothed.time_gradient.T @ self.design.matrix
        by_beta[:, DWELL] = (
            smoothed.age_gradient[0, :, : self.dynamics.max_dwell] @ self.design.ages
        )
        return {
            "initial": count_ratio(smoothed.starts, params["initial"]),
            "omega": count_ratio(smoothed.switches[0], params["omega"]),
            "beta": by_beta,
            "mu": by_mu,
            "kappa": by_kappa,
            "rho": by_rho,
        }

    def in_data_units(self, name: str, change: Floats, params: Params) -> Floats:
        return change @ self._robust_basis if name == "beta" else change

    def is_spurious(self, params: Params) -> bool:
        return bool(_degenerate_states(params).any())

    def is_unbounded(self, params: Params) -> bool:
        return bool(self._separated_states(params).any())

    def concerns(self, params: Params) -> list[str]:
        concerns = [
            f"state {k} has collapsed onto a few or repeated values, where the likelihood has no "
            "maximum, and is otherwise empty. Use fewer states, or set a stuck sensor's rows "
            "to NaN."
            for k in np.flatnonzero(_degenerate_states(params))
        ]
        if self.n_states == 1:
            return concerns
        concerns += [
            f"state {k} is left almost deterministically, or never, so its hazard coefficients are "
            "at best bounded on one side. Use fewer states or covariates, or rely on the posterior."
            for k in np.flatnonzero(self._separated_states(params))
        ]
        return concerns + self._truncation_concerns(params)

    def _separated_states(self, params: Params) -> Bools:
        slopes = np.abs(np.linalg.solve(self._robust_basis.T, params["beta"].T))
        return (slopes[DWELL] > _FIXED_DWELL) | (slopes[DWELL + 1 :] > SEPARATED).any(axis=0)

    def _truncation_concerns(self, params: Params) -> list[str]:
        _, (smoothed, trials) = self.e_step(params)
        share = smoothed.time_at_last_age / np.maximum(smoothed.occupancy.sum(axis=0), 1.0)
        if share.max() < _NOTICEABLE:
            return []
        _, with_slope = self._fit_hazards(params["beta"], trials)
        _, without_slope = self._fit_hazards(params["beta"], trials, with_slope=False)
        truncated = (share >= _NOTICEABLE) & (with_slope - without_slope > _SLOPE_EVIDENCE)
        truncated &= ~self._separated_states(params)
        return [
            f"state {k} spends {share[k]:.0%} of its time at max_dwell={self.dynamics.max_dwell}, "
            f"beyond which its hazard is held constant although it has a slope of "
            f"{params['beta'][k, DWELL]:.2g}. Raise max_dwell."
            for k in np.flatnonzero(truncated)
        ]

    def _fit_hazards(
        self, start: Floats, trials: Trials, *, with_slope: bool = True
    ) -> tuple[Floats, Floats]:
        """Fit each state's hazard to its trials. Returns ``beta`` and the objectives."""
        design = self._standardised
        scaled = start @ design.inverse
        ages = design.ages
        if not with_slope or self.dynamics.max_dwell == 1:
            scaled[:, 0] += scaled[:, DWELL] * ages[0]
            scaled[:, DWELL] = 0.0
            ages = np.zeros_like(ages)
        objectives = np.empty(self.n_states)
        for k in range(self.n_states):
            scaled[k], objectives[k] = fit_hazard(
                trials, k, self.design.link, design.matrix, ages, scaled[k], self.rough
            )
        return scaled @ design.basis, objectives

    @functools.cached_property
    def _robust_basis(self) -> Floats:
        basis = robust_basis(self.design.matrix[~self.design.first])
        basis[DWELL, DWELL] = 1 / AGE_UNIT
        return basis

    @functools.cached_property
    def _standardised(self) -> _StandardisedDesign:
        basis = self.design.basis()
        n_padding = padded(self.dynamics.max_dwell) - self.dynamics.max_dwell
        return _StandardisedDesign(
            basis=basis,
            inverse=np.linalg.inv(basis),
            matrix=self.design.matrix @ basis.T,
            ages=np.pad(self.design.ages / AGE_UNIT, (0, n_padding)),
        )

    def _moving_averages(self, window: int) -> Floats:
        """Average the angles, as points (cos, sin, cos, sin), over a moving window."""
        seen = self.angles[~np.isnan(self.angles).all(axis=1)]
        on_circle = np.nan_to_num(np.exp(1j * seen))
        points = np.stack([on_circle.real, on_circle.imag], axis=2).reshape(len(seen), 4)
        window = min(window, max(1, len(points) // (2 * self.n_states)))
        return np.lib.stride_tricks.sliding_window_view(points, window, axis=0).mean(axis=-1)


def _degenerate_states(params: Params) -> Bools:
    return (params["kappa"].max(axis=1) > _DEGENERATE) | (np.abs(params["rho"]) > _DEGENERATE)
