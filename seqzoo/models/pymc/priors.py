"""Default priors, which users replace one by one."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import constant_fold, rvs_in_graph
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import FunctionGraph, node_rewriter
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV

from seqzoo.arguments import listed, one_of
from seqzoo.arrays import Bools, Floats
from seqzoo.models.base import Priors
from seqzoo.models.parameters import Layout
from seqzoo.models.pymc.ops import UNCOMPILED
from seqzoo.models.pymc.simplex import dirichlet_rows
from seqzoo.settings import holding, pytensor_lock


class PriorSet:
    """Adds a model's parameters to the PyMC model in context, under the user's priors if any."""

    def __init__(self, layout: Layout, priors: Priors, *, tunable: Collection[str] = ()) -> None:
        self._layout = layout
        self._given = dict(priors or {})
        for name, prior in self._given.items():
            if name not in layout.dims:
                raise ValueError(
                    f"priors: {name!r} has no prior in this model. Choose from "
                    f"{listed(layout.dims, most=20)}."
                )
            if name in tunable and isinstance(prior, Mapping):
                continue
            if not is_distribution(prior):
                raise ValueError(
                    f"priors: {name!r} must be an unnamed PyMC distribution, such as "
                    f"pm.Normal.dist(0, 1), not {type(prior).__name__}."
                )
            if rvs_in_graph([pm.logp(prior, prior.type(), warn_rvs=False)]):
                raise ValueError(
                    f"priors: {name!r} depends on another random variable. For a hierarchy, write "
                    "your own PyMC model around seqzoo.HiddenMarkov."
                )

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def choose(
        self, name: str, default: TensorVariable | None, shape: tuple[int, ...] | None = None
    ) -> TensorVariable:
        """Give the user's prior or else ``default``, broadcast to the parameter's shape."""
        prior: Any = self._given.get(name, default)
        shape = self._layout.shape(name) if shape is None else shape
        sizes = zip(reversed(prior.type.shape), reversed(shape), strict=False)
        if prior.ndim > len(shape) or any(size not in (None, 1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"priors: {name!r} has shape {prior.type.shape}, which does not broadcast to "
                f"{shape}."
            )
        return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])

    def settings(self, name: str, **defaults: Any) -> dict[str, Any] | None:
        """Give a tunable default's positive settings, or ``None`` if the user replaced it whole."""
        given = self._given.get(name, {})
        if not isinstance(given, Mapping):
            return None
        for key, value in given.items():
            known_key = one_of(f"priors: a key of {name!r}", key, defaults)
            shape = np.shape(defaults[known_key])
            if np.shape(value) not in ((), shape) or not np.all(np.greater(value, 0)):
                raise ValueError(f"priors: {name!r} needs a positive {key} of shape {shape}.")
            defaults[key] = np.broadcast_to(value, shape).astype(float)
        return defaults

    def add(self, name: str, distribution: TensorVariable, **options: Any) -> TensorVariable:
        """Make a parameter a free variable."""
        model = pm.modelcontext(None)
        return model.register_rv(distribution, name, dims=self._layout.dims[name], **options)

    def free(self, name: str, default: TensorVariable | None, **options: Any) -> TensorVariable:
        """Make a parameter a free variable, under the user's prior or else ``default``."""
        return self.add(name, self.choose(name, default), **options)

    def rows(self, name: str, allowed: Bools, **options: Any) -> TensorVariable:
        """Make a parameter whose rows are probabilities, Dirichlet(1) where ``allowed``."""
        if (allowed.sum(axis=-1) == 1).all():
            return self.fixed(name, allowed.astype(float))
        if name in self and allowed.all() and not _is_dirichlet(self._given[name]):
            return self.free(name, None)
        return self.add(name, self.dirichlet(name, allowed), **options)

    def dirichlet(self, name: str, allowed: Bools) -> TensorVariable:
        """Give unnamed rows over the ``allowed`` entries, with the user's concentrations or one."""
        if name not in self:
            return dirichlet_rows(allowed.astype(float))
        prior = self._given[name]
        if not _is_dirichlet(prior):
            raise ValueError(
                f"priors: {name!r} has structural zeros, so it takes only a Dirichlet."
            )
        (given,) = constant_fold(prior.owner.op.dist_params(prior.owner))
        return dirichlet_rows(_place_concentrations(name, given, allowed))

    def fixed(self, name: str, value: Any) -> TensorVariable:
        """Record a parameter that the model's structure leaves no freedom."""
        if name in self:
            raise ValueError(f"priors: {name!r} is fixed in this model; leave it out.")
        return pm.Deterministic(name, pt.as_tensor(value), dims=self._layout.dims[name])


def is_distribution(value: Any) -> bool:
    """Tell whether a value is a random variable that has a density."""
    owner = getattr(value, "owner", None)
    return isinstance(getattr(owner, "op", None), MeasurableOp)


def _is_dirichlet(prior: Any) -> bool:
    return isinstance(prior.owner.op, DirichletRV)


@holding(pytensor_lock)
def draw_prior(variables: list[Any], draws: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Draw without compiling, which would take far longer than the draws."""
    return pm.draw(rewritten(variables, inline), draws, random_seed=rng, mode=UNCOMPILED)


def rewritten(outputs: list[Any], *rewriters: Any) -> list[Any]:
    """Apply some rewrites to a copy of a graph, which keeps its inputs."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    for rewriter in rewriters:
        dfs_rewriter(rewriter).rewrite(graph)
    return graph.outputs


@node_rewriter([OpFromGraph])
def inline(_graph: Any, node: Any) -> Any:
    """Put an inner graph in its node's place, since it would be compiled whatever the mode."""
    return node.op.fgraph.bind(node.inputs)


def _place_concentrations(name: str, concentration: Floats, allowed: Bools) -> Floats:
    """Place concentrations that cover either whole rows or just their allowed entries."""
    counts = allowed.sum(axis=-1)
    compact = (counts == concentration.shape[-1]).all()
    shape = (*allowed.shape[:-1], concentration.shape[-1] if compact else allowed.shape[-1])
    fits = concentration.ndim <= len(shape) and concentration.shape[:-1] in [(), (1,), shape[:-1]]
    if not fits or concentration.shape[-1] != shape[-1] or not (concentration > 0).all():
        raise ValueError(
            f"priors: {name!r} needs positive concentrations that broadcast to {shape}, "
            f"not {concentration}."
        )
    broadcast = np.broadcast_to(concentration, shape)
    placed = np.zeros(allowed.shape)
    placed[allowed] = broadcast.ravel() if compact else broadcast[allowed]
    return placed
