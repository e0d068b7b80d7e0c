"""Categorical HMMs and their mixtures: parameters, and the sequences of each cluster."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from seqzoo.arrays import Floats, Ints
from seqzoo.data import Sequences
from seqzoo.data.symbols import MISSING
from seqzoo.inference.results import Fit
from seqzoo.models.hmm.categorical import CategoricalHMM
from seqzoo.models.mixture.base import symbol_counts
from seqzoo.models.mixture.model import HMMMixture
from seqzoo.plots import style

_MODELS = (CategoricalHMM, HMMMixture)
_COLUMNS = 4
# Symbols beyond the commonest are drawn as one; heatmaps show this many columns.
_MOST_COLOURS, _MOST_COLUMNS = 15, 30
_MOST_ROWS = 600


def heatmaps(fit: Fit) -> Figure:
    """Draw each HMM's initial and transition probabilities, and its emission probabilities."""
    style.require_model(fit, _MODELS, "heatmaps")
    assert isinstance(fit.model, _MODELS)
    hmms, shown = fit.model.hmms(fit.arrays()), _commonest(fit.data, _MOST_COLUMNS)
    sizes = [len(initial) for initial, _, _ in hmms]
    widths, heights = [max(sizes) + 1, len(shown) + 1], [size + 1.5 for size in sizes]
    panel = 0.24 * sum(widths) + 0.5, 0.3 * np.mean(heights) + 0.7
    figure, axes = style.grid(len(hmms), 2, panel, width_ratios=widths, height_ratios=heights)
    for k, ((initial, transition, emission), (left, right)) in enumerate(
        zip(hmms, axes, strict=True)
    ):
        states, title = list(range(len(initial))), _title(fit, k)
        _heatmap(left, np.vstack([initial, transition]), ["start", *states], states, k)
        left.axhline(0.5, color="white", linewidth=4)
        _heatmap(right, emission[:, shown], states, list(fit.data.alphabet[shown]), k)
        left.set(xlabel="to state", ylabel="from")
        left.set_title(title, fontsize="medium", loc="left")
        right.set(xlabel="symbol", ylabel="state")
    return figure


def distributions(fit: Fit) -> Figure:
    """Draw, for each cluster, the shares of the symbols at each step."""
    style.require_model(fit, _MODELS, "distributions")
    figure, panels, classes = _cluster_panels(fit)
    for ax, (codes, weights) in panels:
        counts = np.array([weights @ (codes == j) for j in range(classes)])
        shares = counts / np.maximum(counts.sum(axis=0), 1e-300)
        edges, tints = np.arange(codes.shape[1] + 1) - 0.5, style.colours(range(classes))
        ax.stackplot(
            edges, np.pad(shares, [(0, 0), (0, 1)]), colors=tints, step="post", linewidth=0
        )
        ax.set_ylim(0, 1)
    figure.supylabel("share of sequences", fontsize="medium")
    return figure


def index_plot(fit: Fit) -> Figure:
    """Draw each cluster's sequences as rows, sorted from their ends, as tall as their weight."""
    style.require_model(fit, _MODELS, "index_plot")
    figure, panels, classes = _cluster_panels(fit)
    palette = np.vstack([style.colours(range(classes)), np.ones(3)])
    for ax, (codes, weights) in panels:
        if weights.sum() > 0:
            order = np.lexsort(codes.T)
            heights = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * weights.sum()
            rows = order[np.searchsorted(np.cumsum(weights[order]), heights)]
            extent = (-0.5, codes.shape[1] - 0.5, weights.sum(), 0)
            ax.imshow(palette[codes[rows]], aspect="auto", interpolation="nearest", extent=extent)
    figure.supylabel("sequences", fontsize="medium")
    return figure


def _cluster_panels(fit: Fit) -> tuple[Figure, list[tuple[Axes, tuple[Ints, Floats]]], int]:
    """Give a panel for each cluster with its sequences and weights, and the number of colours."""
    data = fit.data
    shown = _commonest(data, _MOST_COLOURS)
    names = [*data.alphabet[shown], *["other"] * (len(shown) < len(data.alphabet))]
    recoded = np.append(np.full(len(data.alphabet), len(shown)), MISSING)
    recoded[shown] = np.arange(len(shown))
    matrix, count = (
        recoded[data.to_matrix()],
        len(fit.model.n_states) if isinstance(fit.model, HMMMixture) else 1,
    )
    labels = fit.predict().to_numpy() if count > 1 else np.zeros(len(data))

    n_columns = min(count, _COLUMNS)
    figure, axes = style.grid(-(-count // n_columns), n_columns, (3.0 if count > 1 else 7.0, 2.8))
    times = data.times if data.form == "wide" else range(matrix.shape[1])
    for k, ax in enumerate(axes.flat):
        ax.set_visible(k < count)
        if k < count:
            ax.set_title(_title(fit, k), fontsize="medium")
            ax.set_xlim(-0.5, matrix.shape[1] - 0.5)
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            ax.xaxis.set_major_formatter(
                FuncFormatter(
                    lambda x, _: style.plain(times[int(x)]) if 0 <= x < len(times) else ""
                )
            )
    style.legend(
        figure, [Patch(color=style.colour(j), label=style.plain(n)) for j, n in enumerate(names)]
    )
    members = [(matrix[labels == k], data.weights[labels == k]) for k in range(count)]
    return figure, list(zip(axes.flat, members, strict=False)), len(names)


def _commonest(data: Sequences, most: int) -> Ints:
    return np.sort(np.argsort(-symbol_counts(data), kind="stable")[:most])


def _title(fit: Fit, k: int) -> str:
    if not isinstance(fit.model, HMMMixture):
        return ""
    share = np.average(fit.predict() == k, weights=fit.data.weights)
    return f"cluster {k} ({share:.0%})"


def _heatmap(ax: Axes, values: Floats, rows: list, columns: list, k: int) -> None:
    tints = LinearSegmentedColormap.from_list("", ["#F6F6F6", style.colour(k)])
    ax.imshow(values, cmap=tints, vmin=0, vmax=1, aspect="auto")
    labels = [style.plain(label) for label in columns]
    slanted = {"rotation": 45, "ha": "right"} if max(map(len, labels)) > 4 else {}
    ax.set_xticks(range(len(columns)), labels, **slanted)
    ax.set_yticks(range(len(rows)), map(str, rows))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    for (row, column), value in np.ndenumerate(values):
        if value >= 0.005:
            text = "1" if value >= 0.995 else f"{value:.2f}"[1:]
            ink = "white" if np.mean(tints(value)[:3]) < 0.45 else style.INK
            ax.text(column, row, text, ha="center", va="center", fontsize="small", color=ink)
