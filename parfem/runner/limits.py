"""Decide, on all ranks together, that a run must stop before its end."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from parfem.parallel.errors import InputError
from parfem.parallel.stopping import Interrupter, Stopped
from parfem.runner.job_end import JobEnd

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
# Schedulers and launchers send these to a rank's compiler too, which inherits the block.
_BLOCKED = {signal.SIGTERM, signal.SIGUSR1}
_received: list[int] = []
# The ranks agree on the largest code. That of a signal is _SIGNALLED plus its number.
_CHECKPOINT_DUE, _STEPS_SPENT, _TIME_SPENT, _SIGNALLED = 1, 2, 3, 100


@contextmanager
def signals_noted() -> Iterator[None]:
    """Note the stopping signals instead of dying of them. A second Ctrl-C interrupts as usual."""

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in _received:
            raise KeyboardInterrupt
        _received.append(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.signal(number, note) for number in _SIGNALS}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _BLOCKED)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    try:
        yield
    except InputError:
        if signal.SIGINT in _received:  # it may have ended the compiler too
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _BLOCKED)  # spends those that are pending
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()


class Limits(Interrupter):
    """What may end a run early. All of it is collective; `began` is on the monotonic clock."""

    def __init__(
        self,
        comm: MPI.Comm,
        began: float,
        walltime: float | None,
        max_steps: int | None,
        minutes: float,
    ) -> None:
        self._comm, self._most_steps = comm, math.inf if max_steps is None else max_steps
        self._deadline = math.inf if walltime is None else began + walltime
        self._job_end = JobEnd() if comm.rank == 0 else None
        self._interval = 60 * minutes
        self._last_step = self._last_checkpoint = time.monotonic()
        self._begun = 0  # steps
        self._may_interrupt = False
        self._code = np.zeros(1, dtype=np.int32)

    def _agree(self, code: int) -> int:
        signals = _received or signal.sigpending() & _BLOCKED
        code = _SIGNALLED + max(signals) if signals else code
        if self._comm.size > 1:
            self._code[0] = code
            self._comm.Allreduce(MPI.IN_PLACE, self._code, op=MPI.MAX)
            code = int(self._code[0])
        if code > _SIGNALLED:
            raise Stopped(signal.Signals(code - _SIGNALLED).name)
        if code > _CHECKPOINT_DUE:
            raise Stopped("the step limit" if code == _STEPS_SPENT else "the time limit")
        return code

    def _lacks_time(self, seconds: float) -> bool:
        if time.monotonic() + seconds > self._deadline:
            return True
        return self._job_end is not None and self._job_end.is_within(seconds)

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Let `check` stop what the block does. Solving may be broken off, but writing never is."""
        self._may_interrupt = True
        try:
            yield
        finally:
            self._may_interrupt = False

    def check(self) -> None:
        """For use inside a step, as mpirun kills its ranks a second after SIGTERM. Collective."""
        if self._may_interrupt:
            self._agree(_TIME_SPENT * (self._begun > 1 and self._lacks_time(0.0)))

    def before_step(self) -> bool:
        """Raise Stopped if the next step must not begin; else say whether a checkpoint is due."""
        now = time.monotonic()
        expected, self._last_step = now - self._last_step, now
        code = 0
        if self._begun >= self._most_steps:
            code = _STEPS_SPENT
        # Lack of time denies no start its first step, so that a job that requeues itself gets on.
        elif self._begun and self._lacks_time(1.5 * expected):
            code = _TIME_SPENT
        elif self._begun and now - self._last_checkpoint >= self._interval:
            code = _CHECKPOINT_DUE
        self._begun += 1
        due = self._agree(code) == _CHECKPOINT_DUE
        if due:
            self._last_checkpoint = now
        return due
