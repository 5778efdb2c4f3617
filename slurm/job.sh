#!/bin/bash
# One run in one job:
#
#     sbatch --nodes=2 --ntasks=128 --time=4:00:00 slurm/job.sh CASE [parfem options]
#
# PARFEM_PYTHON names the Python that has parfem (default: python3), and PARFEM_LAUNCHER the
# command that starts the ranks (default: srun --mpi=pmix; for MPICH, srun --mpi=pmi2).
# Two minutes before the time limit the run stops with a checkpoint and status 75.
# Submit it again with --resume to go on.
#
#SBATCH --job-name=parfem
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --no-requeue

: "${1:?usage: sbatch job.sh CASE [parfem options]}"
python=${PARFEM_PYTHON:-python3}
read -ra launcher <<<"${PARFEM_LAUNCHER:-srun --mpi=pmix}"

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export SLURM_WAIT=60 # once one rank has died, srun ends the others after this many seconds

# The shell acts on a signal only while it waits, so the run goes in the background.
"${launcher[@]}" "$python" -m parfem run "$@" &
run=$!
trap 'signalled=true; kill -USR1 "$run"' USR1 TERM
signalled=true
while $signalled; do
    signalled=false
    wait "$run"
    status=$?
done
exit "$status"
