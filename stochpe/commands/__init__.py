"""Whole analyses: run the inference, then write its results, figures and report."""
