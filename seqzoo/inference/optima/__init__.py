"""A posterior with several optima: where chains start, each basin's mass, and one sample of all."""
