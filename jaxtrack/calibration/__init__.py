"""Hit errors and alignment, measured from a sample of tracks."""
