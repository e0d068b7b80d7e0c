"""The toroidal hidden semi-Markov model of Lagona and Mingione."""

from seqzoo.models.toroidal.model import ToroidalHSMM

__all__ = ["ToroidalHSMM"]
