"""The host functions that run the estimator on tracks in memory, and their results."""
