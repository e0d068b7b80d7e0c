"""The columns of a time series, and the axes on which their values are drawn."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axis import Axis

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Floats
from seqzoo.inference.results import Fit, require_fit
from seqzoo.models.hmm.base import HiddenChainModel
from seqzoo.models.hmm.channel import Channel
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.likelihood import Design
from seqzoo.plots import style

MAX_COLUMNS = 12
_MAX_TICKS = 15


class Column(NamedTuple):
    """A column of the data, which is at ``position`` among those of its channel."""

    name: Hashable
    channel: Channel
    position: int

    @property
    def domain(self) -> Domain:
        """Give the kind of its values."""
        return self.channel.emission.domain

    @property
    def values(self) -> Floats:
        """Give its values, with the series end to end."""
        return self.channel.cells[:, self.position]

    @property
    def categories(self) -> list[Any]:
        """Give the labels for which its values are codes; none, if they are numbers."""
        if self.domain is Domain.BINARY:
            return self.channel.categories or [0, 1]
        return self.channel.categories


def require_design(fit: Fit, function_name: str) -> Design:
    """Give a fit's chain and channels, or refuse a model that has none."""
    require_fit(fit, f"plots.{function_name}")
    if not isinstance(fit.model, HiddenChainModel):
        raise ValueError(
            f"plots.{function_name} draws a fit of HMM or ToroidalHSMM, not of "
            f"{type(fit.model).__name__}."
        )
    return fit.model.design(fit.data)


def all_columns(design: Design) -> list[Column]:
    """Give the columns in the data's order."""
    by_place = {
        place: Column(channel.labels[position], channel, position)
        for channel in design.channels
        for position, place in enumerate(channel.columns)
    }
    return [by_place[place] for place in sorted(by_place)]


def chosen_columns(design: Design, names: Any) -> list[Column]:
    """Give the columns that a user named, or by default the first twelve."""
    by_name = {column.name: column for column in all_columns(design)}
    if names is None:
        return list(by_name.values())[:MAX_COLUMNS]
    return [by_name[name] for name in read_names("channels", names, list(by_name))]


def read_names(argument: str, given: Any, known: Sequence[Any]) -> list[Any]:
    """Read one name, or a list of them."""
    is_one = not np.iterable(given) or isinstance(given, str)
    if isinstance(given, tuple) and given in known:
        is_one = True
    names = [given] if is_one else list(given)
    if not names or any(name not in known for name in names):
        raise ValueError(
            f"{argument} must be one or more of {listed(known, most=20)}, not {shown(given)}."
        )
    return names


def set_angle_axis(axis: Axis, *, in_degrees: bool) -> None:
    """Give an axis one full turn."""
    if in_degrees:
        ticks = np.linspace(0, 360, 5)
        labels = ["0°", "90°", "180°", "270°", "360°"]
    else:
        ticks = np.linspace(-np.pi, np.pi, 5)
        labels = ["-π", "-π/2", "0", "π/2", "π"]
    axis.set_ticks(ticks, labels)
    axis.axes.set(**{f"{axis.axis_name}lim": ticks[[0, -1]]})


def set_category_axis(axis: Axis, categories: Sequence[Any]) -> None:
    """Put categories at 0, 1, ..., and name as many as can be read."""
    ticks = range(0, len(categories), -(-len(categories) // _MAX_TICKS))
    labels = [style.escape_math(categories[i]) for i in ticks]
    if axis.axis_name == "x" and len(labels) * max(map(len, labels)) > 36:
        axis.set_ticks(ticks, labels, rotation=40, ha="right", rotation_mode="anchor")
    else:
        axis.set_ticks(ticks, labels)
    axis.axes.set(**{f"{axis.axis_name}lim": (-0.6, len(categories) - 0.4)})


def is_in_degrees(data: Any) -> bool:
    """Tell whether a data set's angles were given in degrees."""
    return getattr(data, "unit", None) == "degrees"
