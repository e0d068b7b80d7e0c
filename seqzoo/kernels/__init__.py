"""Numba recursions on plain arrays. Kernels trust their input: the models check it."""
