"""The generative models: parameters, likelihood, simulation and PyMC graph.

Only modules under ``graphs`` and those named ``graph`` import PyMC.
"""
