"""Block Markov chains: tallies of a sparse count matrix, Gibbs sweeps and walks."""
