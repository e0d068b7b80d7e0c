"""Figures. Each function returns a matplotlib ``Figure``, in which a state keeps its colour."""

from seqzoo.plots.clusters import components, hierarchy, modes, pairs
from seqzoo.plots.dwell import dwell
from seqzoo.plots.estimates import intervals
from seqzoo.plots.searches import search_path
from seqzoo.plots.sequences import distributions, heatmaps, index_plot
from seqzoo.plots.torus import angles, regimes, roses

__all__ = [
    "angles",
    "components",
    "distributions",
    "dwell",
    "heatmaps",
    "hierarchy",
    "index_plot",
    "intervals",
    "modes",
    "pairs",
    "regimes",
    "roses",
    "search_path",
]
