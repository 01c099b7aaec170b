"""Figures for a journal, each with the numbers that it shows."""
