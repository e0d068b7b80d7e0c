"""``report``: a result as one HTML file to show a colleague."""

from seqzoo.plots.report.page import report

__all__ = ["report"]
