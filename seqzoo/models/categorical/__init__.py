"""Hidden Markov models of symbol sequences, and their mixtures."""

from seqzoo.models.categorical.hmm import CategoricalHMM
from seqzoo.models.categorical.mixture import HMMMixture

__all__ = ["CategoricalHMM", "HMMMixture"]
