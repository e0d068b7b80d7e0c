"""What comes after the end of the data."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from seqzoo.arguments import listed, shown
from seqzoo.inference.analysis.forecast import Forecast
from seqzoo.plots import style, timeline

_MOST_SYMBOLS = 15


def forecast(result: Forecast, *, series: Hashable | None = None) -> Figure:
    """Draw the state probabilities of one series, by default the first, and its observations'."""
    if not isinstance(result, Forecast):
        raise ValueError(f"plots.forecast takes seqzoo.forecast(...), not {type(result).__name__}.")
    known = result.remaining.index
    if series is not None and series not in known:
        raise ValueError(f"series must be one of {listed(known)}, not {shown(series)}.")
    n_steps, position = (
        len(result.states) // len(known),
        0 if series is None else list(known).index(series),
    )
    rows, ahead = slice(position * n_steps, (position + 1) * n_steps), np.arange(1, n_steps + 1)
    states, observations = result.states.iloc[rows], result.observations.iloc[rows]
    angles = [] if result.directions is None else list(observations.columns.unique("angle"))

    figure, axes = style.grid(1 + max(len(angles), 1), 1, (7.0, 2.0), sharex=True)
    top, *below = axes[:, 0]
    edges = np.arange(n_steps + 1) + 0.5
    timeline.stack(top, np.r_[0.5, ahead, edges[-1]], states.to_numpy()[np.r_[0, ahead - 1, -1]])
    top.plot(ahead, result.lasting.iloc[rows], color=style.INK)
    if len(known) > 1:
        top.set_title(style.plain(f"{known.name} {known[position]}"), fontsize="medium")
    if not angles:
        _symbols(below[0], edges, observations)
    for ax, angle in zip(below, angles, strict=False):
        own = observations[angle]
        ax.pcolormesh(edges, _edges(own.columns.to_numpy()), own.T, cmap="Greys", vmin=0)
        ax.set_ylabel(style.plain(angle))
    below[-1].set(xlabel="steps ahead", xlim=edges[[0, -1]])
    below[-1].xaxis.get_major_locator().set_params(integer=True)

    names = [
        ", ".join(
            f"{noun} {k}" for noun, k in zip(states.columns.names, np.ravel(key), strict=True)
        )
        for key in states.columns[:24]
    ]
    handles = [Patch(color=style.colour(k), label=name) for k, name in enumerate(names)]
    style.legend(figure, [*handles, Line2D([], [], color=style.INK, label="spell lasts")])
    return figure


def _symbols(ax: Axes, edges: np.ndarray, chances: pd.DataFrame) -> None:
    kept = chances.iloc[:, np.sort(np.argsort(-chances.mean().to_numpy())[:_MOST_SYMBOLS])]
    mesh = ax.pcolormesh(edges, np.arange(kept.shape[1] + 1) - 0.5, kept.T, cmap="Greys", vmin=0)
    ax.set_yticks(range(kept.shape[1]), map(style.plain, kept.columns))
    ax.figure.colorbar(mesh, ax=ax, label="probability")


def _edges(middles: np.ndarray) -> np.ndarray:
    half = (middles[1] - middles[0]) / 2
    return np.append(middles - half, middles[-1] + half)
