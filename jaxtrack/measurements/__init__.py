"""A line of hits, made into a state space: bunches, cells, unrolling, strips and their errors."""
