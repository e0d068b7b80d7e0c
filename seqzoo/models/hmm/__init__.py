"""Models of one hidden chain: the toroidal semi-Markov model, and the categorical HMM."""
