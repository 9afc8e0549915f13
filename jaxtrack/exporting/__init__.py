"""A detector's fit as a C library, for frameworks that do not start Python."""
