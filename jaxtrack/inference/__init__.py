"""The estimator, in pure JAX. `estimator.py` shows its stages in order."""
