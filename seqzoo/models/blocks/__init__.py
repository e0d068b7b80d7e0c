"""The hidden Markov model on variable blocks of Lin and Li, and its modal clusters."""

from seqzoo.models.blocks.model import VariableBlockHMM

__all__ = ["VariableBlockHMM"]
