"""The papers' methods that are more than a fit: searches, tests and bagging."""
