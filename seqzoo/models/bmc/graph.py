"""The block Markov chain as a PyMC model, which the step in ``gibbs`` samples.

==========  ==========================================================================
Parameter   Default prior
==========  ==========================================================================
assignment  uniform over the assignments that leave no cluster empty
transition  Dirichlet(1) on each row; a replacement must be a Dirichlet
within      Dirichlet(1) in each cluster; change it with ``{"concentration": 0.5}``
==========  ==========================================================================
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import optimize, stats

from seqzoo.data import Sequences
from seqzoo.kernels.bmc.simulation import simulate_symbols
from seqzoo.models.base import Priors
from seqzoo.models.bmc.likelihood import ChainLikelihood
from seqzoo.models.bmc.observed import Observed
from seqzoo.models.parameters import Layout
from seqzoo.models.pymc.ops import KernelOp
from seqzoo.models.pymc.precision import double_precision, promote_priors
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


@double_precision()
def build(layout: Layout, likelihood: ChainLikelihood, data: Observed, priors: Priors) -> pm.Model:
    """Build the model. No variable is transformed, since none is sampled by its gradient."""
    k = likelihood.n_clusters
    prior = PriorSet(layout, promote_priors(priors), tunable=["within"])
    if "assignment" in prior:
        raise ValueError("priors: the prior of 'assignment' cannot be replaced.")
    with pm.Model(coords=layout.plain_coords) as graph:
        assignment = pm.CustomDist(
            "assignment",
            np.arange(len(data.alphabet)) % k,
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
        if likelihood.degree_corrected:
            within = _within(prior, assignment, k)
        else:
            within = 1 / _sizes(assignment, k)[assignment]
        _observe(likelihood, data, assignment, pt.broadcast_to(transition, (k, k)), within)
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
    probabilities = stats.poisson.pmf(np.arange(1, n + 1), rate)
    result = np.empty((*(size or ()), n), np.int64)
    for row in result.reshape(-1, n):
        tries = np.zeros((0, k), np.int64)
        while not len(tries):
            tries = 1 + rng.choice(n, (64, k), p=probabilities / probabilities.sum())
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


def _observe(likelihood: ChainLikelihood, data: Observed, *parameters: Any) -> None:
    """Observe the symbols; or else the nonzero counts, which cannot be drawn."""
    if isinstance(data, Sequences):
        cells, weights = data.window_starts(2)
        observed = data.codes.copy()
        fixed = [cells, weights, data.bounds, likelihood.given_symbols(data)]
        observed_axis = "t"
        options = {"dist": _draw_symbols, "logp": _logp_of_symbols, "dtype": "int64"}
    else:
        entries = data.matrix.tocoo()
        observed = entries.data
        fixed = [*entries.coords, np.zeros(1), np.zeros(1)]
        observed_axis = "p"
        options = {"logp": _logp_of_counts, "dtype": "float64"}
    signature = f"(n),(k,k),(n),(p),(p),(b),(g)->({observed_axis})"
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
