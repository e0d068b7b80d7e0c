"""The posterior of a block chain's assignment, with the probabilities integrated out."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from seqzoo.arrays import Floats, Ints
from seqzoo.data import TransitionCounts
from seqzoo.kernels.bmc import gibbs

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class CollapsedPosterior:
    """The counts, and what the kernels need of them and of the priors."""

    counts: TransitionCounts
    target: gibbs.Target

    @classmethod
    def from_priors(cls, counts: TransitionCounts, prior: Floats, within_prior: float) -> Self:
        """Take concentrations in the shape of ``transition``, and that of ``within`` or 0."""
        target = gibbs.Target(
            rows=_as_sparse(counts.matrix),
            columns=_as_sparse(counts.matrix.T.tocsr()),
            prior=np.array(prior, float, ndmin=2, order="C"),
            within_prior=float(within_prior),
        )
        return cls(counts, target)

    @classmethod
    def from_graph(cls, counts: TransitionCounts, graph: "pm.Model") -> Self:
        """Read the priors from the PyMC model."""
        prior = getattr(graph["transition"].owner.op, "concentration", np.ones(1))
        degree_corrected = "within_prior" in graph.named_vars
        within_prior = graph["within_prior"].get_value() if degree_corrected else 0.0
        return cls.from_priors(counts, prior, within_prior)

    @property
    def n_clusters(self) -> int:
        """Count the clusters."""
        return self.target.prior.shape[1]

    @property
    def n_symbols(self) -> int:
        """Count the symbols."""
        return len(self.counts.alphabet)

    @property
    def is_exchangeable(self) -> bool:
        """Tell whether the priors are the same under every numbering of the clusters."""
        prior = self.target.prior
        if len(prior) == 1:
            return bool((prior == prior[0, 0]).all())
        symmetric = np.where(np.eye(len(prior), dtype=bool), prior[0, 0], prior[0, 1])
        return np.array_equal(prior, symmetric)

    def evaluate(self, assignment: Ints) -> tuple[float, Floats]:
        """Give ``log_joint`` and the moves between clusters, in O(nonzeros + n K)."""
        return gibbs.log_joint(self.target, assignment)

    def log_joint(self, assignment: Ints) -> float:
        """Give the log joint probability of an assignment and the data, up to a constant."""
        value, _ = self.evaluate(assignment)
        return value

    def sweep(
        self, assignment: Ints, rng: np.random.Generator, power: float = 1.0
    ) -> tuple[Ints, Floats]:
        """Redraw each symbol's cluster. Gives too the probabilities (n, K) that it was drawn by."""
        redrawn = assignment.copy()
        conditionals = np.empty((self.n_symbols, self.n_clusters))
        gibbs.sweep(self.target, redrawn, power, rng.random(self.n_symbols), conditionals)
        return redrawn, conditionals


def _as_sparse(matrix: sparse.csr_array) -> gibbs.Sparse:
    bounds = matrix.indptr.astype(np.int64)
    return gibbs.Sparse(bounds, matrix.indices.astype(np.int64), matrix.data)
