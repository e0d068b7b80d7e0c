"""The EM steps of categorical HMMs and their mixtures: Baum-Welch, with starts and moves."""

import functools

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.data import Sequences
from seqzoo.inference.em import EMSteps, Schedule, steps_for
from seqzoo.kernels.panel.baum_welch import baum_welch, m_step
from seqzoo.kernels.panel.forward_backward import Mixture, e_step
from seqzoo.models.mixture import packing
from seqzoo.models.mixture.base import SymbolModel
from seqzoo.models.mixture.starts import Starts
from seqzoo.models.parameters import Params, normalised
from seqzoo.models.regression import multinomial_logit, standardising_basis

# Log odds that move this much over one standard deviation of a covariate are a step.
_SEPARATED = 8.0
# The search is cut down once the panel's cells times the squared state counts pass this.
_LARGE = 1e6
# A kernel returns to Python after about this much of that work, which takes a tenth of a second.
_BURST = 2e8


@steps_for.register(SymbolModel)
class MixtureSteps(EMSteps[tuple[Mixture, Mixture]]):
    """Baum-Welch on the distinct sequences, and a multinomial regression for the memberships."""

    def __init__(self, model: SymbolModel, data: Sequences) -> None:
        self.model, self.data = model, data
        self.components = model.components()
        self.names = [name for component in self.components for name in component.names]
        self.panel = packing.build_panel(data)[0]
        self.design = packing.patterns(data)[0]

    def schedule(self) -> Schedule:
        sizes = np.array([component.n_states for component in self.components])
        if sizes.sum() == 1:
            return Schedule(n_starts=1, short_iter=2, n_finalists=1)
        effort = np.clip(_LARGE / self._cost, 0.25, 1)
        count = int(effort * 10 * min(sizes.sum(), 12))
        return Schedule(count, short_iter=25, n_finalists=4, max_iter=5000, n_moves=count // 2)

    def start(self, rng: np.random.Generator) -> Params:
        hmms = [self._starts.fresh(component.n_states, rng) for component in self.components]
        return self._starting_at(hmms)

    def neighbour(self, params: Params, rng: np.random.Generator) -> Params:
        hmms, k = self.model.hmms(params), rng.integers(len(self.components))
        if self.components[k].allowed and rng.random() < 0.5:
            # Structural zeros give each state its place, and another order may suit the data.
            initial, transition, _ = self._starts.fresh(self.components[k].n_states, rng)
            emission = rng.permutation(self._starts.off_boundary(hmms[k])[2])
            return self._starting_at([*hmms[:k], (initial, transition, emission), *hmms[k + 1 :]])
        return self._starting_at(self._starts.neighbour(hmms, rng))

    def e_step(self, params: Params) -> tuple[float, tuple[Mixture, Mixture]]:
        mixture = self._mixture(params)
        log_likelihood, counts, _ = e_step(self.panel, mixture)
        return log_likelihood, (mixture, counts)

    def iterate(self, params: Params, max_iter: int, tol: float) -> tuple[Params, list[float]]:
        if "coefficients" in params:
            return super().iterate(params, max_iter, tol)
        burst = int(np.clip(_BURST / self._cost, 8, 5000))
        mixture, trace = baum_welch(self.panel, self._mixture(params), min(max_iter, burst), tol)
        return self._unpacked(mixture, params), trace.tolist()

    def m_step(self, params: Params, statistics: tuple[Mixture, Mixture]) -> Params:
        new = {}
        if "coefficients" in params:
            start = np.linalg.solve(self._basis.T, params["coefficients"])
            scaled = multinomial_logit(self.design @ self._basis.T, statistics[1].prior, start)
            new["coefficients"] = self._basis.T @ scaled
        return new | self._unpacked(m_step(*statistics), params)

    def is_unbounded(self, params: Params) -> bool:
        return "coefficients" in params and bool(self._separating(params))

    def concerns(self, params: Params) -> list[str]:
        return [
            f"covariates: {term!r} all but decides the cluster of some sequences, so its "
            "coefficients are at best bounded on one side. Rely on the posterior for them."
            for term in (self._separating(params) if "coefficients" in params else [])
        ]

    def _mixture(self, params: Params) -> Mixture:
        prior = self.model.cluster_prior(params, self.design)
        return packing.as_mixture(self.model.hmms(params), prior)

    def _unpacked(self, mixture: Mixture, like: Params) -> Params:
        weights = {"weights": mixture.prior[0]} if "weights" in like else {}
        matrices = [matrix for hmm in packing.as_hmms(mixture) for matrix in hmm]
        return weights | dict(zip(self.names, matrices, strict=True))

    @property
    def _cost(self) -> int:
        return len(self.panel.codes) * sum(own.n_states**2 for own in self.components)

    def _separating(self, params: Params) -> list[str]:
        spread = np.ptp(np.linalg.solve(self._basis.T, params["coefficients"])[1:], axis=1)
        return [self.data.covariates.terms[j] for j in np.flatnonzero(spread > _SEPARATED)]

    def _starting_at(self, hmms: list[packing.Hmm]) -> Params:
        """Give the clusters equal weights, and put the structural zeros in."""
        params, masks = self.model.even_params(self.data), self.model.masks(self.data)
        for name, matrix in zip(self.names, (m for hmm in hmms for m in hmm), strict=True):
            params[name] = normalised(matrix * masks[name], params[name])
        return params

    @functools.cached_property
    def _starts(self) -> Starts:
        return Starts(self.panel, len(self.data.alphabet))

    @functools.cached_property
    def _basis(self) -> Floats:
        weights = np.bincount(self.panel.pattern, self.panel.weight, len(self.design))
        return standardising_basis(self.design[weights > 0], weights[weights > 0])
