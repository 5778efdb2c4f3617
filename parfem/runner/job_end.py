"""When the SLURM job that this process belongs to will end."""

import math
import os
import subprocess
import time
from datetime import datetime

# Of a job's time from the run's start, this much is kept for the checkpoint, within these seconds.
_RESERVE, _LEAST_RESERVE, _MOST_RESERVE = 0.05, 15.0, 300.0
# SLURM looks for overdue jobs twice a minute, and by default kills them half a minute later.
_LONG_PAST_SECONDS = 120.0
_ANSWER_SECONDS = 5.0


class JobEnd:
    """Serial. Outside a job it never comes."""

    def __init__(self) -> None:
        self._job, self._began = os.environ.get("SLURM_JOB_ID", ""), time.time()
        self._end = math.inf
        if self._job.isdecimal():
            at_launch = os.environ.get("SLURM_JOB_END_TIME", "")  # from SLURM 23.02 on
            known = int(at_launch) if at_launch.isdecimal() else 0
            self._end = known or self._ask() or math.inf

    def is_within(self, seconds: float) -> bool:
        """Whether only the time for a checkpoint will be left after a step of that length.

        A suspension or a raised limit moves the end, so SLURM is asked before this says yes.
        """
        if seconds < self._left():
            return False
        end = self._ask() or self._end
        if end < time.time() - _LONG_PAST_SECONDS:
            end = math.inf  # it has not ended this process, so it never will
        if end > self._end:
            seconds = 0.0  # the step that was timed may have held the suspension
        self._end = end
        return seconds >= self._left()

    def _left(self) -> float:
        reserve = min(max(_RESERVE * (self._end - self._began), _LEAST_RESERVE), _MOST_RESERVE)
        return self._end - reserve - time.time()

    def _ask(self) -> float | None:
        """The end by SLURM's account, infinite for a job that is over; None if it gives none."""
        command = ["squeue", "--noheader", "--jobs", self._job, "--states", "RUNNING,SUSPENDED"]
        # The user's defaults for squeue could hide the job.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
        try:
            answer = subprocess.run(
                [*command, "--format", "%A %e"],
                env=environment | {"SLURM_TIME_FORMAT": "standard"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_ANSWER_SECONDS,
            )
        except (OSError, subprocess.SubprocessError):
            return None
        if answer.returncode:
            return math.inf if "Invalid job id" in answer.stderr else None
        # An array's first number also lists the array's other jobs.
        for job, _, end in (line.strip().partition(" ") for line in answer.stdout.splitlines()):
            if job == self._job and end != "NONE":
                try:
                    return datetime.fromisoformat(end).timestamp()
                except ValueError:
                    return None
        return math.inf
