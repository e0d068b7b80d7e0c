"""Tests of a block Markov chain: its clusters, its order and its spectrum."""
