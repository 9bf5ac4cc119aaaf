# For `--sdm conda`. The rules call skyloom by the path of the Python that runs Snakemake,
# so this environment has only to supply the MPI launcher.
channels:
  - conda-forge
dependencies:
  - mpich>=4.3
