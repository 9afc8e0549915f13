"""Reading hits and writing results, a file for each format."""

from jaxtrack.io.parts import Part, plan_parts
from jaxtrack.io.reading import read, read_table, with_file_key
from jaxtrack.io.writing import check_output, write_table, write_tracks

__all__ = [
    "Part",
    "check_output",
    "plan_parts",
    "read",
    "read_table",
    "with_file_key",
    "write_table",
    "write_tracks",
]
