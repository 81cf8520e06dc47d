#!/bin/bash
# One run. With srinv on the PATH:
#   sbatch --nodes=4 --ntasks-per-node=16 --cpus-per-task=2 slurm/run.sbatch loglik points.csv ...
#SBATCH --job-name=srinv
#SBATCH --time=01:00:00
set -euo pipefail

# srun does not inherit --cpus-per-task in every version, and without -K a failed task would
# leave the job hanging.
srun=(srun -K --mpi="${SRINV_SRUN_MPI:-$(srinv doctor --srun-mpi)}"
    --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}")
"${srun[@]}" srinv "$@"
