"""The block Markov chain of Van Werde, Senen-Cerda, Kosmella and Sanders."""

from seqzoo.models.bmc.model import BlockMarkovChain

__all__ = ["BlockMarkovChain"]
