"""The time axis of a figure, and state probabilities along it."""

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from seqzoo.arrays import Floats
from seqzoo.plots import style


def positions(index: pd.Index) -> tuple[np.ndarray, str]:
    """Place rows by their index if it holds rising times or numbers, and else count them."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    if index.dtype.kind in "iufM" and index.is_monotonic_increasing:
        default = "" if index.dtype.kind == "M" else "step"
        return index.to_numpy(), default if index.name is None else style.plain(index.name)
    return np.arange(len(index)), "step"


def label_time(ax: Axes, time: np.ndarray, label: str) -> None:
    """Fit the horizontal axis to the data and label it."""
    ax.set_xlabel(label)
    ax.margins(x=0)
    if time[0] != time[-1]:
        ax.set_xlim(time[0], time[-1])
    if time.dtype.kind == "M":
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def stack(ax: Axes, time: np.ndarray, probabilities: Floats) -> None:
    """Stack each step's state probabilities."""
    tints = [style.colour(k) for k in range(probabilities.shape[1])]
    ax.stackplot(time, probabilities.T, colors=tints, step="mid", linewidth=0, rasterized=True)
    ax.set(ylim=(0, 1), yticks=[0, 0.5, 1], ylabel="probability")
