"""Inference for block Markov chains: the fit, and the tools that test it."""
