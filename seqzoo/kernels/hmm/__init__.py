"""The hidden Markov chain, for any emission family."""
