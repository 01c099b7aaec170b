#!/usr/bin/env bash
# Runs the scheduler as a batch job, where login nodes allow no long-lived process.
#     sbatch scheduler.sbatch slurm.toml
# Submit it from the environment that has stochpe.
#SBATCH --job-name=stochpe-scheduler
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=7-00:00:00
#SBATCH --signal=B:TERM@120
set -euo pipefail

# Workers are submitted from inside this job, and must not inherit its resources.
for name in "${!SLURM_@}"; do
    [[ $name == SLURM_CONF* ]] || unset "$name"
done
# With exec, the signal before the time limit reaches the cluster, which then cancels its workers.
exec stochpe cluster "$1"
