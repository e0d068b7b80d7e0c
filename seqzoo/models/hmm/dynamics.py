"""Semi-Markov dynamics: the dwell hazard, and the covariates and ages that enter each move."""

from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Bools, Floats, Ints
from seqzoo.data import Angles
from seqzoo.kernels.hsmm.chain import Chain
from seqzoo.kernels.hsmm.hazard_regression import DWELL
from seqzoo.kernels.hsmm.links import LINKS
from seqzoo.kernels.hsmm.paths import leaving_probability
from seqzoo.kernels.hsmm.toroidal import hazard_chain
from seqzoo.memory import require_memory
from seqzoo.models.parameters import Params
from seqzoo.models.regression import standardising_basis

#: The terms of the baseline hazard, which come before those of the covariates.
BASELINE_TERMS = ("intercept", "dwell")
#: The number of steps over which a standardised dwell slope is measured.
AGE_UNIT = 10.0


@dataclass(frozen=True)
class HazardDesign:
    """The regressors of the hazard, with the series stacked one after another.

    Attributes
    ----------
    order : (T,)
        The data's row at each stacked step.
    first : (T,)
        True where a series starts.
    matrix : (T, 2 + covariates)
        Ones, zeros in the place of the dwell term, and the covariates of the move into each step.
    ages : (M,)
        The dwell regressor, ``d - 0.5``.
    link : int
    """

    order: Ints
    first: Bools
    matrix: Floats
    ages: Floats
    link: int

    @property
    def covariates(self) -> Floats:
        """Give the covariates of every move that the chain makes."""
        return self.matrix[~self.first, len(BASELINE_TERMS) :]

    def chain(self, params: Params) -> Chain:
        """Give the hidden chain under some parameters."""
        initial, omega, beta = params["initial"], params["omega"], params["beta"]
        return hazard_chain(initial, omega, beta, self.matrix, self.ages, self.first, self.link)

    def hazard(self, beta: Floats, rows: Floats) -> Floats:
        """Give the chance of leaving (rows, states, ages), for rows like those of ``matrix``."""
        eta = (rows @ beta.T)[:, :, None] + beta[:, [DWELL]] * self.ages
        return leaving_probability(self.link, eta.reshape(-1, len(self.ages))).reshape(eta.shape)

    def log_rate(self, eta: Floats) -> Floats:
        """Give the log of the hazard in continuous time, which under cloglog is ``eta`` itself."""
        leaving = leaving_probability(self.link, np.ascontiguousarray(eta))
        return np.log(-np.log1p(-leaving.clip(1e-300, 1 - 1e-16)))

    def unstack[A: np.ndarray](self, stacked: A) -> A:
        """Put a result with a row per stacked step back in the data's order."""
        rows = np.empty_like(stacked)
        rows[self.order] = stacked
        return rows

    def basis(self, age_unit: float = AGE_UNIT) -> Floats:
        """Give ``B`` with ``beta = scaled @ B``, where ``scaled`` is free of the data's units.

        The scaled coefficients are the linear predictor of a new spell at the mean covariates, its
        change over ``age_unit`` steps, and its change per standard deviation of each covariate.
        """
        basis = standardising_basis(self.matrix[~self.first])
        basis[DWELL, DWELL] = 1 / age_unit
        return basis


@dataclass(frozen=True)
class HazardDynamics:
    """The settings of the hidden chain, which ``ToroidalHSMM`` describes."""

    n_states: int
    max_dwell: int
    covariate_lag: int
    link: str

    @property
    def allowed_switches(self) -> Bools:
        """Give the entries of ``omega`` that may be positive. A lone state follows itself."""
        if self.n_states == 1:
            return np.ones((1, 1), bool)
        return ~np.eye(self.n_states, dtype=bool)

    def used_terms(self, n_terms: int) -> Bools:
        """Mark the columns of ``beta`` that affect the likelihood."""
        used = np.full(n_terms, self.n_states > 1)
        if self.max_dwell == 1:
            used[DWELL] = False
        return used

    def design(self, data: Angles) -> HazardDesign:
        """Lag the covariates within each series; before its start they hold their first value."""
        tape_bytes = 50 * len(data) ** 0.5 + 900  # It keeps checkpoints, and one stretch whole.
        self.require_memory(tape_bytes)
        order, first = data.stacking()
        steps = np.arange(len(order))
        series_start = np.maximum.accumulate(np.where(first, steps, 0))
        lagged = np.maximum(steps - self.covariate_lag, series_start)
        matrix = np.zeros((len(order), len(BASELINE_TERMS) + len(data.covariates.terms)))
        matrix[:, 0] = 1
        matrix[:, len(BASELINE_TERMS) :] = data.covariates.values[order[lagged]]
        ages = np.arange(0.5, self.max_dwell)
        return HazardDesign(order, first, matrix, ages, LINKS.index(self.link))

    def require_memory(self, bytes_per_cell: float) -> None:
        """Allow for the tape of one pass, or for the trials that EM records at every step."""
        require_memory(
            bytes_per_cell * self.n_states * (self.max_dwell + self.n_states),
            f"A model of {self.n_states:,} states with max_dwell={self.max_dwell:,}",
            "Lower max_dwell: spells may last longer, with a hazard that no longer changes.",
        )


def mean_residual_dwell(hazard: Floats) -> Floats:
    """Give the expected further steps of a spell at each age, along the last axis."""
    further = np.empty_like(hazard)
    with np.errstate(divide="ignore", over="ignore"):
        further[..., -1] = (1 - hazard[..., -1]) / hazard[..., -1]
        for age in range(hazard.shape[-1] - 2, -1, -1):
            stay = 1 - hazard[..., age]
            further[..., age] = stay * np.where(stay > 0, 1 + further[..., age + 1], 0.0)
    return further


def dwell_distribution(
    design: HazardDesign, beta: Floats, row: Floats, ages: Ints
) -> tuple[Floats, Floats]:
    """Give the hazard and the dwell time's probabilities at ``ages``, which are 1, 2, ...

    ``beta`` is (draws, terms), and the covariates stay at one ``row`` of the design.
    """
    regressor = design.ages[np.minimum(ages, len(design.ages)) - 1]
    hazard = leaving_probability(design.link, (beta @ row)[:, None] + beta[:, [DWELL]] * regressor)
    survival = np.cumprod(np.insert(1 - hazard[:, :-1], 0, 1.0, axis=1), axis=1)
    return hazard, hazard * survival
