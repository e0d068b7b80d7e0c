"""The Gibbs step that samples the PyMC model of a block Markov chain."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from scipy import sparse

from seqzoo.kernels.bmc.gibbs import Sparse, sweep
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.observed import count_by_cluster, read_training_data


class BlockGibbs(BlockedStep):
    """Samples the PyMC model of a ``BlockMarkovChain``.

    It redraws every symbol's cluster with the probabilities integrated out, never emptying a
    cluster, and then draws the probabilities exactly.

    Parameters
    ----------
    data : Sequences or TransitionCounts
        The data that the model was built with.
    model : pm.Model, optional
    """

    name = "block_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"n_moved": (int, [])}

    def __new__(cls, *arguments: Any, **options: Any) -> "BlockGibbs":
        """Skip the base class's search for variables, since this step takes them all."""
        step = object.__new__(cls)
        step.stats_dtypes = [{"n_moved": int}]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, data: Any, *, model: pm.Model | None = None) -> None:
        model = pm.modelcontext(model)
        self.counts = read_training_data(data).transitions
        self.vars = model.value_vars
        self.blocked = True
        self.rng = get_random_generator()
        self.rows = _as_sparse(self.counts.matrix)
        self.columns = _as_sparse(self.counts.matrix.T.tocsr())
        self.prior = getattr(model["transition"].owner.op, "concentration", np.ones(1))
        degree_corrected = "within_prior" in model.named_vars
        self.within_prior = float(model["within_prior"].get_value()) if degree_corrected else 0.0

    def step(
        self, point: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[dict[str, int]]]:
        """Make one sweep."""
        assignment = assignment_of(point)
        prior = np.atleast_2d(self.prior)
        between = count_by_cluster(self.counts, assignment, prior.shape[1]).between
        uniforms = self.rng.random(len(assignment))
        n_moved = sweep(
            self.rows, self.columns, assignment, between, prior, self.within_prior, uniforms
        )
        new = point | {"assignment": assignment}
        if "transition" in point:
            counts = between.clip(0) if self.prior.ndim == 2 else between.clip(0).sum(axis=0)
            gammas = self._gammas(self.prior + counts)
            new["transition"] = gammas / gammas.sum(axis=-1, keepdims=True)
        if self.within_prior:
            gammas = self._gammas(self.within_prior + self.counts.arrivals)
            new["within"] = gammas / np.bincount(assignment, gammas)[assignment]
        return new, [{"n_moved": n_moved}]

    def _gammas(self, shapes: np.ndarray) -> np.ndarray:
        return np.maximum(self.rng.gamma(shapes), 1e-300)


def _as_sparse(matrix: sparse.csr_array) -> Sparse:
    return Sparse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)
