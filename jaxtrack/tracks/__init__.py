"""Tracks in memory: the container, cleaning, ordering, unrolling and the simulator."""
