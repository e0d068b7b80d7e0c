"""``modal_clusters``, and ``stability``: whether each cluster would be found again."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import generator, interval_quantiles, non_negative, one_of
from seqzoo.arrays import Floats
from seqzoo.inference.draws import Draws, matching_group, source_of
from seqzoo.inference.results import Fit, require_fit
from seqzoo.inference.tasks import Workers
from seqzoo.models.blocks.clusters import Ascent, ModalClusters
from seqzoo.models.blocks.matching import match_clusters
from seqzoo.models.blocks.model import VariableBlockHMM
from seqzoo.models.parameters import Params


def modal_clusters(
    fit: Fit, *, start: str = "paths", threshold: float = 0.01, min_size: float = 0
) -> ModalClusters:
    """Cluster rows by the mode of the fitted density that they ascend to.

    Parameters
    ----------
    fit : Fit
        Of a ``VariableBlockHMM``. With the defaults below, ``labels`` is ``fit.predict()``.
    start : {"paths", "rows"}
        Ascend once from the means of each distinct Viterbi path, or from every row itself. The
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
        start=one_of("start", start, ("paths", "rows")),
        threshold=non_negative("threshold", threshold),
        min_size=non_negative("min_size", min_size),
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
    levels = interval_quantiles(ci_prob)
    layout = clusters.model.layout(clusters.data)
    group = matching_group(layout, clusters.params, draws)
    parameter_draws = Draws(source_of(draws), layout.draws(group))
    task = functools.partial(_match, clusters)
    workers = Workers(executor, progress)
    shares, n_found, n_kept = parameter_draws.sum(task, generator(0), workers, "Clusters")

    lower, upper = np.quantile(shares, levels, axis=0)
    table = (clusters.sizes / clusters.sizes.sum()).to_frame("share")
    table = table.assign(sd=np.std(shares, axis=0), lower=lower, upper=upper)
    table["support"] = n_found / len(shares)
    rows = pd.Series(n_kept / len(shares), clusters.labels.index, name="stability")
    return Stability(table, rows, pd.DataFrame(shares).rename_axis(index="draw", columns="cluster"))


class _Matched(NamedTuple):
    """One draw's part of the result, in the form that ``Draws.sum`` adds up."""

    shares: list[Floats]
    n_found: np.ndarray
    n_kept: np.ndarray


def _match(original: ModalClusters, params: Params, _rng: object) -> _Matched:
    shares, found, kept = match_clusters(original, params)
    return _Matched([shares], found.astype(np.int32), kept.astype(np.int32))
