"""Figures. Each function returns a matplotlib ``Figure``, in which a state keeps its colour."""

from seqzoo.plots.dwell import dwell
from seqzoo.plots.estimates import intervals
from seqzoo.plots.torus import angles, regimes, roses

__all__ = ["angles", "dwell", "intervals", "regimes", "roses"]
