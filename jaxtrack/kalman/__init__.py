"""The filter, its smoother and its likelihood: arrays in, arrays out, no physics."""
