#!/bin/bash
# A strong or weak scaling sweep over 1, 2, 4, ... tasks, up to the whole allocation.
#   sbatch --nodes=8 --ntasks-per-node=32 slurm/scale.sbatch strong 500000,1000000 --rank 1024
#   sbatch --nodes=8 --ntasks-per-node=32 slurm/scale.sbatch weak 20000 --sketch pivoted
# Further words go to `srinv scale`. SRINV_FIRST_TASKS skips counts too small for the problem.
#SBATCH --job-name=srinv-scale
#SBATCH --time=02:00:00
#SBATCH --exclusive
set -euo pipefail

mode=${1:?strong or weak} sizes=${2:?the sizes, such as 100000,200000}
shift 2
results=${SRINV_RESULTS:-scale-$SLURM_JOB_ID}
mkdir -p "$results"
total=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}
per_node=$(((total + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))

# srun does not inherit --cpus-per-task in every version, and without -K a failed task would
# leave the job hanging.
srun=(srun -K --mpi="${SRINV_SRUN_MPI:-$(srinv doctor --srun-mpi)}"
    --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}")
for size in ${sizes//,/ }; do
    tasks=${SRINV_FIRST_TASKS:-1}
    while :; do
        report=$results/$mode-$size-$tasks
        "${srun[@]}" --ntasks=$tasks --nodes=$(((tasks + per_node - 1) / per_node)) \
            --ntasks-per-node=$((tasks < per_node ? tasks : per_node)) \
            srinv scale --here --mode "$mode" --sizes "$size" --threads "${SLURM_CPUS_PER_TASK:-1}" \
            "$@" --json >"$report.part"
        mv "$report.part" "$report.json"
        [ $tasks -lt "$total" ] || break
        tasks=$((2 * tasks < total ? 2 * tasks : total))
    done
done
srinv scale --collect "$results" -o "$results/runs.csv" --projection "$results/projection.csv"
