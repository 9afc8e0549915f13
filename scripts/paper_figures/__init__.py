"""The figures and the table of Frosini and Bernard, NIM A 867 (2017) 182, redrawn."""
