"""Fitting files part by part, in this process or on a cluster, so that a run can be resumed."""
