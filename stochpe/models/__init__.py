"""What is searched for: spectra, skies, priors and the model file."""
