"""A cloud of hits, made into a line."""
