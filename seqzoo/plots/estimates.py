"""EM, bootstrap and posterior estimates side by side, for any model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from seqzoo.arguments import one_of
from seqzoo.inference.analysis.summary import summary
from seqzoo.inference.results import Fit, require_fit
from seqzoo.models.parameters import Layout
from seqzoo.plots import style

_COLUMNS, _MOST_PANELS, _MOST_ROWS = 4, 24, 100
# Colours stand for states, so the methods differ in weight and position.
_BOOTSTRAP = {"linewidth": 4.0, "alpha": 0.4}
_POSTERIOR = {"linewidth": 1.5}


def intervals(
    fit: Fit,
    *,
    bootstrap: xr.DataTree | None = None,
    posterior: xr.DataTree | None = None,
    var_names: str | Sequence[str] | None = None,
    ci_prob: float = 0.95,
) -> Figure:
    """Draw the rows of ``summary``, a panel for each parameter in ``var_names``.

    Regression coefficients get a panel for each term, since their units differ. By default,
    the first 24 panels that have at most 100 rows are drawn.
    """
    require_fit(fit, "plots.intervals")
    table = summary(fit, bootstrap=bootstrap, posterior=posterior, ci_prob=ci_prob)
    layout = fit.model.layout(fit.data)
    chosen = [var_names] if isinstance(var_names, str) else var_names or layout.continuous
    panels = [
        panel
        for name in chosen
        for panel in _panels(layout, one_of("var_names", name, layout.continuous), table)
    ]
    if var_names is None:
        panels = [panel for panel in panels if len(panel[1]) <= _MOST_ROWS][
            :_MOST_PANELS
        ] or panels[:1]
    heights = [
        0.7 + 0.24 * max(len(rows) for _, rows in panels[i : i + _COLUMNS])
        for i in range(0, len(panels), _COLUMNS)
    ]
    figure, axes = style.wrapped(
        len(panels), _COLUMNS, (3.0, np.mean(heights)), height_ratios=heights
    )
    for ax, (title, rows) in zip(axes, panels, strict=True):
        _draw(ax, rows)
        ax.set_title(style.plain(title), fontsize="medium")

    key = {"color": style.INK, "xdata": [], "ydata": []}
    handles = [Line2D(**key, marker="D", markersize=4, linestyle="", label="EM")]
    if bootstrap is not None:
        handles.append(Line2D(**key, **_BOOTSTRAP, label=f"bootstrap, {ci_prob:.0%}"))
    if posterior is not None:
        label = f"posterior mean, {ci_prob:.0%}"
        handles.append(Line2D(**key, **_POSTERIOR, marker="o", mfc="white", ms=4, label=label))
    style.legend(figure, handles)
    return figure


def _panels(layout: Layout, name: str, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Give a title and rows for each panel of a parameter, without the entries that are fixed."""
    dims = layout.dims[name]
    entries = pd.MultiIndex.from_product([layout.coords[dim] for dim in dims], names=dims)
    rows = table.loc[layout.scalar_names(name)].set_axis(entries)
    states = [dim for dim in dims if dim in layout.exchangeable]
    rows["colour"] = list(map(style.colour, entries.get_level_values(states[0]))) if states else "k"
    spread = rows.filter(like="_sd").sum(axis=1) > 0
    if spread.any():
        rows = rows[spread | (rows["em"] != 0)]
    if "term" not in dims or len(dims) == 1:
        return [(name, rows)]
    terms = rows.groupby("term", sort=False)
    return [(f"{name}: {term}", part.droplevel("term")) for term, part in terms]


def _draw(ax: Axes, rows: pd.DataFrame) -> None:
    y, tint = np.arange(len(rows)), list(rows["colour"])
    both = "bootstrap_sd" in rows and "posterior_sd" in rows
    upper, lower = (y - 0.17, y + 0.17) if both else (y, y)
    if "bootstrap_sd" in rows:
        ax.hlines(upper, rows["bootstrap_lower"], rows["bootstrap_upper"], tint, **_BOOTSTRAP)
    if "posterior_sd" in rows:
        ax.hlines(lower, rows["posterior_lower"], rows["posterior_upper"], tint, **_POSTERIOR)
        ax.scatter(rows["posterior_mean"], lower, 14, "white", edgecolors=tint, zorder=3)
    ax.scatter(rows["em"], upper, 12, tint, marker="D", zorder=4)
    labels = [", ".join(map(str, np.atleast_1d(np.array(key, object)))) for key in rows.index]
    ax.set_yticks(y, [style.plain(label) for label in labels])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.grid(axis="x", color=style.FAINT, linewidth=0.4)
    ax.set_axisbelow(True)
