#!/bin/bash
# The paper's experiments at their full sizes. From the top of the checkout:
#   sbatch --nodes=2 --ntasks-per-node=32 slurm/paper.sbatch redshifts sdss.csv.gz
#   sbatch --nodes=2 --ntasks-per-node=32 slurm/paper.sbatch gain
# Further words go to the script of that name in scripts/paper.
#SBATCH --job-name=srinv-paper
#SBATCH --time=12:00:00
set -euo pipefail

experiment=${1:?redshifts or gain}
shift
script=${SRINV_CHECKOUT:-$SLURM_SUBMIT_DIR}/scripts/paper/$experiment.py

# srun does not inherit --cpus-per-task in every version, and without -K a failed task would
# leave the job hanging.
srun=(srun -K --mpi="${SRINV_SRUN_MPI:-$(srinv doctor --srun-mpi)}"
    --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}")
"${srun[@]}" python "$script" "$@"
