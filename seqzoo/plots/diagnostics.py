"""Whether a model fits: predictive checks and pseudo-residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special, stats

from seqzoo.arguments import Seed, one_of, whole_number
from seqzoo.arrays import Floats, Ints
from seqzoo.inference.analysis.checks import Check
from seqzoo.inference.analysis.residuals import residuals as pseudo_residuals
from seqzoo.inference.results import Fit
from seqzoo.models.predictive import SeriesPredictor
from seqzoo.plots import style

_COLUMNS, _MOST_GROUPS, _MOST_POINTS = 4, 4, 600
_FEWEST_PAIRS = 30
_LOG_AXES = {"length", "lag", "rank"}
_UNITS = {"dwell_times": "share longer", "run_lengths": "share longer"}


def checks(result: Check, *, var_names: str | Sequence[str] | None = None) -> Figure:
    """Draw each statistic of ``seqzoo.check`` against the interval of its replicates.

    A statistic with a curve for each state, symbol or column shows the four that fit worst. Name
    it in ``var_names`` to see them all.
    """
    if not isinstance(result, Check):
        raise ValueError(f"plots.checks takes seqzoo.check(fit), not {type(result).__name__}.")
    names = [var_names] if isinstance(var_names, str) else var_names or list(result.statistics)
    panels = [
        (name, own)
        for name in names
        for own in _split(
            result.statistics[one_of("var_names", name, result.statistics)], var_names is None
        )
    ]
    figure, axes = style.wrapped(len(panels), _COLUMNS, (2.9, 2.2))
    for ax, (name, own) in zip(axes, panels, strict=True):
        group = [(dim, at.item()) for dim, at in own.coords.items() if not at.ndim]
        tint = next((style.tint(dim, at) for dim, at in group), style.NEUTRAL)
        (_curve if own.attrs["curve"] else _scatter)(ax, own, tint)
        title = f"{name.replace('_', ' ')}, p = {result.table['p_value'][name]:.3f}"
        subtitle = "".join(f"\n{dim} {at}" for dim, at in group)
        ax.set_title(style.plain(title + subtitle), fontsize="medium")
        if own.attrs["curve"]:
            ax.set_ylabel(_UNITS.get(name, "correlation" if "lag" in own.dims else "share"))
    key = {"xdata": [], "ydata": [], "marker": "o", "markersize": 3.5, "linestyle": ""}
    handles = [
        Patch(color=style.NEUTRAL, alpha=0.3, label=f"{result.source}, {result.ci_prob:.0%}"),
        Line2D(**key, color=style.INK, label="observed"),
        Line2D(**key, color=style.ALERT, label="outside"),
    ]
    style.legend(figure, handles)
    return figure


def _split(statistic: xr.Dataset, worst_only: bool) -> list[xr.Dataset]:
    *groups, along = map(str, statistic["observed"].dims)
    if not groups or not statistic.attrs["curve"]:
        return [statistic]
    width = (statistic["upper"] - statistic["lower"]).mean(along) + 1e-12
    misfit = (abs(statistic["observed"] - statistic["mean"]).mean(along) / width).to_numpy()
    shown = np.argsort(-misfit, kind="stable")[: _MOST_GROUPS if worst_only else None]
    return [statistic.isel({groups[0]: i}) for i in sorted(shown)]


def _marks(ax: Axes, x: Any, own: xr.Dataset) -> None:
    observed, lower, upper = (
        own[part].to_numpy().ravel() for part in ("observed", "lower", "upper")
    )
    outside = (observed < lower - 1e-12) | (observed > upper + 1e-12)
    ax.scatter(x, observed, 10, np.where(outside, style.ALERT, style.INK), zorder=3)


def _curve(ax: Axes, own: xr.Dataset, tint: str) -> None:
    (dim,) = own["observed"].dims
    x = own[dim].to_numpy()
    ax.fill_between(x, own["lower"], own["upper"], color=tint, alpha=0.3, linewidth=0)
    ax.plot(x, own["mean"], color=tint, linewidth=1)
    _marks(ax, x, own)
    ax.set_xlabel(dim)
    ax.locator_params(axis="x", nbins=4, integer=x.dtype.kind == "i")
    if dim in _LOG_AXES and x[-1] > 20:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")


def _scatter(ax: Axes, own: xr.Dataset, tint: str) -> None:
    x, gaps = own["mean"].to_numpy().ravel(), own - own["mean"]
    lower, upper = (gaps[end].to_numpy().ravel() for end in ("lower", "upper"))
    ax.vlines(x, lower, upper, tint, alpha=0.3, linewidth=4)
    ax.axhline(0, color=tint, linewidth=1)
    _marks(ax, x, gaps)
    worst = own.attrs["worst"]
    entry = gaps["observed"][np.unravel_index(worst, own["observed"].shape)]
    if not lower[worst] - 1e-12 <= entry <= upper[worst] + 1e-12:
        name = " to ".join(str(entry[dim].item()) for dim in own["observed"].dims)
        ax.set_ylim(1.25 * np.array(ax.get_ylim()))
        corner = {"xytext": (0.5, 0.97 if entry > 0 else 0.03), "textcoords": "axes fraction"}
        text = {"color": style.ALERT, "fontsize": "small", "ha": "center", "va": "center"}
        line = {"arrowstyle": "-", "color": style.ALERT, "linewidth": 0.5}
        ax.annotate(style.plain(name), (x[worst], entry.item()), arrowprops=line, **corner, **text)
    ax.set(xlabel="expected", ylabel="observed less expected")
    ax.locator_params(axis="x", nbins=4)
    if x.min() >= 0 and x.max() > 100 * max(x.min(), 1):
        ax.set(xscale="symlog", xlim=(-0.5, 2 * x.max()))


def residuals(fit: Fit, *, data: Any = None, seed: Seed = None, max_lag: int = 30) -> Figure:
    """Draw the pseudo-residuals' normal QQ plot and, for series, their autocorrelation.

    The bands are pointwise 95% intervals. Of a table, the four least normal columns are shown.
    """
    table, lags = pseudo_residuals(fit, data=data, seed=seed), whole_number("max_lag", max_lag)
    distances = table.apply(lambda own: stats.kstest(own.dropna(), "norm").statistic)
    table = table.iloc[:, np.sort(np.argsort(-distances.to_numpy())[:_MOST_GROUPS])]
    predictor = fit.predictor(data)
    places = predictor.step_positions if isinstance(predictor, SeriesPredictor) else None
    figure, axes = style.grid(1 + (places is not None), table.shape[1], (3.4, 2.6))
    for column, (name, values) in zip(axes.T, table.items(), strict=True):
        _quantiles(column[0], values.dropna().sort_values().to_numpy())
        column[0].set_title(style.plain(name), fontsize="medium")
        if places is not None:
            order = np.lexsort(places[::-1])
            _autocorrelation(column[1], values.to_numpy()[order], places[1][order], lags)
    return figure


def _quantiles(ax: Axes, ordered: Floats) -> None:
    n = len(ordered)
    even = special.ndtr(np.linspace(-5, 5, _MOST_POINTS)) * n
    ranks = np.arange(n) if n <= _MOST_POINTS else np.unique(even.astype(np.int64).clip(max=n - 1))
    lower, middle, upper = special.ndtri(
        stats.beta.ppf([[0.025], [0.5], [0.975]], ranks + 1, n - ranks)
    )
    ax.fill_between(middle, lower, upper, color=style.NEUTRAL, alpha=0.3, linewidth=0)
    ax.scatter(middle, ordered[ranks], 4, style.INK)
    ax.set(xlabel="normal quantile", ylabel="pseudo-residual")


def _autocorrelation(ax: Axes, values: Floats, positions: Ints, max_lag: int) -> None:
    # A lag with only a few pairs would set the scale.
    longest = np.sort(positions)[-min(len(positions), _FEWEST_PAIRS)]
    lags = np.arange(1, max(1, min(max_lag, int(longest))) + 1)
    centred = (values - np.nanmean(values)) / np.nanstd(values)
    products = [pd.Series((centred[n:] * centred[:-n])[positions[n:] >= n]) for n in lags]
    band = 1.96 / np.sqrt([max(own.count(), 1) for own in products])
    ax.fill_between(lags, -band, band, color=style.NEUTRAL, alpha=0.3, linewidth=0)
    ax.vlines(lags, 0, [own.mean() for own in products], style.INK)
    ax.axhline(0, color=style.INK, linewidth=0.6)
    ax.set(xlabel="lag", ylabel="autocorrelation")
