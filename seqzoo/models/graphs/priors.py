"""Default priors, which users replace one by one."""

from collections.abc import Collection
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable

from seqzoo.arguments import listed
from seqzoo.models.base import Priors
from seqzoo.models.layout import Layout


class PriorSet:
    """Adds a model's parameters to the PyMC model in context, under the user's priors if any."""

    def __init__(self, layout: Layout, priors: Priors, replaceable: Collection[str]) -> None:
        self._layout = layout
        self._given = dict(priors or {})
        for name, prior in self._given.items():
            if name not in replaceable:
                raise ValueError(
                    f"priors: {name!r} has no prior in this model. Choose from "
                    f"{listed(replaceable, most=20)}."
                )
            if not isinstance(getattr(getattr(prior, "owner", None), "op", None), MeasurableOp):
                raise ValueError(
                    f"priors: {name!r} must be an unnamed PyMC distribution, such as "
                    f"pm.Normal.dist(0, 1), not {type(prior).__name__}."
                )

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def choose(
        self, name: str, default: TensorVariable, shape: tuple[int, ...] | None = None
    ) -> TensorVariable:
        """Give the user's prior or else ``default``, broadcast to the parameter's shape."""
        prior = self._given.get(name, default)
        shape = self._layout.shape(name) if shape is None else shape
        sizes = zip(reversed(prior.type.shape), reversed(shape), strict=False)
        if prior.ndim > len(shape) or any(own not in (None, 1, size) for own, size in sizes):
            raise ValueError(
                f"priors: {name!r} has shape {prior.type.shape}, which does not broadcast to "
                f"{shape}."
            )
        return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])

    def add(self, name: str, distribution: TensorVariable, **options: Any) -> TensorVariable:
        """Make a parameter a free variable."""
        model = pm.modelcontext(None)
        return model.register_rv(distribution, name, dims=self._layout.dims[name], **options)

    def free(self, name: str, default: TensorVariable, **options: Any) -> TensorVariable:
        """Make a parameter a free variable, under the user's prior or else ``default``."""
        return self.add(name, self.choose(name, default), **options)

    def fixed(self, name: str, value: Any) -> TensorVariable:
        """Record a parameter that the model's structure leaves no freedom."""
        if name in self:
            raise ValueError(f"priors: {name!r} is fixed in a model of this size; leave it out.")
        return pm.Deterministic(name, pt.as_tensor(value), dims=self._layout.dims[name])
