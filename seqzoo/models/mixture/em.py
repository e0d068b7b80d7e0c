"""The EM steps of categorical HMMs and their mixtures: Baum-Welch, with starts and moves."""

import functools
from typing import NamedTuple

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.data import Sequences
from seqzoo.kernels.panel.baum_welch import baum_welch, m_step
from seqzoo.kernels.panel.forward_backward import Mixture, e_step
from seqzoo.models.em import EMSteps, Iterations, Schedule, count_ratio
from seqzoo.models.mixture import likelihood, packing
from seqzoo.models.mixture.base import CategoricalModel
from seqzoo.models.mixture.starts import Starts
from seqzoo.models.parameters import Params
from seqzoo.models.probabilities import normalised
from seqzoo.models.regression import SEPARATED, multinomial_logit, robust_basis, standardising_basis

# The search is cut down once the panel's cells times the squared state counts pass this.
_LARGE = 1e6
# A kernel returns to Python after about this much of that work, which takes a tenth of a second.
_WORK_PER_CALL = 2e8


class Statistics(NamedTuple):
    """The parameters of an E-step as the kernels take them, and the expected counts under them."""

    mixture: Mixture
    counts: Mixture


class MixtureSteps(EMSteps[Statistics]):
    """Baum-Welch on the distinct sequences, and a multinomial regression for the memberships."""

    def __init__(self, model: CategoricalModel, data: Sequences) -> None:
        self.model = model
        self.data = data
        self.components = model.components()
        self.matrix_names = [name for component in self.components for name in component.names]
        self.panel, _ = packing.build_panel(data)
        self.design = packing.patterns(data).design

    def schedule(self) -> Schedule:
        n_states = sum(component.n_states for component in self.components)
        if n_states == 1:
            return Schedule(n_starts=1, short_iter=2, n_finalists=1)
        effort = np.clip(_LARGE / self._work_per_iteration, 0.25, 1)
        n_starts = int(effort * 10 * min(n_states, 12))
        return Schedule(
            n_starts=n_starts, short_iter=25, n_finalists=4, max_iter=5000, n_moves=n_starts // 2
        )

    def start(self, rng: np.random.Generator) -> Params:
        hmms = [self._starts.fresh(component.n_states, rng) for component in self.components]
        return self._starting_at(hmms)

    def neighbour(self, params: Params, rng: np.random.Generator) -> Params:
        hmms = self.model.hmms(params)
        k = rng.integers(len(self.components))
        if self.components[k].allowed and rng.random() < 0.5:
            # Structural zeros give each state its place, and another order may suit the data.
            initial, transition, _ = self._starts.fresh(self.components[k].n_states, rng)
            _, _, emission = self._starts.off_boundary(hmms[k])
            hmms[k] = initial, transition, rng.permutation(emission)
            return self._starting_at(hmms)
        return self._starting_at(self._starts.neighbour(hmms, rng))

    def e_step(self, params: Params) -> tuple[float, Statistics]:
        mixture = likelihood.pack(self.components, params, self.design)
        log_likelihood, counts, _ = e_step(self.panel, mixture)
        return log_likelihood, Statistics(mixture, counts)

    def m_step(self, params: Params, statistics: Statistics) -> Params:
        updated = self._unpack(m_step(statistics.mixture, statistics.counts), like=params)
        if "coefficients" not in params:
            return updated
        start = np.linalg.solve(self._basis.T, params["coefficients"])
        scaled = multinomial_logit(self.design @ self._basis.T, statistics.counts.prior, start)
        return {"coefficients": self._basis.T @ scaled} | updated

    def gradient(self, params: Params, statistics: Statistics) -> Params:
        counts = self._unpack(statistics.counts, like=params)
        gradient = {name: count_ratio(counts[name], params[name]) for name in counts}
        if "coefficients" in params:
            members = statistics.counts.prior
            expected = members.sum(axis=1, keepdims=True) * statistics.mixture.prior
            gradient["coefficients"] = self.design.T @ (members - expected)
        return gradient

    def in_data_units(self, name: str, change: Floats, params: Params) -> Floats:
        return self._robust_basis.T @ change if name == "coefficients" else change

    def iterate(self, params: Params, max_iter: int, tol: float) -> Iterations:
        if "coefficients" in params:
            return super().iterate(params, max_iter, tol)
        per_call = int(np.clip(_WORK_PER_CALL / self._work_per_iteration, 8, 5000))
        start = likelihood.pack(self.components, params, self.design)
        mixture, trace = baum_welch(self.panel, start, min(max_iter, per_call), tol)
        return Iterations(self._unpack(mixture, like=params), trace.tolist())

    def is_unbounded(self, params: Params) -> bool:
        return bool(self._separating_terms(params))

    def concerns(self, params: Params) -> list[str]:
        return [
            f"covariates: {term!r} all but decides the cluster of some sequences, so its "
            "coefficients are at best bounded on one side. Rely on the posterior for them."
            for term in self._separating_terms(params)
        ]

    def _unpack(self, mixture: Mixture, like: Params) -> Params:
        weights = {"weights": mixture.prior[0]} if "weights" in like else {}
        matrices = [matrix for hmm in packing.as_hmms(mixture) for matrix in hmm]
        return weights | dict(zip(self.matrix_names, matrices, strict=True))

    @property
    def _work_per_iteration(self) -> int:
        return len(self.panel.codes) * sum(component.n_states**2 for component in self.components)

    def _separating_terms(self, params: Params) -> list[str]:
        if "coefficients" not in params:
            return []
        slopes = np.linalg.solve(self._robust_basis.T, params["coefficients"])[1:]
        separating = np.flatnonzero(np.ptp(slopes, axis=1) > SEPARATED)
        return [self.data.covariates.terms[j] for j in separating]

    def _starting_at(self, hmms: list[packing.Hmm]) -> Params:
        """Give the clusters equal weights, and put the structural zeros in."""
        params = self.model.uniform_params(self.data)
        masks = self.model.masks(self.data)
        matrices = [matrix for hmm in hmms for matrix in hmm]
        for name, matrix in zip(self.matrix_names, matrices, strict=True):
            params[name] = normalised(matrix * masks[name], fallback=params[name])
        return params

    @functools.cached_property
    def _starts(self) -> Starts:
        return Starts(self.panel, len(self.data.alphabet))

    @functools.cached_property
    def _robust_basis(self) -> Floats:
        return robust_basis(self.design[self.panel.pattern])

    @functools.cached_property
    def _basis(self) -> Floats:
        weights = np.bincount(self.panel.pattern, self.panel.weight, len(self.design))
        return standardising_basis(self.design[weights > 0], weights[weights > 0])
