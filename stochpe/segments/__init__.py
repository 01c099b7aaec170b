"""Cross-spectral densities from any input, as weighted segments.

inputs.py    finds the files that a user names, and asks each format to open its own
formats/     one module for each format, which gives sources (source.py)
series.py    puts a baseline's segments in order, and refuses any time that counts twice
stream.py    reads them, makes the cuts, and corrects the weights for overlaps
"""
