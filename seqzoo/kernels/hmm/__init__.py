"""The hidden Markov chain: one series with any emissions, or a panel of symbol sequences."""
