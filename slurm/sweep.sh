#!/bin/bash
# A parameter sweep as a job array, one task for each value, numbered from 0:
#
#     sbatch --array=0-2 --ntasks=4 slurm/sweep.sh CASE define.eps 0.1 0.03 0.01
#
# Task N writes to CASE-STEM-N.out, whose case.toml records its value. Submitting the same line
# again goes on with the runs that ran out of time, and leaves the finished ones alone.
# PARFEM_PYTHON and PARFEM_LAUNCHER are as in job.sh.
#
#SBATCH --job-name=parfem-sweep
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

: "${3:?usage: sbatch --array=0-LAST sweep.sh CASE KEY VALUE...}"
task=${SLURM_ARRAY_TASK_ID:?submit this with --array=0-LAST}
case_file=$1 key=$2 values=("${@:3}")
value=${values[task]:?there is no value for task $task, counting from 0}
python=${PARFEM_PYTHON:-python3}
read -ra launcher <<<"${PARFEM_LAUNCHER:-srun --mpi=pmix}"
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export SLURM_WAIT=60 # once one rank has died, srun ends the others after this many seconds

# A second sweep in this folder must not take up the results of the first.
output=$(basename -- "$case_file" .toml)-$task.out
setting=$key=$value
if [[ -d $output && -f $output.setting && $(<"$output.setting") != "$setting" ]]; then
    echo "$output holds the run for $(<"$output.setting"): move it, or use another folder" >&2
    exit 2
fi
printf '%s\n' "$setting" >"$output.setting"

# The shell acts on a signal only while it waits, so the run goes in the background.
"${launcher[@]}" "$python" -m parfem run "$case_file" \
    --set="$setting" --output="$output" --resume &
run=$!
trap 'signalled=true; kill -USR1 "$run"' USR1 TERM
signalled=true
while $signalled; do
    signalled=false
    wait "$run"
    status=$?
done
exit "$status"
