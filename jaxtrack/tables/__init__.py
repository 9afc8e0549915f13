"""A table's columns and units, made into tracks."""
