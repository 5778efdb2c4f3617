"""Tell PETSc's numerical failures, which another solver may escape, from all its other errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from parfem.parallel.errors import InputError, ParfemError
from parfem.parallel.failure import failure_of

# The codes of petscerror.h.
_OUT_OF_MEMORY = 55
_NUMERICAL = (71, 72, 81, 82, 91)  # zero pivots, floating point, and failures to converge
_OF_OPTIONS = (56, 62, 63, 65, 73, 75, 83, 86, 92, 95)  # what is unknown, unfit or cannot be opened


class Breakdown(ParfemError):
    """PETSc met a zero pivot, NaN or the like."""

    exit_status = 3


@contextmanager
def petsc_calls() -> Iterator[None]:
    """Raise the true cause of an error of PETSc: what a callback raised, or PETSc's own text."""
    try:
        yield
    except PETSc.Error as error:
        cause = _true_cause(error)
    else:
        return
    raise cause


def breaks_down(comm: MPI.Comm, solve: Callable[[], object]) -> bool:
    """Whether a call of PETSc failed for a numerical reason, on all ranks. Collective."""

    def task() -> None:
        with petsc_calls():
            solve()

    return failure_of(comm, task, Breakdown) is not None


def _true_cause(error: PETSc.Error) -> BaseException:
    # Recent releases of petsc4py wrap what a callback raised.
    if isinstance(error.__cause__, PETSc.Error):
        return _true_cause(error.__cause__)
    if error.__cause__ is not None:
        return error.__cause__
    lines = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line]
    text = " ".join(lines[1:] or lines)[:600]
    cause: Exception
    if error.ierr == _OUT_OF_MEMORY:
        cause = MemoryError(text)
    elif error.ierr in _OF_OPTIONS:
        cause = InputError(
            f"PETSc refused the solver options: {text}\n"
            "Correct them on the command line or in solver.petsc, or leave them out."
        )
    else:
        cause = (Breakdown if error.ierr in _NUMERICAL else ParfemError)(f"PETSc failed: {text}")
    return cause.with_traceback(error.__traceback__)
