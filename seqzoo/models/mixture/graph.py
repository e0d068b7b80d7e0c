"""A categorical HMM, or a mixture of them, as a PyMC model.

==========================================  ==================================================
Parameter                                   Default prior
==========================================  ==================================================
initial, transition, emission and weights   Dirichlet(1) on each row's allowed entries
coefficients                                the same for every order of the clusters: the log
                                            odds of any two are Normal(0, 2.5) at the mean
                                            covariates and per standard deviation of each
==========================================  ==================================================

A replacement for ``coefficients`` covers the columns after the first, in the covariates' units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from seqzoo.arrays import Bools
from seqzoo.data import Sequences
from seqzoo.kernels.panel import baum_welch, decoding
from seqzoo.models.base import Priors
from seqzoo.models.mixture import packing
from seqzoo.models.mixture.component import Component
from seqzoo.models.parameters import Layout
from seqzoo.models.pymc.embedding import ChangeOfBasis, Embedding, basis_data
from seqzoo.models.pymc.ops import KernelOp, LikelihoodOp
from seqzoo.models.pymc.priors import PriorSet
from seqzoo.models.regression import standardising_basis

_LOG_ODDS_SD = 2.5


class PanelLikelihood(LikelihoodOp):
    """The log-likelihood with paths and memberships summed out."""

    kernel = staticmethod(baum_welch.log_likelihood_and_gradient)
    dtypes = ("float64",) * 2 + ("int64",) * 7 + ("float64",)
    n_parameters = 2


class PanelSymbols(KernelOp):
    """Simulated symbols, from uniform numbers."""

    kernel = staticmethod(decoding.simulate_symbols)
    dtypes = ("float64",) * 3 + ("int64",) * 4

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.lvector]

    def infer_shape(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0][:1]]


@dataclass(frozen=True)
class _LogOdds(Embedding):
    """Coefficients (terms, clusters) whose first column is zero, from rows (clusters - 1, terms).

    The rows are mixed by ``contrasts``. With inputs, they also pass through a change of basis.
    """

    contrasts: tuple[tuple[float, ...], ...]

    def expand(self, base: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        rows = ChangeOfBasis().expand(base, *inputs) if inputs else base.T
        return rows.T @ np.insert(np.transpose(self.contrasts), 0, 0.0, axis=1)

    def reduce(self, parameter: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        rows = np.linalg.inv(self.contrasts) @ parameter[:, 1:].T
        return ChangeOfBasis().reduce(rows, *inputs) if inputs else rows.T


def build(
    layout: Layout,
    components: Sequence[Component],
    masks: Mapping[str, Bools],
    data: Sequences,
    priors: Priors,
) -> pm.Model:
    """Build the model. Data enter as shared variables, so the compiled graph suits any data."""
    prior = PriorSet(layout, priors)
    panel, cells = packing.build_panel(data)
    sizes = np.array([component.n_states for component in components])
    fixed = [
        sizes,
        np.int64(len(data.alphabet)),
        data.bounds,
        packing.patterns(data).inverse,
        cells,
        panel.bounds,
        panel.case_bounds,
        panel.pattern,
        panel.weight,
    ]
    with pm.Model(coords={dim: list(labels) for dim, labels in layout.coords.items()}) as graph:
        graph.add_coord("cell", np.arange(len(data.codes)))
        clusters = _cluster_prior(prior, layout, data)
        matrices = [prior.rows(name, mask) for name, mask in masks.items()]
        pm.CustomDist(
            "symbols",
            clusters,
            pt.concatenate([matrix.ravel() for matrix in matrices]),
            *map(pytensor.shared, fixed),
            dist=_draw,
            logp=_logp,
            signature="(p,k),(f),(k),(),(b),(n),(c),(u),(u),(g),(g)->(t)",
            dtype="int64",
            observed=pytensor.shared(data.codes.copy()),
            dims="cell",
        )
    return graph


def _cluster_prior(prior: PriorSet, layout: Layout, data: Sequences) -> TensorVariable:
    """Give each covariate pattern's membership probabilities."""
    if "weights" in layout.dims:
        return prior.rows("weights", np.ones(layout.shape("weights"), bool))[None]
    if "coefficients" not in layout.dims:
        return pt.as_tensor(np.ones((1, 1)))
    n_terms, k = layout.shape("coefficients")
    design, pattern = packing.patterns(data)
    if k == 1:
        coefficients = prior.fixed("coefficients", np.zeros((n_terms, 1)))
    elif "coefficients" in prior:
        columns = prior.choose("coefficients", None, shape=(n_terms, k - 1))
        coefficients = prior.add("coefficients", _LogOdds(_as_tuples(np.eye(k - 1)))(columns))
    else:
        # Differences from the first of k independent clusters have this covariance.
        contrasts = np.linalg.cholesky((1 + np.eye(k - 1)) / 2)
        bases = basis_data("coefficients", standardising_basis(design[pattern], data.weights))
        scaled = pm.Normal.dist(0, _LOG_ODDS_SD, shape=(k - 1, n_terms))
        coefficients = prior.add("coefficients", _LogOdds(_as_tuples(contrasts))(scaled, *bases))
    return pt.special.softmax(pm.Data("covariate_patterns", design) @ coefficients, axis=1)


def _as_tuples(matrix: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _logp(symbols: Any, clusters: Any, flat: Any, *fixed: Any) -> Any:
    sizes, n_symbols, _bounds, _pattern, *panel = fixed
    return PanelLikelihood()(clusters, flat, sizes, n_symbols, symbols, *panel)[0]


def _draw(clusters: Any, flat: Any, *fixed: Any) -> Any:
    sizes, n_symbols, bounds, pattern = fixed[:4]
    uniforms = pm.Uniform.dist(shape=(bounds[-1], 3))
    return PanelSymbols()(uniforms, clusters, flat, sizes, n_symbols, bounds, pattern)
