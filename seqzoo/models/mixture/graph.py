"""A categorical HMM, or a mixture of them, as a PyMC model.

==========================================  ==================================================
Parameter                                   Default prior
==========================================  ==================================================
initial, transition, emission and weights   Dirichlet(1) on each row's allowed entries
coefficients                                the same for every order of the clusters: the log
                                            odds of any two are Normal(0, 2.5) at the mean
                                            covariates and per standard deviation of each
==========================================  ==================================================

Each channel's emission has the same default. A replacement for ``coefficients`` covers the
columns after the first, in the covariates' units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from seqzoo.arrays import Bools, Ints
from seqzoo.data import Sequences
from seqzoo.kernels.panel import baum_welch, decoding
from seqzoo.models.base import Priors
from seqzoo.models.mixture import packing
from seqzoo.models.mixture.component import Component
from seqzoo.models.parameters import Layout
from seqzoo.models.pymc.embedding import ChangeOfBasis, Embedding, basis_data
from seqzoo.models.pymc.ops import KernelOp, LikelihoodOp
from seqzoo.models.pymc.precision import double_precision, promote_priors
from seqzoo.models.pymc.priors import PriorSet
from seqzoo.models.regression import standardising_basis

_LOG_ODDS_SD = 2.5


class PanelLikelihood(LikelihoodOp):
    """The log-likelihood with paths and memberships summed out."""

    kernel = staticmethod(baum_welch.log_likelihood_and_gradient)
    dtypes = ("float64",) * 2 + ("int64",) * 7 + ("float64",)
    n_parameters = 2


class ChannelLikelihood(LikelihoodOp):
    """The same for several channels."""

    kernel = staticmethod(baum_welch.channel_log_likelihood_and_gradient)
    dtypes = ("float64",) * 2 + ("int64",) * 6 + ("float64",) + ("int64",) * 2
    n_parameters = 2


class PanelSymbols(KernelOp):
    """Simulated symbols (cells, channels), from uniform numbers."""

    kernel = staticmethod(decoding.simulate_symbols)
    dtypes = ("float64",) * 3 + ("int64",) * 5

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.lmatrix]

    def infer_shape(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return [(shapes[0][0], shapes[0][1] - 2)]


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


@double_precision()
def build(
    layout: Layout,
    components: Sequence[Component],
    masks: Mapping[str, Bools],
    data: Sequences,
    priors: Priors,
) -> pm.Model:
    """Build the model. Data enter as shared variables, so the compiled graph suits any data."""
    prior = PriorSet(layout, promote_priors(priors))
    sizes = np.array([component.n_states for component in components])
    with pm.Model(coords=layout.plain_coords) as graph:
        graph.add_coord("cell", np.arange(len(data.codes)))
        clusters = _cluster_prior(prior, layout, data)
        matrices = {name: prior.rows(name, mask) for name, mask in masks.items()}
        flat = pt.concatenate([part for each in components for part in _flat(each, matrices)])
        if data.channels:
            graph.add_coord("channel", data.channels)
            _observe_channels(clusters, flat, sizes, data)
        else:
            _observe_symbols(clusters, flat, sizes, data)
    return graph


def _flat(component: Component, matrices: Mapping[str, TensorVariable]) -> list[TensorVariable]:
    """Give an HMM's parameters in the order that the kernels read them."""
    initial, transition, *emissions = (matrices[name] for name in component.names)
    return [initial.ravel(), transition.ravel(), pt.concatenate(emissions, axis=1).ravel()]


def _observe_symbols(clusters: Any, flat: Any, sizes: Ints, data: Sequences) -> None:
    panel, cells = packing.build_panel(data)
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
    pm.CustomDist(
        "symbols",
        clusters,
        flat,
        *map(pytensor.shared, fixed),
        dist=_draw,
        logp=_logp,
        signature="(p,k),(f),(k),(),(b),(n),(c),(u),(u),(g),(g)->(t)",
        dtype="int64",
        observed=pytensor.shared(data.codes.copy()),
        dims="cell",
    )


def _observe_channels(clusters: Any, flat: Any, sizes: Ints, data: Sequences) -> None:
    """Observe codes (cells, channels). The density reads each combination from one of its cells."""
    panel, cells = packing.build_panel(data)
    _, first_cells, codes = np.unique(panel.codes, return_index=True, return_inverse=True)
    fixed = [
        sizes,
        np.int64(sum(packing.alphabet_sizes(data))),
        data.bounds,
        packing.patterns(data).inverse,
        np.append(0, panel.splits),
        cells[first_cells],
        codes,
        panel.bounds,
        panel.case_bounds,
        panel.pattern,
        panel.weight,
    ]
    pm.CustomDist(
        "symbols",
        clusters,
        flat,
        *map(pytensor.shared, fixed),
        dist=_draw_channels,
        logp=_logp_channels,
        signature="(p,k),(f),(k),(),(b),(n),(m),(l),(c),(u),(u),(g),(g)->(t,m)",
        dtype="int64",
        observed=pytensor.shared(data.channel_codes),
        dims=("cell", "channel"),
    )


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
    splits = packing.NO_SPLITS
    return PanelSymbols()(uniforms, clusters, flat, sizes, n_symbols, bounds, pattern, splits)[:, 0]


def _logp_channels(symbols: Any, clusters: Any, flat: Any, *fixed: Any) -> Any:
    sizes, n_symbols, _bounds, _pattern, first_columns, examples, *panel = fixed
    codes = symbols[examples]
    columns = pt.where(codes < 0, n_symbols, codes + first_columns)
    all_missing = pt.full_like(columns[:1], n_symbols)
    combinations = pt.concatenate([columns, all_missing])
    splits = first_columns[1:]
    return ChannelLikelihood()(clusters, flat, sizes, n_symbols, *panel, combinations, splits)[0]


def _draw_channels(clusters: Any, flat: Any, *fixed: Any) -> Any:
    sizes, n_symbols, bounds, pattern, first_columns = fixed[:5]
    uniforms = pm.Uniform.dist(shape=(bounds[-1], first_columns.shape[0] + 2))
    splits = first_columns[1:]
    return PanelSymbols()(uniforms, clusters, flat, sizes, n_symbols, bounds, pattern, splits)
