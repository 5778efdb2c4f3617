"""Decide, on all ranks together, that a run must stop before its end."""

import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

import numpy as np
from mpi4py import MPI

from parfem.parallel.agreement import on_root

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_received: list[int] = []
_CHECKPOINT_DUE, _STEPS_SPENT, _TIME_SPENT = 1000, 1001, 1002
# Of what remains of a SLURM job, this much is kept for the checkpoint, within these seconds.
_RESERVE, _LEAST_RESERVE, _MOST_RESERVE = 0.05, 15.0, 300.0


class Stopped(Exception):
    """Raised on all ranks; the text says what asked for the stop."""


@contextmanager
def signals_noted() -> Iterator[None]:
    """Note the stopping signals instead of dying of them. A second Ctrl-C interrupts as usual."""

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in _received:
            raise KeyboardInterrupt
        _received.append(number)

    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


class Limits:
    """What may end a run early. All of it is collective; `began` is on the monotonic clock."""

    def __init__(
        self,
        comm: MPI.Comm,
        began: float,
        walltime: float | None,
        max_steps: int | None,
        minutes: float,
    ) -> None:
        self._comm, self._steps_left = comm, math.inf if max_steps is None else max_steps
        left = on_root(comm, _job_seconds_left)
        reserve = min(max(_RESERVE * left, _LEAST_RESERVE), _MOST_RESERVE)
        asked = math.inf if walltime is None else began + walltime
        self._deadline = min(asked, time.monotonic() + left - reserve)
        self._interval = 60 * minutes
        self._last_step = self._last_checkpoint = time.monotonic()
        self._code = np.zeros(1, dtype=np.int32)

    def _agree(self, code: int) -> int:
        self._code[0] = 2000 + _received[-1] if _received else code
        self._comm.Allreduce(MPI.IN_PLACE, self._code, op=MPI.MAX)
        code = int(self._code[0])
        if code > 2000:
            raise Stopped(signal.Signals(code - 2000).name)
        if code > _CHECKPOINT_DUE:
            raise Stopped("the step limit" if code == _STEPS_SPENT else "the time limit")
        return code

    def check_signals(self) -> None:
        """For use inside a step: mpirun kills its ranks about a second after SIGTERM."""
        self._agree(0)

    def before_step(self, first: bool) -> bool:
        """Raise Stopped if the next step must not begin; else say whether a checkpoint is due."""
        now = time.monotonic()
        expected, self._last_step = now - self._last_step, now
        code = _CHECKPOINT_DUE * (not first and now - self._last_checkpoint >= self._interval)
        if self._steps_left <= 0:
            code = _STEPS_SPENT
        # Every start takes a step, or a job that requeues itself would never end.
        elif not first and now + 1.5 * expected > self._deadline:
            code = _TIME_SPENT
        self._steps_left -= 1
        due = self._agree(code) == _CHECKPOINT_DUE
        if due:
            self._last_checkpoint = now
        return due


def _job_seconds_left() -> float:
    """From SLURM 23.02 on the environment has the job's end; before that squeue must be asked."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdecimal():
        return math.inf
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if end.isdecimal() and int(end):
        return int(end) - time.time()
    with suppress(OSError, ValueError, IndexError, subprocess.SubprocessError):
        answer = subprocess.run(
            ["squeue", "--noheader", "--jobs", job, "--format", "%A %e"],
            env={**os.environ, "SLURM_TIME_FORMAT": "standard"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=10,
            check=True,
        )
        # An array's first number also lists the array's other jobs.
        ends = [line.split()[1] for line in answer.stdout.splitlines() if line.split()[0] == job]
        return datetime.fromisoformat(ends[0]).timestamp() - time.time()
    return math.inf
