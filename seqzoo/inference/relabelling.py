"""Undo label switching.

States are known by the observations that they explain. Two sets of parameters are aligned by
the assignment that maximises the overlap of their membership probabilities on the same data.
This needs no distance between parameters, and tells apart states that differ only in dynamics.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from seqzoo.arrays import Floats, Ints
from seqzoo.data.angles import wrap
from seqzoo.models.base import Evaluation, Model
from seqzoo.models.layout import Layout, Params


def in_canonical_order(model: Model[Any], params: Params, data: Any) -> Params:
    """Order states and clusters from the most occupied to the least."""
    memberships = model.evaluate(params, data).memberships
    orders = {
        labelling: np.argsort(-weights.sum(axis=0), kind="stable")
        for labelling, weights in memberships.items()
    }
    return model.layout(data).permute(params, orders)


def best_match(reference: Floats, other: Floats) -> Ints:
    """Give the column of ``other`` that goes with each column of ``reference``."""
    return linear_sum_assignment(reference.T @ other, maximize=True)[1].astype(np.int64)


@dataclass(frozen=True)
class Aligned:
    """Parameters under the reference's labels.

    Attributes
    ----------
    params : mapping
    evaluation : Evaluation
        Of the parameters on the reference's data, before they were relabelled.
    disagreement : float
        The share of that data which they assign differently from the reference.
    """

    params: Params
    evaluation: Evaluation
    disagreement: float


@dataclass(frozen=True)
class Reference:
    """An estimate, to whose labels other parameters are aligned."""

    model: Model[Any]
    data: Any
    layout: Layout
    params: Params
    memberships: Mapping[str, Floats]

    @classmethod
    def at(cls, model: Model[Any], params: Params, data: Any) -> Self:
        """Take an estimate as the reference."""
        return cls(
            model, data, model.layout(data), params, model.evaluate(params, data).memberships
        )

    def align(self, params: Params) -> Aligned:
        """Relabel parameters, and unwrap their angles around the estimate."""
        evaluation = self.model.evaluate(params, self.data)
        orders, disagreement = {}, 0.0
        for labelling, reference in self.memberships.items():
            other = evaluation.memberships[labelling]
            orders[labelling] = best_match(reference, other)
            moved = np.abs(reference - other[:, orders[labelling]]).sum() / 2
            disagreement = max(disagreement, float(moved / reference.sum()))
        aligned = self.layout.permute(params, orders)
        for name in self.layout.circular:
            aligned[name] = self.params[name] + wrap(aligned[name] - self.params[name])
        return Aligned(aligned, evaluation, disagreement)
