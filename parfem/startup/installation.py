"""The checks at the start of every run."""

import time
from collections.abc import Sequence

from parfem.parallel.errors import InputError
from parfem.startup import stack
from parfem.startup.environment import launcher, set_defaults

# Time enough for a launcher to end all copies once the first has failed.
_PATIENCE_SECONDS = 5


def check_installation(petsc_arguments: Sequence[str] = (), *, solving: bool = True) -> None:
    """Start MPI and PETSc, or raise InputError with the cure. Collective.

    Call it before anything imports numpy, mpi4py or petsc4py. `petsc_arguments` are PETSc's
    options, without the program's name. `solving` asks for the compiler too.
    """
    set_defaults()
    try:
        stack.load_mpi()
    except InputError as error:
        # With no MPI to agree through, the first copy speaks.
        if launcher()[2] > 0:
            if isinstance(error, stack.WrongLauncherError):
                raise SystemExit(0) from None  # a failure would get the first copy killed
            time.sleep(_PATIENCE_SECONDS)  # the fault may be this node's alone
        raise

    from mpi4py import MPI

    from parfem.parallel.agreement import agreed, on_root

    with agreed(MPI.COMM_WORLD):
        stack.load_numpy()
        stack.load_petsc()
    stack.start_petsc(petsc_arguments)
    with agreed(MPI.COMM_WORLD):
        stack.load_basix()
    if solving:
        from parfem.kernels.compiler import compiler

        on_root(MPI.COMM_WORLD, compiler)
