"""The Zarr store, which holds all that any analysis needs of a run.

schema.py       its arrays and attributes
write.py        writing one
read.py         opening one, and checking that several hold different data
mend_spectra.py mending an isotropic spectrum, for a signal that is not plain tensor
selection.py    the baselines, band and notches that an analysis uses, and stores as epochs
"""
