"""Block Markov chains: their counts, their cluster graph, and the evidence for them."""

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from scipy import sparse

from seqzoo.arguments import listed, non_negative
from seqzoo.inference.methods.bmc.checks import chain_of
from seqzoo.inference.methods.bmc.kl_difference import KLDifference
from seqzoo.inference.methods.bmc.spectrum import Spectrum
from seqzoo.inference.results import Fit
from seqzoo.plots import style

_PIXELS, _MOST_LABELS, _MOST_IN_LEGEND = 400, 70, 24
_NODE_RADIUS = 0.13


def counts(fit: Fit) -> Figure:
    """Draw the count matrix sorted by cluster. A large one is averaged in tiles."""
    model, data, labels = (
        chain_of(fit, "plots.counts"),
        fit.data.transitions,
        fit.predict().to_numpy(),
    )
    n, order = len(labels), np.lexsort((-data.arrivals, labels))
    pixels = np.argsort(order) * min(n, _PIXELS) // n
    pooling = sparse.csr_array((1 / np.bincount(pixels)[pixels], (pixels, np.arange(n))))
    image = (pooling @ data.matrix @ pooling.T).toarray()
    figure, ((ax,),) = style.grid(1, 1, (7.6, 6.3))
    norm = PowerNorm(0.5, 0, np.quantile(image[image > 0], 0.99))
    drawn = ax.imshow(
        image, cmap="Greys", norm=norm, extent=(0, n, n, 0), aspect="auto", interpolation="nearest"
    )
    edges = np.concatenate([[0], np.cumsum(np.bincount(labels))])
    for k in range(model.n_clusters):
        strip = {
            "color": style.colour(k),
            "linewidth": 6,
            "clip_on": False,
            "solid_capstyle": "butt",
        }
        ax.plot(edges[k : k + 2], [-0.012 * n] * 2, **strip)
        ax.plot([1.012 * n] * 2, edges[k : k + 2], **strip)
    if model.n_clusters <= _MOST_IN_LEGEND:
        ax.hlines(edges[1:-1], 0, n, style.colour(5), linewidth=0.6)
        ax.vlines(edges[1:-1], 0, n, style.colour(5), linewidth=0.6)
        style.legend(figure, style.swatches(model.n_clusters, "cluster"))
    if n <= _MOST_LABELS:
        names = [style.plain(name) for name in data.alphabet[order]]
        ax.set_xticks(np.arange(n) + 0.5, names, rotation=90, fontsize=6)
        ax.set_yticks(np.arange(n) + 0.5, names, fontsize=6)
    ax.set(xlabel="to symbol", ylabel="from symbol", xlim=(0, n), ylim=(n, 0))
    figure.colorbar(drawn, label="transitions per pair", shrink=0.7, extend="max")
    return figure


def cluster_graph(fit: Fit, *, threshold: float = 0.05) -> Figure:
    """Draw the moves between clusters whose probability is above ``threshold``.

    The chance of staying is written beside each cluster.
    """
    k = chain_of(fit, "plots.cluster_graph", most_order=1).n_clusters
    chances, sizes = np.broadcast_to(fit.arrays()["transition"], (k, k)), np.bincount(fit.predict())
    turn = np.pi / 2 - 2 * np.pi * np.arange(k) / k
    places, radius = np.column_stack([np.cos(turn), np.sin(turn)]), min(_NODE_RADIUS, 1.6 / k)
    figure, ((ax,),) = style.grid(1, 1, (6.4, 6.0))
    nodes = [
        ax.add_patch(Circle(place, radius, color=style.colour(i), zorder=3))
        for i, place in enumerate(places)
    ]
    for i, j in np.argwhere(
        (chances > non_negative("threshold", threshold)) & ~np.eye(k, dtype=bool)
    ):
        look = {
            "color": style.colour(i),
            "linewidth": 0.3 + 7 * chances[i, j],
            "mutation_scale": 14,
        }
        ends = {"patchA": nodes[i], "patchB": nodes[j], "shrinkB": 3}
        ax.add_patch(
            FancyArrowPatch(
                places[i],
                places[j],
                arrowstyle="-|>",
                connectionstyle="arc3,rad=0.15",
                **look,
                **ends,
            )
        )
        if k <= 6:
            gap = places[j] - places[i]
            spot = places[i] + 0.35 * gap + 0.068 * np.array([gap[1], -gap[0]])
            box = {"facecolor": "white", "linewidth": 0, "pad": 1}
            ax.text(
                *spot,
                f"{chances[i, j]:.2f}",
                ha="center",
                va="center",
                size="small",
                bbox=box,
                zorder=4,
            )
    for i, place in enumerate(places):
        ax.text(*place, str(i), ha="center", va="center", color="white", weight="bold", zorder=4)
        if k <= _MOST_IN_LEGEND:
            note = f"{sizes[i]} symbol{'s' * int(sizes[i] > 1)}\nstays {chances[i, i]:.2f}"
            ax.text(*place * (1.22 + radius), note, ha="center", va="center", size="small")
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.55, 1.55), aspect="equal")
    ax.set_axis_off()
    return figure


