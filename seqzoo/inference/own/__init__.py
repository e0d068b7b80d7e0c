"""The workflow for a PyMC model that the user wrote around a hidden chain."""
