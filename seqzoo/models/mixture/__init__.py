"""Mixtures of categorical HMMs, which cluster whole sequences."""
