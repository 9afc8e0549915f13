"""A detector's geometry, its readout and its TOML file."""
