"""What comes after the end of the data."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from seqzoo.arguments import listed, shown
from seqzoo.inference.analysis.forecast import Forecast
from seqzoo.plots import style, timeline

_MAX_SYMBOLS = 15
_MAX_LEGEND_ENTRIES = 24


def forecast(result: Forecast, *, series: Hashable | None = None) -> Figure:
    """Draw the state probabilities of one series, by default the first, and its observations'."""
    if not isinstance(result, Forecast):
        raise ValueError(f"plots.forecast takes seqzoo.forecast(...), not {type(result).__name__}.")
    known = result.remaining.index
    if series is not None and series not in known:
        raise ValueError(f"series must be one of {listed(known)}, not {shown(series)}.")
    position = 0 if series is None else list(known).index(series)
    n_steps = len(result.states) // len(known)
    rows = slice(position * n_steps, (position + 1) * n_steps)
    states = result.states.iloc[rows]
    observations = result.observations.iloc[rows]
    angles = [] if result.directions is None else list(observations.columns.unique("angle"))
    has_channels = "channel" in observations.columns.names
    channels = list(observations.columns.unique("channel")) if has_channels else []

    figure, axes = style.grid(1 + max(len(angles), len(channels), 1), 1, (7.0, 2.0), sharex=True)
    top, *below = axes[:, 0]
    ahead = np.arange(1, n_steps + 1)
    edges = np.arange(n_steps + 1) + 0.5
    # The first and last steps are repeated, so that the stack reaches the panel's edges.
    padded = np.pad(states.fillna(0).to_numpy(), [(1, 1), (0, 0)], mode="edge")
    timeline.stack_probabilities(top, np.r_[edges[0], ahead, edges[-1]], padded)
    top.plot(ahead, result.lasting.iloc[rows], color=style.INK)
    if len(known) > 1:
        top.set_title(style.escape_math(f"{known.name} {known[position]}"), fontsize="medium")
    if angles:
        for ax, angle in zip(below, angles, strict=True):
            _draw_angle(ax, edges, observations[angle])
            ax.set_ylabel(style.escape_math(angle))
    elif channels:
        for ax, channel in zip(below, channels, strict=True):
            _draw_symbols(ax, edges, observations[channel])
            ax.set_ylabel(style.escape_math(channel))
    else:
        _draw_symbols(below[0], edges, observations)
    below[-1].set(xlabel="steps ahead", xlim=edges[[0, -1]])
    below[-1].xaxis.get_major_locator().set_params(integer=True)

    names = [_state_label(states.columns, key) for key in states.columns[:_MAX_LEGEND_ENTRIES]]
    handles = [Patch(color=style.colour(k), label=name) for k, name in enumerate(names)]
    style.legend(figure, [*handles, Line2D([], [], color=style.INK, label="spell lasts")])
    return figure


def _state_label(states: pd.Index, key: Any) -> str:
    """Write a state as "state 1", or in a mixture as "cluster 0, state 1"."""
    return ", ".join(f"{noun} {k}" for noun, k in zip(states.names, np.ravel(key), strict=True))


def _draw_symbols(ax: Axes, edges: np.ndarray, probabilities: pd.DataFrame) -> None:
    likeliest = np.argsort(-probabilities.mean().to_numpy())[:_MAX_SYMBOLS]
    kept = probabilities.iloc[:, np.sort(likeliest)]
    mesh = ax.pcolormesh(edges, np.arange(kept.shape[1] + 1) - 0.5, kept.T, cmap="Greys", vmin=0)
    ax.set_yticks(range(kept.shape[1]), map(style.escape_math, kept.columns))
    ax.figure.colorbar(mesh, ax=ax, label="probability")


def _draw_angle(ax: Axes, edges: np.ndarray, probabilities: pd.DataFrame) -> None:
    centres = probabilities.columns.to_numpy()
    half_width = (centres[1] - centres[0]) / 2
    angle_edges = np.append(centres - half_width, centres[-1] + half_width)
    ax.pcolormesh(edges, angle_edges, probabilities.T, cmap="Greys", vmin=0)
