"""Cross-spectral densities from any input, as blocks of weighted segments."""
