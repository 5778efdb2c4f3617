"""End a job in good order, whether an exception reached all ranks or only some."""

import sys
import time
from collections.abc import Callable
from functools import cache
from types import TracebackType

from mpi4py import MPI

_PATIENCE_SECONDS = 3.0


@cache
def failure_comm() -> MPI.Comm:
    """A communicator that nothing but failing ranks use. Collective on the first call."""
    return MPI.COMM_WORLD.Dup()


def fail_together(status: int, report: Callable[[], None]) -> int:
    """Report once and return the status if all ranks get here soon; else report and abort."""
    comm = failure_comm()
    arrival = comm.Ibarrier()
    # The lowest of several failing ranks speaks first, and its abort silences the rest.
    deadline = time.monotonic() + _PATIENCE_SECONDS + 0.5 * min(comm.rank, 4)
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(f"on rank {comm.rank}:", end=" ", file=sys.stderr)
            report()
            sys.stderr.flush()
            MPI.COMM_WORLD.Abort(status)
        time.sleep(0.005)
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
