"""Baum-Welch for a mixture of categorical HMMs, on a panel of many sequences."""
