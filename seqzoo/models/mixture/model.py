"""``HMMMixture``: a mixture of hidden Markov models, which clusters whole sequences."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import one_of, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.frozen import set_fields
from seqzoo.models.evaluation import Evaluation, Memberships
from seqzoo.models.mixture import alphabets, likelihood
from seqzoo.models.mixture.base import MARGIN, CategoricalModel
from seqzoo.models.mixture.channel_predictive import ChannelPredictor
from seqzoo.models.mixture.component import Component, read_allowed
from seqzoo.models.mixture.em import MixtureSteps
from seqzoo.models.mixture.predictive import MixturePredictor
from seqzoo.models.parameters import Layout, Parameter, Params, ParamsLike
from seqzoo.models.probabilities import Simplex
from seqzoo.models.supports import LogOdds


@dataclass(frozen=True)
class HMMMixture(CategoricalModel):
    """A mixture in which each sequence comes whole from one of several categorical HMMs.

    A sequence belongs to cluster ``k`` with probability ``weights[k]``, or, if the data have
    covariates ``x``, with probability ``softmax([1, x] @ coefficients)[k]``, where the first
    column of ``coefficients`` is zero. It then follows the HMM with ``initial_k``,
    ``transition_k`` and ``emission_k``; or, for ``MultichannelSequences``, with
    ``{channel}_emission_k`` for each channel.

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
        if isinstance(self.allowed, list | tuple):
            by_cluster = self.allowed
        else:
            by_cluster = [self.allowed] * len(sizes)
        if len(by_cluster) != len(sizes):
            raise ValueError(f"allowed has {len(by_cluster)} entries for {len(sizes)} clusters.")
        set_fields(self, n_states=sizes, allowed=tuple(map(read_allowed, by_cluster, sizes)))

    def __repr__(self) -> str:
        zeros = f", allowed={list(self.allowed)}" if any(self.allowed) else ""
        return f"HMMMixture({list(self.n_states)}{zeros})"

    def components(self, channels: tuple[str, ...] = ()) -> list[Component]:
        return [
            Component(suffix=f"_{k}", n_states=n_states, allowed=self.allowed[k], channels=channels)
            for k, n_states in enumerate(self.n_states)
        ]

    def layout(self, data: Sequences) -> Layout:
        hmms = super().layout(data)
        terms = data.covariates.with_terms("intercept")
        n_clusters = len(self.n_states)
        coords: dict[str, Any] = {}
        if data.covariates.terms:
            membership = {"coefficients": Parameter(("term", "cluster"), LogOdds(MARGIN))}
            coords["term"] = terms
        else:
            support = Simplex(MARGIN, allowed=np.ones(n_clusters, bool))
            membership = {"weights": Parameter(("cluster",), support)}
        coords["cluster"] = range(n_clusters)
        return Layout(
            parameters={**membership, **hmms.parameters},
            coords={**coords, **hmms.coords},
            exchangeable={"cluster": "cluster", **hmms.exchangeable},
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
        return super().read_params(params, data)

    def check_estimable(self, data: Sequences) -> None:
        if data.count_cases() < len(self.n_states):
            raise ValueError(
                f"n_states lists {len(self.n_states)} clusters, but there are only "
                f"{data.count_cases()} sequences. A mixture clusters whole sequences."
            )
        data.covariates.check_identifiable(data.covariates.values[data.weights > 0])
        super().check_estimable(data)

    def uniform_params(self, data: Sequences) -> Params:
        n_clusters = len(self.n_states)
        if data.covariates.terms:
            membership = {"coefficients": np.zeros((1 + len(data.covariates.terms), n_clusters))}
        else:
            membership = {"weights": np.ones(n_clusters) / n_clusters}
        return membership | super().uniform_params(data)

    def evaluate(self, params: Params, data: Sequences) -> Evaluation:
        smoothed = likelihood.smooth(self.components(data.channels), params, data)
        states = likelihood.state_memberships(self.components(), smoothed, data)
        clusters = Memberships(
            smoothed.responsibilities,
            data.weights,
            exchangeable_classes=list(zip(self.n_states, self.allowed, strict=True)),
            nested=tuple(states),
            name="cluster {}",
        )
        return Evaluation(smoothed.log_likelihoods, {"cluster": clusters, **states}, data.weights)

    def em_steps(self, data: Sequences) -> MixtureSteps:
        return MixtureSteps(self, data)

    def permute(self, params: Params, orders: Mapping[str, Ints], layout: Layout) -> Params:
        components = self.components(alphabets.channels_in(layout.dims, suffix="_0"))
        moved = dict(params)
        for component, source in zip(components, orders["cluster"], strict=True):
            for name, old in zip(component.names, components[source].names, strict=True):
                moved[name] = params[old]
        permuted = layout.permute(moved, orders)
        if "coefficients" in permuted:
            permuted["coefficients"] = permuted["coefficients"] - permuted["coefficients"][:, :1]
        return permuted

    def predictor(self, estimate: Params, fitted: Sequences, data: Sequences) -> MixturePredictor:
        kind = ChannelPredictor if data.channels else MixturePredictor
        return kind(self, estimate, fitted, data)

    def membership_dim(self, table: pd.DataFrame) -> str:
        return "sequence"

    def membership_table(self, probabilities: Floats, data: Sequences) -> pd.DataFrame:
        return pd.DataFrame(probabilities, data.index).rename_axis(columns="cluster")

    def predict(self, params: Params, data: Sequences, method: str | None) -> pd.Series:
        if one_of("method", method or "marginal", ("marginal", "viterbi")) == "marginal":
            return super().predict(params, data, "marginal")
        return self._hidden_labels(data, *self.likeliest_paths(params, data))

    def _hidden_labels(self, data: Sequences, states: Ints, clusters: Ints) -> pd.Series:
        return pd.Series(clusters, data.index, name="cluster")
