"""Bagging segmentation: regimes with no model assumed."""
