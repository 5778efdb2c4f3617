"""Usage: failing.py RANK MODULE:FUNCTION CALL ERROR ARGUMENTS...

Runs parfem, with that call of that function failing on that rank.
"""

import importlib
import itertools
import sys
import time

from parfem.cli.main import main
from parfem.startup.installation import check_installation

rank, target, call, kind, *arguments = sys.argv[1:]
check_installation()

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

from parfem.parallel import failure  # noqa: E402
from parfem.parallel.errors import SolverError  # noqa: E402


def fail():
    print("failing at", time.time(), flush=True)
    if kind == "petsc":
        PETSc.Vec().createSeq(1).setType("the cause")
    if kind == "pivot":
        raise PETSc.Error(71)
    raise {"memory": MemoryError, "solver": SolverError, "other": RuntimeError}[kind]("the cause")


def failing(*given, **named):
    if next(calls) == int(call) and MPI.COMM_WORLD.rank == int(rank):
        fail()
    return original(*given, **named)


failure._PATIENCE_SECONDS = 0.2
module, _, path = target.partition(":")
*owners, name = path.split(".")
owner = importlib.import_module(module)
for part in owners:
    owner = getattr(owner, part)
calls, original = itertools.count(1), getattr(owner, name)
setattr(owner, name, failing)
sys.exit(main(arguments))
