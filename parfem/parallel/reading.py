"""Files that all ranks read, though a node may lack the mount, the permission or a fresh handle."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from parfem.parallel.agreement import agreed
from parfem.parallel.errors import InputError


def this_rank(comm: MPI.Comm) -> str:
    return f"rank {comm.rank} on {os.uname().nodename}"


def unreadable(path: Path, who: str, cause: str) -> InputError:
    return InputError(
        f"{who} cannot read {path}: {cause}. Nothing was changed. Check that this node mounts "
        "the folder and may read it, or move the folder to a file system that all nodes share"
    )


@contextmanager
def reading(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Name the rank that the system refuses, which says nothing against the file. Serial."""
    try:
        yield
    except OSError as error:
        raise unreadable(path, this_rank(comm), error.strerror or str(error)) from error


def require_shared(comm: MPI.Comm, path: Path) -> None:
    """Raise on all ranks if rank 0 has the file, and some rank cannot open it. Collective."""
    if comm.bcast(os.path.isfile(path)):
        with agreed(comm), reading(comm, path):
            path.open("rb").close()
