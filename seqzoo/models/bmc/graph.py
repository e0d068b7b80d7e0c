"""The block Markov chain as a PyMC model, and the Gibbs step that samples it.

==========  ==========================================================================
Parameter   Default prior
==========  ==========================================================================
assignment  uniform over the assignments that leave no cluster empty
transition  Dirichlet(1) on each row; a replacement must be a Dirichlet
within      Dirichlet(1) in each cluster; change it with ``{"concentration": 0.5}``
==========  ==========================================================================
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from scipy import optimize, sparse, stats

from seqzoo.data import Sequences, TransitionCounts
from seqzoo.kernels.bmc.gibbs import Sparse, sweep
from seqzoo.kernels.bmc.simulation import simulate_symbols
from seqzoo.models.base import Priors
from seqzoo.models.bmc.chains import assignment_of
from seqzoo.models.bmc.model import BlockMarkovChain
from seqzoo.models.bmc.observed import Observed, count_by_cluster
from seqzoo.models.pymc.ops import KernelOp
from seqzoo.models.pymc.priors import PriorSet
from seqzoo.models.pymc.simplex import DirichletRowsRV


class ChainSymbols(KernelOp):
    """Simulated symbols, from uniform numbers."""

    kernel = staticmethod(simulate_symbols)
    dtypes = ("float64", *["int64"] * 3, *["float64"] * 5)

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.lvector]

    def infer_shape(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0][:1]]


def build(model: BlockMarkovChain, data: Observed, priors: Priors) -> pm.Model:
    """Build the model. No variable is transformed, since none is sampled by its gradient."""
    layout, k, n = model.layout(data), model.n_clusters, len(data.alphabet)
    prior = PriorSet(layout, priors, tunable=["within"])
    if "assignment" in prior:
        raise ValueError("priors: the prior of 'assignment' cannot be replaced.")
    with pm.Model(coords={dim: list(labels) for dim, labels in layout.coords.items()}) as graph:
        assignment = pm.CustomDist(
            "assignment",
            np.arange(n) % k,
            random=_draw_assignment,
            logp=lambda value, _: pt.where(_sizes(value, k).min() > 0, 0.0, -np.inf),
            support_point=lambda _rv, _size, even: even,
            signature="(n)->(n)",
            dtype="int64",
            dims="symbol",
        )
        transition = prior.rows(
            "transition", np.ones(layout.shape("transition"), bool), default_transform=None
        )
        if k > 1 and not isinstance(transition.owner.op, DirichletRowsRV):
            raise ValueError("priors: 'transition' takes only a Dirichlet.")
        within = (
            _within(prior, assignment, k)
            if model.degree_corrected
            else 1 / _sizes(assignment, k)[assignment]
        )
        _observe(model, data, assignment, pt.broadcast_to(transition, (k, k)), within)
    return graph


def _sizes(assignment: Any, k: int, weights: Any = 1.0) -> Any:
    return pt.zeros(k)[assignment].inc(weights)


def _draw_assignment(even: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    """Draw evenly among the assignments that leave no cluster empty.

    Their cluster sizes are positive Poisson counts of any one rate, given their sum. The rate
    whose mean size is right needs the fewest tries.
    """
    n, k = even.shape[-1], int(even.max()) + 1
    rate = optimize.brentq(lambda x: x / -np.expm1(-x) - n / k - 1e-6, 1e-9, n / k + 1)
    chances = stats.poisson.pmf(np.arange(1, n + 1), rate)
    result = np.empty((*(size or ()), n), np.int64)
    for row in result.reshape(-1, n):
        tries = np.zeros((0, k), np.int64)
        while not len(tries):
            tries = 1 + rng.choice(n, (64, k), p=chances / chances.sum())
            tries = tries[tries.sum(axis=1) == n]
        row[:] = rng.permutation(np.arange(k).repeat(tries[0]))
    return result


def _within(prior: PriorSet, assignment: Any, k: int) -> Any:
    settings = prior.settings("within", concentration=1.0)
    if settings is None:
        raise ValueError("priors: 'within' takes only a mapping, such as {'concentration': 0.5}.")

    def draw(labels: Any, a: Any, _size: Any) -> Any:
        gammas = pm.Gamma.dist(a, 1.0, shape=labels.shape)
        return gammas / _sizes(labels, k, gammas)[labels]

    def logp(value: Any, labels: Any, a: Any) -> Any:
        constant = pt.gammaln(a * _sizes(labels, k)).sum() - labels.size * pt.gammaln(a)
        return constant + (a - 1) * pt.log(value).sum()

    return pm.CustomDist(
        "within",
        assignment,
        pm.Data("within_prior", np.float64(settings["concentration"])),
        dist=draw,
        logp=logp,
        support_point=lambda _rv, _size, labels, _a: 1 / _sizes(labels, k)[labels],
        signature="(n),()->(n)",
        default_transform=None,
        dims="symbol",
    )


def _observe(model: BlockMarkovChain, data: Observed, *parameters: Any) -> None:
    """Observe the symbols; or else the nonzero counts, which cannot be drawn."""
    if isinstance(data, Sequences):
        cells, weights = data.window_starts(2)
        observed, fixed = (
            data.codes.copy(),
            [cells, weights, data.bounds, model.given_symbols(data)],
        )
        options = {"dist": _draw_symbols, "logp": _logp_of_symbols, "dtype": "int64"}
    else:
        entries = data.matrix.tocoo()
        observed, fixed = entries.data, [*entries.coords, np.zeros(1), np.zeros(1)]
        options = {"logp": _logp_of_counts, "dtype": "float64"}
    signature = f"(n),(k,k),(n),(p),(p),(b),(g)->({'t' if isinstance(data, Sequences) else 'p'})"
    shared = map(pytensor.shared, fixed)
    pm.CustomDist(
        "symbols",
        *parameters,
        *shared,
        signature=signature,
        observed=pytensor.shared(observed),
        **options,
    )


def _logp_of_counts(counts: Any, *inputs: Any) -> Any:
    assignment, transition, within, earlier, later = inputs[:5]
    return counts @ pt.log(transition[assignment[earlier], assignment[later]] * within[later])


def _logp_of_symbols(symbols: Any, *inputs: Any) -> Any:
    *parameters, cells, weights, _bounds, _given = inputs
    return _logp_of_counts(weights, *parameters, symbols[cells], symbols[cells + 1])


def _draw_symbols(*inputs: Any) -> Any:
    assignment, transition, within, _cells, _weights, bounds, given, _size = inputs
    uniforms = pm.Uniform.dist(shape=(bounds[-1], 3))
    start = pt.ones(transition.shape[0])
    return ChainSymbols()(
        uniforms, bounds, given, assignment, start, transition, within, [[1.0]], 0.0
    )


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
        self.counts: TransitionCounts = BlockMarkovChain(1).read_data(data).transitions
        self.vars, self.blocked, self.rng = model.value_vars, True, get_random_generator()
        self.rows, self.columns = map(
            _as_sparse, (self.counts.matrix, self.counts.matrix.T.tocsr())
        )
        self.prior = getattr(model["transition"].owner.op, "concentration", np.ones(1))
        degree_corrected = "within_prior" in model.named_vars
        self.within_prior = float(model["within_prior"].get_value()) if degree_corrected else 0.0

    def step(
        self, point: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[dict[str, int]]]:
        """Make one sweep."""
        assignment, prior = assignment_of(point), np.atleast_2d(self.prior)
        between = count_by_cluster(self.counts, assignment, prior.shape[1])[2]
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
