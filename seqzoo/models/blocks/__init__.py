"""The hidden Markov model on variable blocks of Lin and Li, and its modal clusters."""
