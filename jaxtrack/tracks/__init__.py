"""Tracks in memory: the container, and cleaning."""
