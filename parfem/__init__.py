"""Finite elements for time-dependent PDEs on MPI and PETSc, on plain UFL forms.

The names in `__all__` are the library, and the submodules are its internals. MPI and PETSc start
when the first name is used, which all ranks must therefore do.
"""

import importlib
import sys
import time
from functools import cache
from typing import Any

__version__ = "0.1.0"
_PATIENCE_SECONDS = 20

_HOMES = {
    "parallel.errors": ("ParfemError", "InputError", "SolverError"),
    "mesh.mesh": ("Mesh",),
    "mesh.read": ("read_mesh",),
    "mesh.generating.grid": ("grid_mesh",),
    "mesh.generating.round": ("round_mesh",),
    "mesh.refining.refine": ("refine",),
    "fem.space": ("FunctionSpace", "VectorFunctionSpace", "MixedSpace"),
    "fem.function": ("Function", "interpolate", "region_indicator"),
    "fem.forms.constant": ("Constant", "Time", "TimeFunction"),
    "fem.forms.rate": ("Dt",),
    "fem.forms.rounding": ("floor", "ceil", "mod"),
    "fem.boundary": ("DirichletBC",),
    "fem.slip": ("SlipBC",),
    "fem.forms.delta": ("delta",),
    "fem.forms.coordinates": ("Coordinates",),
    "fem.assemble": ("assemble",),
    "fem.evaluate": ("Probe", "Extremes"),
    "fem.transfer": ("transfer",),
    "nonlinear.steady": ("project",),
    "library.solve": ("solve",),
    "library.balance": ("Balance",),
    "library.evolve": ("evolve",),
    "library.modes": ("modes",),
    "storage.data.read": ("read_field",),
    "adaptivity.estimate": ("estimate",),
    "adaptivity.loop": ("adapt",),
    "adaptivity.moving.follow": ("follow",),
    "storage.series.writer": ("TimeSeries",),
    "runner.job": ("run",),
}
__all__ = [name for names in _HOMES.values() for name in names]


def _meet_all_ranks() -> None:
    """Starting PETSc on some ranks only would hang. Say why, and wait: the others may yet come."""
    mpi = sys.modules.get("mpi4py.MPI")
    if not (mpi and mpi.Is_initialized()):
        return  # no rank can have gone its own way yet
    arrival, deadline = mpi.COMM_WORLD.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(
                f"notice: rank {mpi.COMM_WORLD.rank} waits for the others to start parfem. If only "
                "some use it, put `from parfem import run` at the top of the script",
                file=sys.stderr,
                flush=True,
            )
            arrival.Wait()
        time.sleep(0.001)


@cache
def _start() -> None:
    from parfem.startup.installation import check_installation
    from parfem.startup.petsc_arguments import split_arguments

    _meet_all_ranks()
    check_installation(split_arguments(sys.argv[1:])[1], solving=False)
    from parfem.parallel.failure import guard_against_hangs

    guard_against_hangs()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            _start()
            value = globals()[name] = getattr(importlib.import_module(f"parfem.{home}"), name)
            return value
    raise AttributeError(f"module 'parfem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
