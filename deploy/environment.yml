# One environment for the scheduler, the workers and the hub, which must share a stochpe version.
#     conda env create --prefix /shared/stochpe/env --file deploy/environment.yml
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - configurable-http-proxy  # the Node.js one; PyPI's serves Dask's dashboard blank
  - pip:
      - ..[hub]
