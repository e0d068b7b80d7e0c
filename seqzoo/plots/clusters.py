"""Modal clusters: their rows on pairs of variables or principal components, and their modes."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.cluster.hierarchy import dendrogram, leaves_list

from seqzoo.arguments import listed
from seqzoo.arrays import Floats, Ints
from seqzoo.inference.methods.blocks.modal_clusters import as_clusters
from seqzoo.inference.results import Fit
from seqzoo.models.blocks.clusters import ModalClusters
from seqzoo.plots import style

_ROWS_PER_CLUSTER, _MOST_IN_LEGEND, _MOST_MODES, _MOST_COLUMNS = 2000, 24, 40, 50
# The palette repeats after eight clusters, with another marker.
_MARKERS = "o^sD"


def pairs(clusters: Fit | ModalClusters, columns: Sequence[Hashable] | None = None) -> Figure:
    """Draw the clusters on each pair of ``columns``: by default, the four that part the modes most.

    Large clusters are thinned, and small ones drawn on top, so that rare ones show.
    """
    clusters = as_clusters(clusters)
    names = _parting(clusters, 4) if columns is None else list(columns)
    if len(names) < 2 or any(name not in clusters.data.columns for name in names):
        raise ValueError(f"columns must name two or more of {listed(clusters.data.columns)}.")
    rows = _thinned(clusters)
    values = clusters.data.values[rows][:, clusters.data.columns.get_indexer(names)]
    return _scatter_grid(clusters, rows, values, names)


def components(clusters: Fit | ModalClusters) -> Figure:
    """Draw the clusters on the first three principal components of the standardised columns."""
    clusters = as_clusters(clusters)
    data, rows = clusters.data, _thinned(clusters)
    used = data.columns.get_indexer(clusters.modes.columns)
    if len(used) < 2:
        raise ValueError("plots.components needs two or more columns.")
    centre, scale = (moment[used] for moment in data.moments)
    every = slice(None, None, 1 + len(data) // 20_000)
    sample = (data.values[every][:, used] - centre) / scale * np.sqrt(data.weights[every, None])
    _, strengths, directions = np.linalg.svd(sample, full_matrices=False)
    shares = strengths**2 / (strengths**2).sum()
    names = [f"PC {i + 1} ({share:.0%})" for i, share in enumerate(shares[:3])]
    scores = (data.values[rows][:, used] - centre) / scale @ directions[:3].T
    return _scatter_grid(clusters, rows, scores, names)


def modes(clusters: Fit | ModalClusters) -> Figure:
    """Draw the largest clusters' modes as a heatmap, with similar ones side by side."""
    clusters = as_clusters(clusters)
    order = leaves_list(clusters.hierarchy) if clusters.n_clusters > 1 else np.zeros(1, int)
    table = _standardised_modes(clusters).iloc[order[order < _MOST_MODES]]
    table = table.loc[:, table.columns.isin(table.std(ddof=0).nlargest(_MOST_COLUMNS).index)]
    figure, ((ax,),) = style.grid(1, 1, (2.5 + 0.35 * table.shape[1], 1.2 + 0.26 * len(table)))
    reach = np.abs(table.to_numpy()).max()
    image = ax.imshow(table, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    ax.set_xticks(range(table.shape[1]), map(style.plain, table.columns), rotation=45, ha="right")
    ax.set_yticks(range(len(table)), [_name(clusters, k) for k in table.index])
    ax.set_ylabel("cluster")
    ax.spines[:].set_visible(False)
    figure.colorbar(image, label="standard deviations from the mean", shrink=0.8)
    return figure


def hierarchy(clusters: Fit | ModalClusters) -> Figure:
    """Draw how the modes join, by complete linkage."""
    clusters = as_clusters(clusters)
    if clusters.n_clusters < 2:
        raise ValueError("plots.hierarchy needs two or more clusters.")
    figure, ((ax,),) = style.grid(1, 1, (5.5, 0.8 + 0.24 * min(clusters.n_clusters, _MOST_MODES)))
    tree = dendrogram(
        clusters.hierarchy,
        p=_MOST_MODES,
        truncate_mode="lastp",
        ax=ax,
        orientation="right",
        link_color_func=lambda _: style.INK,
        leaf_label_func=lambda k: _name(clusters, k) if k < clusters.n_clusters else "several",
        leaf_font_size=9,
    )
    for height, k in zip(ax.get_yticks(), tree["leaves"], strict=True):
        if k < clusters.n_clusters:
            ax.scatter(0, height, 40, clip_on=False, zorder=3, **_look(k))
    ax.tick_params(axis="y", pad=8)
    ax.spines["left"].set_visible(False)
    ax.set(xlabel="distance between modes, in standard deviations", ylabel="cluster")
    return figure


def _standardised_modes(clusters: ModalClusters) -> pd.DataFrame:
    table = clusters.modes
    centre, scale = (
        m[clusters.data.columns.get_indexer(table.columns)] for m in clusters.data.moments
    )
    return (table - centre) / scale


def _parting(clusters: ModalClusters, n: int) -> list[Hashable]:
    """Choose columns one by one, each to part the modes that the earlier ones leave together."""
    table = _standardised_modes(clusters).head(_MOST_IN_LEGEND)
    first, second = np.triu_indices(len(table), 1)
    gaps = pd.DataFrame((table.to_numpy()[first] - table.to_numpy()[second]) ** 2)
    chosen: list[int] = []
    for _ in range(min(n, table.shape[1])):
        apart = gaps.drop(columns=chosen).add(0.1 + gaps[chosen].sum(axis=1), axis="index")
        chosen.append(np.log(apart).sum().idxmax())
    return list(table.columns[chosen])


def _name(clusters: ModalClusters, k: int) -> str:
    return f"{k} ({100 * clusters.sizes[k] / clusters.sizes.sum():.2g}%)".replace("1e+02", "100")


def _look(k: int) -> dict[str, str]:
    lap, position = divmod(k, len(style.PALETTE))
    return {"color": style.colour(position), "marker": _MARKERS[lap % len(_MARKERS)]}


def _thinned(clusters: ModalClusters) -> Ints:
    labels = clusters.labels.reset_index(drop=True)
    strides = 1 + labels.value_counts() // _ROWS_PER_CLUSTER
    kept = labels.groupby(labels).cumcount() % labels.map(strides) == 0
    return np.flatnonzero(kept & (clusters.data.weights > 0))


def _scatter_grid(
    clusters: ModalClusters, rows: Ints, values: Floats, names: Sequence[Hashable]
) -> Figure:
    plans = list(itertools.combinations(range(len(names)), 2))
    side = 3.4 if len(plans) > 1 else 5.0
    figure, axes = style.wrapped(len(plans), 3, (side, side))
    labels = clusters.labels.to_numpy()[rows]
    for ax, (i, j) in zip(axes, plans, strict=True):
        _scatter(ax, values[:, i], values[:, j], labels)
        ax.set(xlabel=style.plain(names[i]), ylabel=style.plain(names[j]))
    shown = range(min(clusters.n_clusters, _MOST_IN_LEGEND))
    style.legend(
        figure, [Line2D([], [], ls="", label=_name(clusters, k), **_look(k)) for k in shown]
    )
    return figure


def _scatter(ax: Axes, x: Floats, y: Floats, labels: Ints) -> None:
    for k in np.unique(labels[labels < _MOST_IN_LEGEND]):
        own = labels == k
        size, alpha = (12, 0.9) if own.sum() < 200 else (5, 0.5)
        ax.scatter(x[own], y[own], size, alpha=alpha, linewidths=0, rasterized=True, **_look(k))
    if (rest := labels >= _MOST_IN_LEGEND).any():
        ax.scatter(x[rest], y[rest], 5, style.FAINT, linewidths=0, rasterized=True, zorder=0)
