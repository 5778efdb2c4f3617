"""How large a run will be, known before anything of that size is made."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parfem.case.load import Case
from parfem.mesh.reference import DIMENSIONS, is_simplex
from parfem.stepping.methods.schemes import is_explicit

MAX_CELL_UNKNOWNS = 1500

# Both are low, so that a run that would fit is never refused.
_BYTES_PER_CELL_AND_DIMENSION = 40
_VECTORS = 12
_BYTES_PER_ENTRY = 12
_GROUP_LIMITS = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))


@dataclass(frozen=True)
class Size:
    """Estimates for all ranks together. `bytes` and `matrix_entries` are the least."""

    cells: float
    unknowns: float
    cell_unknowns: int
    matrix_entries: float
    bytes: float


def estimate_size(case: Case, cell_type: str, gdim: int, cells: float) -> Size:
    """The size of the case on a mesh of so many cells."""
    dim, simplex = DIMENSIONS[cell_type], is_simplex(cell_type)
    unknowns = entries = places = 0.0
    cell_unknowns = 0
    for field in case.fields.values():
        count = field.shape if isinstance(field.shape, int) else gdim ** (field.shape == "vector")
        nodes = math.comb(field.degree + dim, dim) if simplex else (field.degree + 1) ** dim
        shared = field.degree**dim / (math.factorial(dim) if simplex else 1)
        own = nodes if field.family == "discontinuous" else shared
        unknowns += cells * own * count
        # A node couples at least with those of its cells; other components may be uncoupled.
        entries += cells * own * count * max(nodes, 2 ** (dim + 1) - 1 if field.degree else 1)
        places += cells * count * nodes**2
        cell_unknowns += count * nodes
    if _may_need_no_matrix(case):
        entries = places = 0
    total = cells * dim * _BYTES_PER_CELL_AND_DIMENSION + 4 * places
    total += 8 * _VECTORS * unknowns + _BYTES_PER_ENTRY * entries
    return Size(cells, unknowns, cell_unknowns, entries, total)


def _may_need_no_matrix(case: Case) -> bool:
    fields = case.fields.values()
    coarsens = all(f.family != "discontinuous" for f in fields) and any(
        f.degree > 1 for f in fields
    )
    return coarsens or bool(case.time and is_explicit(case.time.method))


def refuse_oversize(case: Case, size: Size, comm: MPI.Comm) -> None:
    """Refuse a run that cannot fit in memory or be numbered. Collective."""
    if size.cell_unknowns > MAX_CELL_UNKNOWNS:
        raise case.error(
            ("fields",),
            f"{size.cell_unknowns} unknowns in each cell pass the limit of {MAX_CELL_UNKNOWNS}; "
            "lower the degree",
        )
    what = f"about {size.cells:.3g} cells and {size.unknowns:.3g} unknowns"
    smaller = "take fewer cells, a lower refine or a lower degree"
    memory = total_memory(comm)
    if size.bytes > memory:
        raise case.error(
            ("mesh",),
            f"{what} need {size.bytes / 1e9:.3g} GB of memory or more, and the "
            f"{comm.size} rank(s) have {memory / 1e9:.3g} GB; {smaller}, or use more nodes",
        )
    if max(size.unknowns, size.matrix_entries / comm.size) > np.iinfo(PETSc.IntType).max:
        raise case.error(
            ("mesh",),
            f"{what}, with {size.matrix_entries:.3g} matrix entries, are more than this PETSc "
            f"can number; use one configured --with-64-bit-indices, or {smaller}",
        )


def total_memory(comm: MPI.Comm) -> float:
    """The bytes of all the machines that the ranks run on, each counted once. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    first = machine.rank == 0
    machine.Free()
    return comm.allreduce(_machine_memory() if first else 0.0)


def _machine_memory() -> float:
    """The physical memory, or less where a container or batch job limits it."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                for controller, name in _GROUP_LIMITS:
                    with suppress(OSError, ValueError):
                        limits.append(
                            int(Path("/sys/fs/cgroup", controller, folder, name).read_text())
                        )
    return float(min(limits))
