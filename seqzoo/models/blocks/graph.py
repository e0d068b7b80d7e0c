"""The HMM on variable blocks as a PyMC model.

=====================  ===================================================================
Parameter              Default prior, with ``m`` and ``s`` a column's mean and sd
=====================  ===================================================================
initial, transition_t  Dirichlet(1) on each row
mean_t                 Normal(m, 5 s): rare clusters lie many standard deviations out
covariance_t           log-normal standard deviations with median s / 2 and a log sd of 1,
                       and LKJ(2) correlations
=====================  ===================================================================

A replacement for ``covariance_t`` is a distribution over matrices, or a mapping that changes some
of ``scale`` (the medians), ``spread`` (the log sd) and ``eta``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from seqzoo.data import Points
from seqzoo.kernels.blocks import simulation, updates
from seqzoo.models.base import Priors
from seqzoo.models.blocks.structure import Structure, transition_name
from seqzoo.models.parameters import Layout
from seqzoo.models.pymc.covariances import LKJPrior
from seqzoo.models.pymc.ops import KernelOp, LikelihoodOp
from seqzoo.models.pymc.precision import double_precision, promote_priors
from seqzoo.models.pymc.priors import PriorSet


class BlocksLikelihood(LikelihoodOp):
    """The log-likelihood with the chain of states summed out."""

    kernel = staticmethod(updates.log_likelihood_and_gradient)
    dtypes = ("float64",) * 3 + ("int64", "bool", "float64", "float64")
    n_parameters = 3


class BlocksRows(KernelOp):
    """Simulated rows and their states, from normal and uniform numbers."""

    kernel = staticmethod(simulation.simulate)
    dtypes = ("float64",) * 5 + ("int64", "bool")

    def output_types(self, inputs: Sequence[Any]) -> list[pt.TensorType]:
        return [pt.dmatrix, pt.lmatrix]

    def infer_shape(self, node: Any, shapes: Sequence[Any]) -> list[Any]:
        return list(shapes[:2])


@double_precision()
def build(layout: Layout, structure: Structure, data: Points, priors: Priors) -> pm.Model:
    """Build the model. The observed columns are in the order of the blocks."""
    tunable = [name for name in layout.dims if name.startswith("covariance")]
    prior = PriorSet(layout, promote_priors(priors), tunable=tunable)
    transitions, means, covariances = [], [], []
    with pm.Model(coords={dim: list(labels) for dim, labels in layout.coords.items()}) as graph:
        graph.add_coord("row", np.arange(len(data)))
        graph.add_coord("column", [str(name) for name in data.columns[structure.columns]])
        for t, block in enumerate(structure.blocks):
            centre, scale = (moment[block] for moment in data.moments)
            name = transition_name(t)
            transitions.append(prior.rows(name, np.ones(layout.shape(name), bool)).ravel())
            # Named data: in predictive sampling PyMC redraws whatever depends on unnamed data.
            normal = pm.Data(f"mean_{t}_prior", np.array([centre, 5 * scale]))
            means.append(prior.free(f"mean_{t}", pm.Normal.dist(normal[0], normal[1])).ravel())
            matrices = _covariances(prior, t, structure, scale)
            if not structure.full:
                matrices = matrices.diagonal(axis1=1, axis2=2)
            covariances.append(matrices.ravel())
        fixed = structure.shape.starts, np.array(structure.full), np.array(data.weights)
        pm.CustomDist(
            "points",
            *map(pt.concatenate, (transitions, means, covariances)),
            *map(pytensor.shared, fixed),
            pytensor.shared(np.zeros(len(structure.columns))),
            dist=_draw,
            logp=_logp,
            signature="(l),(m),(s),(t,f),(),(n),(d)->(n,d)",
            observed=pytensor.shared(np.array(data.values[:, structure.columns], float, order="C")),
            dims=("row", "column"),
        )
    return graph


def _covariances(prior: PriorSet, t: int, structure: Structure, scale: Any) -> TensorVariable:
    name = f"covariance_{t}"
    settings = prior.settings(name, scale=scale / 2, spread=1.0, eta=2.0)
    if settings is None:
        if not structure.full:
            raise ValueError(
                f"priors: {name!r} is diagonal, so it takes only a mapping of settings."
            )
        return prior.free(name, None)
    sizes = structure.n_states[t], len(scale)
    lkj = LKJPrior(*sizes, structure.full, float(settings["eta"]), float(settings["spread"]))
    return prior.add(name, lkj(pm.Data(f"{name}_prior", np.log(settings["scale"]))))


def _logp(points: Any, *inputs: Any) -> Any:
    *parameters, starts, full, weights, _columns = inputs
    return BlocksLikelihood()(*parameters, starts, full, points, weights)[0]


def _draw(*inputs: Any) -> Any:
    *parameters, starts, full, weights, columns, _size = inputs
    normals = pm.Normal.dist(shape=(weights.shape[0], columns.shape[0]))
    uniforms = pm.Uniform.dist(shape=(weights.shape[0], starts.shape[0] - 1))
    return BlocksRows()(normals, uniforms, *parameters, starts, full)[0]
