"""The HMM on variable blocks, a tile of rows at a time."""
