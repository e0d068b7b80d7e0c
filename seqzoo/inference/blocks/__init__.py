"""Inference for the HMM on variable blocks: EM, the block search, and modal clusters."""
