"""Turn what happens on one rank into a decision of all, so that none is left waiting."""

import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")
log = logging.getLogger("parfem")


@contextmanager
def agreed(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on the lowest rank that failed. Collective.

    The block itself must make no collective call.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if not anywhere(comm, failure is not None):
        return
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if failure is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give every rank its result or its error. Collective."""
    with agreed(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds on at least one rank. Collective."""
    return bool(condition if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LOR))


def notice(comm: MPI.Comm, message: str) -> None:
    """Tell the user, once, of a choice made on their behalf."""
    if comm.rank == 0:
        log.warning("notice: %s", message)


def warn(comm: MPI.Comm, message: str) -> None:
    """Tell the user, once, of something that may make the answer wrong."""
    if comm.rank == 0:
        log.warning("warning: %s", message)
