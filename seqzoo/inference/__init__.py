"""EM, model selection, the bootstrap and MCMC: one of each, for all models."""
