"""The Zarr store of a run: its schema, and writing, opening, merging and exporting it."""
