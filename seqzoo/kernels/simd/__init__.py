"""Explicit vectors of doubles for numba, with their buffers and elementary functions."""
