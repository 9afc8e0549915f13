"""The report on a sample of fitted tracks: one web page that opens offline."""
