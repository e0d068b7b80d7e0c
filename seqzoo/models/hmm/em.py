"""The EM steps of the toroidal HSMM: Section 4 of Lagona and Mingione."""

import functools
from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.data import Angles
from seqzoo.data.angles import wrap
from seqzoo.inference.em import EMSteps, Schedule, steps_for
from seqzoo.kernels.hsmm.forward_backward import Smoothed, forward_backward, new_trials
from seqzoo.kernels.hsmm.hazard_regression import DWELL, fit_hazard
from seqzoo.kernels.simd.lanes import padded
from seqzoo.kernels.wrapped_cauchy import fit_components, half_angles, log_densities
from seqzoo.models.hmm.model import ToroidalHSMM
from seqzoo.models.parameters import Params, normalised

# A concentration this close to one is a spread of under 0.001 degrees.
_COLLAPSED = 1 - 1e-5
# The share of a state's time at max_dwell that counts as noticeable.
_NOTICEABLE = 0.05
# The gain in log-likelihood at which a dwell slope is significant at 1%.
_SLOPE_EVIDENCE = 3.32
# A predictor that moves this much over one standard deviation is a step, not a slope.
_SEPARATED = 30.0
_AGE_UNIT = 10.0


@dataclass(frozen=True)
class _Regressors:
    """The hazard's design free of units, so that the M-step is the same in any of them."""

    basis: Floats
    inverse: Floats
    matrix: Floats
    ages: Floats


@steps_for.register(ToroidalHSMM)
class ToroidalSteps(EMSteps[Smoothed]):
    """Smoothing, a binomial regression for each hazard, and quasi-Newton for each emission."""

    def __init__(self, model: ToroidalHSMM, data: Angles) -> None:
        self.model = model
        self.design = model.design(data)
        self.angles = data.values[self.design.order]
        self.halves = half_angles(self.angles)
        self.trials = new_trials(len(data), model.n_states, model.max_dwell)

    def schedule(self) -> Schedule:
        k = self.model.n_states
        return Schedule(n_starts=max(4, 12 * (k - 1)), short_iter=12, n_finalists=2 * k)

    def start(self, rng: np.random.Generator) -> Params:
        """Centre the states on scattered local averages of the series, with constant hazards."""
        from sklearn.cluster import kmeans_plusplus  # noqa: PLC0415 (slow to import)

        k = self.model.n_states
        points = self._local_directions(window=int(rng.choice([1, 3, 9])))
        centres, _ = kmeans_plusplus(points, k, random_state=int(rng.integers(2**31)))
        beta = np.zeros((k, self.design.matrix.shape[1]))
        if k > 1:
            beta[:, 0] = rng.uniform(-3.5, -1.5) * (0.55 if self.model.link == "probit" else 1)
        return {
            "initial": np.full(k, 1 / k),
            "omega": self.model.even_switching(),
            "beta": beta,
            "mu": np.angle(centres[:, 0::2] + 1j * centres[:, 1::2]),
            "kappa": rng.uniform(0.3, 0.7, (k, 2)),
            "rho": np.zeros(k),
        }

    def e_step(self, params: Params) -> tuple[float, Smoothed]:
        emission = params["mu"], params["kappa"], params["rho"]
        log_emission = log_densities(self.halves, len(self.angles), *emission)
        smoothed = forward_backward(self.design.chain(params), log_emission, self.trials, False)
        return float(smoothed.log_step.sum()), smoothed

    def m_step(self, params: Params, statistics: Smoothed) -> Params:
        emission = params["mu"], params["kappa"], params["rho"]
        mu, kappa, rho = fit_components(self.halves, statistics.occupancy, *emission)
        return {
            "initial": normalised(statistics.starts, params["initial"]),
            "omega": normalised(statistics.switches[0], params["omega"]),
            "beta": params["beta"] if self.model.n_states == 1 else self._regress(params)[0],
            "mu": wrap(mu),
            "kappa": kappa,
            "rho": rho,
        }

    def is_spurious(self, params: Params) -> bool:
        return bool(_collapsed(params).any())

    def is_unbounded(self, params: Params) -> bool:
        return bool(self._separated(params).any())

    def concerns(self, params: Params) -> list[str]:
        concerns = [
            f"state {k} has collapsed onto a few or repeated values, where the likelihood has no "
            "maximum, and is otherwise empty. Use fewer states, or set a stuck sensor's rows "
            "to NaN."
            for k in np.flatnonzero(_collapsed(params))
        ]
        if self.model.n_states == 1:
            return concerns
        concerns += [
            f"state {k} is left almost deterministically, so its hazard coefficients are at best "
            "bounded on one side. Use fewer states or covariates, or rely on the posterior."
            for k in np.flatnonzero(self._separated(params))
        ]
        return concerns + self._truncation_concerns(params)

    def _separated(self, params: Params) -> np.ndarray:
        slopes = np.abs(params["beta"] @ self._regressors.inverse)[:, DWELL:]
        return slopes.max(axis=1) > _SEPARATED

    def _truncation_concerns(self, params: Params) -> list[str]:
        smoothed = self.e_step(params)[1]
        share = smoothed.oldest / np.maximum(smoothed.occupancy.sum(axis=0), 1.0)
        if share.max() < _NOTICEABLE:
            return []
        evidence = self._regress(params)[1] - self._regress(params, with_slope=False)[1]
        return [
            f"state {k} spends {share[k]:.0%} of its time at max_dwell={self.model.max_dwell}, "
            f"beyond which its hazard is held constant although it has a slope of "
            f"{params['beta'][k, DWELL]:.2g}. Raise max_dwell."
            for k in np.flatnonzero((share >= _NOTICEABLE) & (evidence > _SLOPE_EVIDENCE))
        ]

    def _regress(self, params: Params, *, with_slope: bool = True) -> tuple[Floats, Floats]:
        """Fit each hazard to the last E-step's trials. Returns ``beta`` and the objectives."""
        regressors = self._regressors
        scaled, ages = params["beta"] @ regressors.inverse, regressors.ages
        if not with_slope or self.model.max_dwell == 1:
            scaled[:, 0] += scaled[:, DWELL] * ages[0]
            scaled[:, DWELL], ages = 0.0, np.zeros_like(ages)
        values = np.empty(len(scaled))
        for k, start in enumerate(scaled):
            scaled[k], values[k] = fit_hazard(
                self.trials, k, self.design.link, regressors.matrix, ages, start
            )
        return scaled @ regressors.basis, values

    @functools.cached_property
    def _regressors(self) -> _Regressors:
        basis = self.design.basis(_AGE_UNIT)
        ages = np.resize(self.design.ages / _AGE_UNIT, padded(self.model.max_dwell))
        return _Regressors(basis, np.linalg.inv(basis), self.design.matrix @ basis.T, ages)

    def _local_directions(self, window: int) -> Floats:
        """Average the angles, as points (cos, sin, cos, sin), over a moving window."""
        seen = self.angles[~np.isnan(self.angles).all(axis=1)]
        points = np.nan_to_num(np.exp(1j * seen)).view(float)
        window = min(window, max(1, len(points) // (2 * self.model.n_states)))
        return np.lib.stride_tricks.sliding_window_view(points, window, axis=0).mean(axis=-1)


def _collapsed(params: Params) -> np.ndarray:
    return (params["kappa"].max(axis=1) > _COLLAPSED) | (np.abs(params["rho"]) > _COLLAPSED)
