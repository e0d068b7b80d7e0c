"""Whether a model fits, which model predicts better, and whether the methods agree."""
