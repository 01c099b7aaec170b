"""The validation studies of the method paper, as campaigns of fits on a Dask cluster."""
