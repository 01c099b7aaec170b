"""Figures and HTML pages. They draw numbers that were worked out elsewhere."""
