"""``modal_clusters``, and ``stability``: whether each cluster would be found again."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from seqzoo.arguments import non_negative, one_of, probability
from seqzoo.arrays import Floats
from seqzoo.inference.results import Fit, require_fit
from seqzoo.inference.tabulating import draws_group
from seqzoo.inference.tasks import Failure, Workers, describe_failures, stop_if_abandoned
from seqzoo.models.blocks import VariableBlockHMM
from seqzoo.models.blocks.clusters import Ascent, ModalClusters
from seqzoo.models.layout import Params

_N_TASKS = 16


def modal_clusters(
    fit: Fit, *, start: str = "paths", threshold: float = 0.01, min_size: float = 0
) -> ModalClusters:
    """Cluster rows by the mode of the fitted density that they climb to.

    Parameters
    ----------
    fit : Fit
        Of a ``VariableBlockHMM``. With the defaults below, ``labels`` is ``fit.predict()``.
    start : {"paths", "rows"}
        Climb once from the means of each distinct Viterbi path, or from every row itself. The
        paper advises the second when nearly every row has a path of its own.
    threshold : float
        Modes merge if no coordinate differs by more than this many of its column's standard
        deviations.
    min_size : float
        Each row of a smaller cluster moves to the larger one whose mode is nearest to it.
    """
    require_fit(fit, "modal_clusters")
    if not isinstance(fit.model, VariableBlockHMM):
        raise ValueError(f"modal_clusters takes a fit of VariableBlockHMM, not of {fit.model}.")
    ascent = Ascent(
        one_of("start", start, ("paths", "rows")),
        non_negative("threshold", threshold),
        non_negative("min_size", min_size),
    )
    return ModalClusters.find(fit.model, fit.arrays(), fit.data, ascent)


def as_clusters(value: Fit | ModalClusters) -> ModalClusters:
    """Take modal clusters, or a fit for its default ones."""
    return value if isinstance(value, ModalClusters) else modal_clusters(value)


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How sure the modal clusters are.

    Attributes
    ----------
    clusters : DataFrame
        Each cluster's ``share`` of the rows, with its ``sd``, ``lower`` and ``upper``; and its
        ``support``, the share of draws in which it is a cluster of its own.
    rows : Series
        For each row, the share of draws that put it in the same cluster.
    shares : DataFrame
        Each cluster's share in each draw.
    """

    clusters: pd.DataFrame
    rows: pd.Series
    shares: pd.DataFrame

    def __repr__(self) -> str:
        table = self.clusters.to_string(float_format="{:.2%}".format)
        return f"Stability over {len(self.shares):,} draws\n{table}"


def stability(
    clusters: Fit | ModalClusters,
    draws: xr.DataTree,
    *,
    ci_prob: float = 0.95,
    progress: bool = True,
    executor: Any = None,
) -> Stability:
    """Cluster the data again under each bootstrap replicate or posterior draw.

    A draw's clusters are paired with the original ones by their rows. A cluster's share under a
    draw is the chance that a new row falls in its partner, estimated by weighting the data to
    that draw's density. It counts as found if the two share over half of their joint rows.

    Parameters
    ----------
    clusters : ModalClusters or Fit
    draws : DataTree
        The result of ``bootstrap`` or ``sample``. Each draw costs two passes over the data; thin
        them with ``draws.isel(draw=slice(None, None, 10))``.
    ci_prob : float
    progress, executor
        As in ``fit``.
    """
    clusters = as_clusters(clusters)
    tails = (1 + np.array([-1, 1]) * probability("ci_prob", ci_prob)) / 2
    layout = clusters.model.layout(clusters.data)
    each = layout.draws(draws_group(layout, draws))
    batches = [each[i::_N_TASKS] for i in range(min(_N_TASKS, len(each)))]
    outcomes = Workers(executor, progress).map(
        functools.partial(_compare, clusters), batches, "Clusters"
    )
    results = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
    if failures := describe_failures(outcomes, "batches of draws"):
        raise RuntimeError(failures)

    shares = np.empty((len(each), clusters.n_clusters))
    for i, result in enumerate(results):
        shares[i::_N_TASKS] = result[0]
    lower, upper = np.quantile(shares, tails, axis=0)
    table = (clusters.sizes / clusters.sizes.sum()).to_frame("share")
    table = table.assign(sd=shares.std(axis=0), lower=lower, upper=upper)
    table["support"] = sum(result[1] for result in results) / len(each)
    rows = pd.Series(sum(result[2] for result in results) / len(each), clusters.labels.index)
    by_draw = pd.DataFrame(shares).rename_axis(index="draw", columns="cluster")
    return Stability(table, rows.rename("stability"), by_draw)


def _compare(original: ModalClusters, draws: list[Params]) -> tuple[Floats, Floats, np.ndarray]:
    """Give the shares by draw, how often each cluster was found, and each row kept its cluster."""
    model, data, count = original.model, original.data, original.n_clusters
    labels, structure = original.labels.to_numpy(), model.structure(data)
    fitted = structure.scores(structure.factorise(original.params), data.values)
    shares, found, kept = (
        np.zeros((len(draws), count)),
        np.zeros(count),
        np.zeros(len(data), np.int32),
    )
    for i, params in enumerate(draws):
        stop_if_abandoned()
        other = ModalClusters.find(model, params, data, original.ascent)
        others = other.labels.to_numpy()
        cells = np.bincount(
            labels * other.n_clusters + others, data.weights, count * other.n_clusters
        )
        overlap = cells.reshape(count, -1)
        union = overlap.sum(axis=1, keepdims=True) + overlap.sum(axis=0) - overlap
        jaccard = overlap / np.maximum(union, 1e-300)
        mine, theirs = linear_sum_assignment(jaccard, maximize=True)
        found[mine] += jaccard[mine, theirs] > 0.5
        partner = np.full(other.n_clusters, count)
        partner[theirs] = np.where(jaccard[mine, theirs] > 0, mine, count)
        kept += partner[others] == labels

        # Capped as in truncated importance sampling, so that no outlying row decides a share.
        log_ratio = structure.scores(structure.factorise(params), data.values) - fitted
        weights = data.weights * np.exp(
            np.minimum(log_ratio - np.median(log_ratio), np.log(len(data)) / 2)
        )
        shares[i] = np.bincount(partner[others], weights, count + 1)[:count] / weights.sum()
    return shares, found, kept
