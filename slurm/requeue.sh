#!/bin/bash
# A run that outlives its time limit:
#
#     sbatch --nodes=2 --ntasks=128 --time=4:00:00 slurm/requeue.sh CASE [parfem options]
#
# PARFEM_PYTHON and PARFEM_LAUNCHER are as in job.sh. `parfem slurm CASE` prints this script
# with your values filled in.
#
#SBATCH --job-name=parfem
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

: "${1:?usage: sbatch requeue.sh CASE [parfem options]}"
python=${PARFEM_PYTHON:-python3}
read -ra launcher <<<"${PARFEM_LAUNCHER:-srun --mpi=pmix}"

# Ahead of the time limit SLURM sends USR1. The run then stops with a checkpoint and status 75,
# and the job goes back into the queue, until the run is finished or fails. A start that keeps no
# new step ends with 76 instead: the next one would get no further.
most_restarts=100
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export SLURM_WAIT=60 # once one rank has died, srun ends the others after this many seconds
restarts=${SLURM_RESTART_COUNT:-0}
echo "job $SLURM_JOB_ID, start $((restarts + 1)), on $SLURM_JOB_NODELIST"

# The shell acts on a signal only while it waits, so the run goes in the background.
"${launcher[@]}" "$python" -m parfem run "$@" --resume --need-progress &
run=$!
cancelled=false
trap 'signalled=true; kill -USR1 "$run"' USR1
trap 'signalled=true; cancelled=true; kill -USR1 "$run"' TERM
signalled=true
while $signalled; do
    signalled=false
    wait "$run"
    status=$?
done

if ((status == 76)); then
    $cancelled || echo "job $SLURM_JOB_ID kept no new step, so it is not requeued:" \
        "submit it again with a longer --time or more ranks" >&2
    status=75
elif ((status == 75)) && ! $cancelled; then
    if ((restarts < most_restarts)); then
        echo "job $SLURM_JOB_ID stopped with a checkpoint, and is requeued"
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "job $SLURM_JOB_ID has restarted $restarts times: submit it again to go on" >&2
    fi
fi
exit "$status"
