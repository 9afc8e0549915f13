"""Tracks in memory: the container, cleaning, ordering, bunching and unrolling."""
