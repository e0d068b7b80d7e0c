"""The replicates of bagging segmentation, and their votes."""