def spectrum(result: Spectrum) -> Figure:
    """Draw the singular values that should be noise, against their limiting law."""
    if not isinstance(result, Spectrum):
        raise ValueError("plots.spectrum takes the result of seqzoo.bmc.spectrum(fit).")
    noise = result.values[result.n_clusters :]
    figure, ((ax,),) = style.grid(1, 1, (6.0, 3.2))
    bins = int(np.clip(np.sqrt(2 * len(noise)), 8, 60))
    heights = ax.hist(noise, bins, density=True, color=style.colour(4), label="observed")[0]
    ax.plot(result.law["density"], color=style.INK, label="block Markov chain")
    ax.set(xlabel=f"scaled singular value of the {result.matrix}", ylabel="density", xlim=(0, None))
    ax.set_ylim(0, 1.15 * max(heights.max(), result.law["density"].quantile(0.98)))
    ax.legend(frameon=False, title=f"Kolmogorov distance {result.distance:.3f}")
    return figure


def kl_curve(result: KLDifference) -> Figure:
    """Draw the KL-rate difference as held-out steps accumulate, with its two intervals."""
    if not isinstance(result, KLDifference):
        raise ValueError("plots.kl_curve takes the result of seqzoo.bmc.kl_difference.")
    curve, tint = result.curve, style.colour(0)
    figure, ((ax,),) = style.grid(1, 1, (6.0, 3.2))
    ax.axhline(0, color=style.INK, linewidth=0.8)
    ax.plot(curve["estimate"], color=tint, label="estimate")
    ax.fill_between(
        curve.index,
        curve["lower"],
        curve["upper"],
        color=tint,
        alpha=0.3,
        lw=0,
        label="batch means",
    )
    if np.isfinite(result.bound).all():
        low, high = ax.get_ylim()
        ax.plot(curve[["bound_lower", "bound_upper"]], ":", color=tint)[0].set_label("bound")
        margin = 0.25 * (result.bound[1] - result.bound[0])
        ax.set_ylim(min(low, result.bound[0] - margin), max(high, result.bound[1] + margin))
    ax.set(xlabel="held-out steps", ylabel="nats per step in favour of the first")
    ax.margins(x=0)
    style.legend(figure, ax.get_legend_handles_labels()[0])
    return figure


def cell_map(fit: Fit, cells: pd.DataFrame) -> Figure:
    """Draw the grid cells that ``seqzoo.bmc.grid_cells`` gave, in the colours of their clusters."""
    k, labels = chain_of(fit, "plots.cell_map").n_clusters, fit.predict()
    if len(absent := labels.index.difference(cells.index)):
        raise ValueError(f"cells has no row for {listed(absent)}.")
    west, east, south, north = (
        cells.loc[labels.index, ["west", "east", "south", "north"]].to_numpy().T
    )
    corners = np.transpose([[west, south], [east, south], [east, north], [west, north]], (2, 0, 1))
    stretch = 1 / np.cos(np.radians(south.mean()))
    shape = np.clip(stretch * (north.max() - south.min()) / (east.max() - west.min()), 0.4, 1.5)
    figure, ((ax,),) = style.grid(1, 1, (6.0, 6.0 * shape))
    ax.add_collection(PolyCollection(list(corners), facecolors=style.colours(labels), linewidths=0))
    ax.autoscale()
    ax.set_aspect(stretch, adjustable="datalim")
    ax.set(xlabel="longitude", ylabel="latitude")
    if k <= _MOST_IN_LEGEND:
        style.legend(figure, style.swatches(k, "cluster"))
    return figure
