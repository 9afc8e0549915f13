"""Reading hits and writing results, a file for each format."""
