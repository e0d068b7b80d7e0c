"""The generative models, a folder for each family.

Each folder has the same few modules: ``model`` (the public class), ``likelihood``, ``em`` (starts,
E-step and M-step), ``predictive`` (checks and forecasts) and ``graph`` (the PyMC model). Only the
last, the block chain's ``gibbs`` and the modules under ``pymc`` import PyMC.
"""
