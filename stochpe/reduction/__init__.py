"""Work over segments on a Dask cluster: precompute, fold and simulate."""
