"""End a job in good order, whether an exception reached all ranks or only some."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import TracebackType
from typing import NoReturn, TypeVar

from mpi4py import MPI

from parfem.parallel.exchange import private_comm

E = TypeVar("E", bound=Exception)
_PATIENCE_SECONDS = 3.0
_TIME_TO_BE_HEARD = 0.1  # some launchers drop what they have not passed on before an abort
_waited_in_vain: list[MPI.Request] = []  # after which this rank can only abort


@cache
def failure_comm() -> MPI.Comm:
    """A communicator that nothing but failing ranks use. Collective on the first call."""
    return MPI.COMM_WORLD.Dup()


def _all_arrive(comm: MPI.Comm) -> bool:
    """Wait a few seconds for the other ranks, which may be stuck in some collective call."""
    if _waited_in_vain:
        return False
    arrival = comm.Ibarrier()
    # The lowest of several failing ranks speaks first, and its abort silences the rest.
    deadline = time.monotonic() + _PATIENCE_SECONDS + 0.5 * min(comm.rank, 4)
    while not arrival.Test():
        if time.monotonic() > deadline:
            _waited_in_vain.append(arrival)
            return False
        time.sleep(0.002)
    return True


def failure_of(comm: MPI.Comm, task: Callable[[], object], *kinds: type[E]) -> E | None:
    """Run the task, and give the error of these kinds that ended it on all ranks. Collective.

    The caller may then go on with collective calls. An error that only some ranks met is raised.
    """
    private = private_comm(comm)
    try:
        task()
    except kinds as error:
        failure = error
    else:
        return None
    if not _all_arrive(private):
        raise failure
    return failure


def abort(status: int) -> NoReturn:
    """End the whole job from this rank, once what it has printed is out."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    if MPI.COMM_WORLD.size > 1:
        time.sleep(_TIME_TO_BE_HEARD)
        MPI.COMM_WORLD.Abort(status)  # MPICH's may return
    os._exit(status)


def fail_together(status: int, report: Callable[[], None]) -> int:
    """Report once and return the status if all ranks get here soon; else report and abort."""
    comm = failure_comm()
    if not _all_arrive(comm):
        print(f"on rank {comm.rank}:", end=" ", file=sys.stderr)
        report()
        abort(status)
    if comm.rank == 0:
        report()
        sys.stderr.flush()
    return comm.bcast(status)


def guard_against_hangs() -> None:
    """Make an uncaught exception on any rank end them all. Collective."""
    if MPI.COMM_WORLD.size == 1:
        return
    failure_comm()
    report = sys.excepthook  # Ubuntu and debuggers have their own

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        fail_together(1, lambda: report(kind, error, trace))

    sys.excepthook = hook
