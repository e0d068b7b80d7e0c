"""The time axis of a figure, and state probabilities along it."""

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from seqzoo.arrays import Floats
from seqzoo.plots import style


def positions(index: pd.Index) -> tuple[np.ndarray, str]:
    """Give each row's position on the time axis, and the axis label.

    Positions are the index if it holds rising times or numbers, and else the row numbers.
    """
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    if index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        return np.arange(len(index)), "step"
    if index.name is not None:
        label = style.escape_math(index.name)
    elif index.dtype.kind == "M":
        label = ""
    else:
        label = "step"
    return index.to_numpy(), label


def label_time(ax: Axes, time: np.ndarray, label: str) -> None:
    """Fit the horizontal axis to the data and label it."""
    ax.set_xlabel(label)
    ax.margins(x=0)
    if time[0] != time[-1]:
        ax.set_xlim(time[0], time[-1])
    if time.dtype.kind == "M":
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def stack_probabilities(ax: Axes, time: np.ndarray, probabilities: Floats) -> None:
    """Stack each step's state probabilities."""
    colours = [style.colour(k) for k in range(probabilities.shape[1])]
    ax.stackplot(time, probabilities.T, colors=colours, step="mid", linewidth=0, rasterized=True)
    ax.set(ylim=(0, 1), yticks=[0, 0.5, 1], ylabel="probability")
