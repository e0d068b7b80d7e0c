"""A mixture of hidden Markov models, which clusters whole sequences."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from seqzoo.arguments import one_of, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.models.evaluation import Evaluation, Memberships
from seqzoo.models.mixture.base import SymbolModel
from seqzoo.models.mixture.component import Component, read_allowed
from seqzoo.models.mixture.predictive import MixturePredictor
from seqzoo.models.parameters import (
    UNIT_INTERVAL,
    Layout,
    Params,
    ParamsLike,
    probability_rows,
    require,
)


@dataclass(frozen=True)
class HMMMixture(SymbolModel):
    """A mixture in which each sequence comes whole from one of several categorical HMMs.

    A sequence belongs to cluster ``k`` with probability ``weights[k]``, or, if the data have
    covariates ``x``, with probability ``softmax([1, x] @ coefficients)[k]``, where the first
    column of ``coefficients`` is zero. It then follows the HMM with ``initial_k``,
    ``transition_k`` and ``emission_k``.

    Parameters
    ----------
    n_states : sequence of int
        The number of states of each cluster. Clusters keep this order; those that are alike are
        numbered from the largest to the smallest.
    allowed : optional
        Structural zeros as in ``CategoricalHMM``: one for all clusters, or a list of one each.

    Examples
    --------
    >>> HMMMixture([2, 3])
    HMMMixture([2, 3])
    """

    n_states: Sequence[int]
    _: KW_ONLY
    allowed: Any = None

    def __post_init__(self) -> None:
        if np.ndim(self.n_states) != 1 or not len(self.n_states):
            raise ValueError(
                f"n_states must list a count for each cluster, as in [2, 2, 3], "
                f"not {self.n_states!r}."
            )
        sizes = tuple(whole_number("n_states", size) for size in self.n_states)
        each = (
            self.allowed if isinstance(self.allowed, list | tuple) else [self.allowed] * len(sizes)
        )
        if len(each) != len(sizes):
            raise ValueError(f"allowed has {len(each)} entries for {len(sizes)} clusters.")
        vars(self).update(n_states=sizes, allowed=tuple(map(read_allowed, each, sizes)))

    def __repr__(self) -> str:
        zeros = f", allowed={list(self.allowed)}" if any(self.allowed) else ""
        return f"HMMMixture({list(self.n_states)}{zeros})"

    def components(self) -> list[Component]:
        return [Component(f"_{k}", h, self.allowed[k]) for k, h in enumerate(self.n_states)]

    def cluster_prior(self, params: Params, design: Floats) -> Floats:
        if "weights" in params:
            return params["weights"][None]
        return special.softmax(design @ params["coefficients"], axis=1)

    def layout(self, data: Sequences) -> Layout:
        hmms, terms = super().layout(data), data.covariates.with_terms("intercept")
        dims = (
            {"coefficients": ("term", "cluster")} if len(terms) > 1 else {"weights": ("cluster",)}
        )
        coords = {"term": terms} if len(terms) > 1 else {}
        return Layout(
            {**dims, **hmms.dims},
            {**coords, "cluster": range(len(self.n_states)), **hmms.coords},
            {"cluster": "cluster", **hmms.exchangeable},
            limits={"weights": UNIT_INTERVAL, **hmms.limits},
        )

    def read_params(self, params: ParamsLike, data: Sequences) -> Params:
        if "coefficients" in params and "weights" not in params and not data.covariates.terms:
            raise ValueError(
                "Parameters have coefficients, but the data have no covariates. "
                "Pass covariates=, or give weights instead."
            )
        if "weights" in params and "coefficients" not in params and data.covariates.terms:
            logs = np.log(np.asarray(params["weights"], float).clip(1e-300))
            slopes = np.zeros((len(data.covariates.terms), logs.size))
            params = {**params, "coefficients": np.vstack([logs - logs.flat[0], slopes])}
        values = super().read_params(params, data)
        if "weights" in values:
            values["weights"] = probability_rows("weights", values["weights"])
        else:
            first = values["coefficients"][:, :1]
            require("coefficients", first, first == 0, "zero in its first column")
        return values

    def check_estimable(self, data: Sequences) -> None:
        if data.count_cases() < len(self.n_states):
            raise ValueError(
                f"n_states lists {len(self.n_states)} clusters, but there are only "
                f"{data.count_cases()} sequences. A mixture clusters whole sequences."
            )
        data.covariates.check_identifiable(data.covariates.values[data.weights > 0])
        super().check_estimable(data)

    def even_params(self, data: Sequences) -> Params:
        k, n_terms = len(self.n_states), len(data.covariates.terms)
        own = (
            {"coefficients": np.zeros((1 + n_terms, k))} if n_terms else {"weights": np.ones(k) / k}
        )
        return own | super().even_params(data)

    def evaluate(self, params: Params, data: Sequences) -> Evaluation:
        evaluation, shares = self._evaluate(params, data)
        kinds = list(zip(self.n_states, self.allowed, strict=True))
        inner = tuple(evaluation.memberships)
        clusters = Memberships(shares, data.weights, kinds=kinds, inner=inner, name="cluster {}")
        return replace(evaluation, memberships={"cluster": clusters, **evaluation.memberships})

    def permute(self, params: Params, orders: Mapping[str, Ints], layout: Layout) -> Params:
        moved, components = dict(params), self.components()
        for component, source in zip(components, orders["cluster"], strict=True):
            for name, old in zip(component.names, components[source].names, strict=True):
                moved[name] = params[old]
        permuted = layout.permute(moved, orders)
        if "coefficients" in permuted:
            permuted["coefficients"] = permuted["coefficients"] - permuted["coefficients"][:, :1]
        return permuted

    def predictor(self, estimate: Params, fitted: Sequences, data: Sequences) -> MixturePredictor:
        return MixturePredictor(self, estimate, fitted, data)

    def membership_table(self, probabilities: Floats, data: Sequences) -> pd.DataFrame:
        return pd.DataFrame(probabilities, data.index).rename_axis(columns="cluster")

    def predict(self, params: Params, data: Sequences, method: str | None) -> pd.Series:
        if one_of("method", method or "marginal", ("marginal", "viterbi")) == "viterbi":
            return pd.Series(self.likeliest_paths(params, data)[1], data.index, name="cluster")
        return super().predict(params, data, "marginal")

    def count_parameters(self, data: Sequences) -> int:
        membership = (1 + len(data.covariates.terms)) * (len(self.n_states) - 1)
        return membership + super().count_parameters(data)

    def _truth(self, data: Sequences, states: Ints, clusters: Ints) -> pd.Series:
        return pd.Series(clusters, data.index, name="cluster")
