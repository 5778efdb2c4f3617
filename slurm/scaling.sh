#!/bin/bash
# A strong scaling study: the same case on 1, 2, 4, ... ranks, up to all that the job has.
#
#     sbatch --nodes=4 --ntasks=256 --exclusive slurm/scaling.sh CASE [parfem options]
#
# It writes the whole-process times, speed-ups and efficiencies to scaling-JOB/scaling.csv.
# PARFEM_FEWEST_RANKS (default 1) is where to start, for a case too large for one rank.
# PARFEM_PYTHON and PARFEM_LAUNCHER are as in job.sh.
#
#SBATCH --job-name=parfem-scaling
#SBATCH --time=01:00:00
#SBATCH --no-requeue

set -euo pipefail
: "${1:?usage: sbatch --ntasks=N scaling.sh CASE [parfem options]}"
most=${SLURM_NTASKS:?submit this with --ntasks}
fewest=${PARFEM_FEWEST_RANKS:-1}
python=${PARFEM_PYTHON:-python3}
read -ra launcher <<<"${PARFEM_LAUNCHER:-srun --mpi=pmix}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export SLURM_WAIT=60 # once one rank has died, srun ends the others after this many seconds
export LC_NUMERIC=C
folder=scaling-$SLURM_JOB_ID
mkdir -p "$folder"

# solve RANKS NAME ARGS...
solve() {
    local ranks=$1 name=$2 placement=()
    shift 2
    # Fill as few nodes as the ranks need. mpirun does so unasked.
    if [[ ${launcher[0]} == *srun ]]; then
        placement=(--nodes=$(((ranks * SLURM_JOB_NUM_NODES + most - 1) / most)))
    fi
    "${launcher[@]}" "${placement[@]}" -n "$ranks" "$python" -m parfem run "$@" \
        --output="$folder/$name.out" --quiet
}

# One step first, so that no timed run has to compile its kernels.
solve "$most" warm-up "$@" --max-steps 1 || (($? == 75))

echo "ranks,seconds,speed-up,efficiency" | tee "$folder/scaling.csv"
first=
for ((ranks = fewest; ranks < 2 * most; ranks *= 2)); do
    ((ranks <= most)) || ranks=$most
    start=$(date +%s%3N)
    solve "$ranks" "$ranks" "$@"
    took=$(($(date +%s%3N) - start))
    first=${first:-$took}
    awk -v n="$ranks" -v n0="$fewest" -v t="$took" -v t0="$first" \
        'BEGIN { printf "%d,%.2f,%.2f,%.2f\n", n, t / 1000, t0 / t, t0 * n0 / (t * n) }' |
        tee -a "$folder/scaling.csv"
done
