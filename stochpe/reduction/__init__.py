"""Work over segments on a Dask cluster: precompute, fold and simulate.

precompute.py    segments to a store, whose tasks are in parts.py
rewrite.py       segments to the segment layout, for fold and simulate
job.py           what lets either resume after it is killed
records.py       the account of what went in, and what was left out
tasks.py         running tasks on a client, which cluster.py provides
routes.py        the pages that a scheduler's web port serves
"""
