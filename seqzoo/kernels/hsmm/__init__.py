"""The hidden semi-Markov chain, for any emission family."""
