"""How the hidden state of an ``HMM`` moves."""

from seqzoo.models.hmm.dynamics.markov import Markov
from seqzoo.models.hmm.dynamics.semi_markov import SemiMarkov

__all__ = ["Markov", "SemiMarkov"]
