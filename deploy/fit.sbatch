#!/usr/bin/env bash
# Runs one sampler job. It needs no Dask cluster, and takes the arguments of stochpe fit.
#     sbatch fit.sbatch STORE --model model.toml --out DIR --seed 1
# Submit it from the environment that has stochpe. If it is requeued, it resumes.
#SBATCH --job-name=stochpe-fit
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

export OMP_NUM_THREADS=1
exec stochpe fit --processes "${SLURM_CPUS_PER_TASK:-1}" "$@"
