"""Figures. Each function returns a matplotlib ``Figure``, in which a state keeps its colour."""

from seqzoo.plots.chains import cell_map, cluster_graph, counts, kl_curve, spectrum
from seqzoo.plots.clusters import components, hierarchy, modes, pairs
from seqzoo.plots.densities import densities
from seqzoo.plots.diagnostics import checks, residuals
from seqzoo.plots.dwell import dwell
from seqzoo.plots.effects import occupancy, transitions
from seqzoo.plots.estimates import intervals
from seqzoo.plots.forecasts import forecast
from seqzoo.plots.sampling import energy, optima, ranks
from seqzoo.plots.searches import search_path
from seqzoo.plots.segments import segmentations
from seqzoo.plots.sequences import distributions, heatmaps, index_plot
from seqzoo.plots.series import time_series
from seqzoo.plots.style import colour
from seqzoo.plots.torus import angles, regimes, roses

__all__ = [
    "angles",
    "cell_map",
    "checks",
    "cluster_graph",
    "colour",
    "components",
    "counts",
    "densities",
    "distributions",
    "dwell",
    "energy",
    "forecast",
    "heatmaps",
    "hierarchy",
    "index_plot",
    "intervals",
    "kl_curve",
    "modes",
    "occupancy",
    "optima",
    "pairs",
    "ranks",
    "regimes",
    "residuals",
    "roses",
    "search_path",
    "segmentations",
    "spectrum",
    "time_series",
    "transitions",
]
