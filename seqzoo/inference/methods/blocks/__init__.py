"""Methods for the HMM on variable blocks: the block search, and modal clusters."""
