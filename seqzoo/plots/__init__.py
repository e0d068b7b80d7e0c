"""Figures. Each function returns a matplotlib ``Figure``, in which a state keeps its colour."""

from seqzoo.plots.dwell import dwell
from seqzoo.plots.estimates import intervals
from seqzoo.plots.searches import search_path
from seqzoo.plots.sequences import distributions, heatmaps, index_plot
from seqzoo.plots.torus import angles, regimes, roses

__all__ = [
    "angles",
    "distributions",
    "dwell",
    "heatmaps",
    "index_plot",
    "intervals",
    "regimes",
    "roses",
    "search_path",
]
