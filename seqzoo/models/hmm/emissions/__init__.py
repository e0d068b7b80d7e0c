"""Distributions of an observation given its hidden state."""
