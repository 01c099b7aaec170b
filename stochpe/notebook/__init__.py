"""Jupyter widgets over the service, the stores and the fits."""
