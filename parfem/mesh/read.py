"""Read a mesh file of any supported format."""

import math
import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from parfem.mesh.clean import clean
from parfem.mesh.distribute import distribute, spread
from parfem.mesh.formats import gmsh
from parfem.mesh.mesh import Mesh
from parfem.mesh.topology import find_exterior
from parfem.parallel.agreement import agreed
from parfem.parallel.errors import InputError


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, scale: float = 1.0
) -> Mesh:
    """The mesh in a file, with its named parts and its lengths times `scale`. Collective."""
    if not (math.isfinite(scale) and scale > 0):
        raise InputError(f"scale = {scale} must be a positive number")
    with agreed(comm):
        whole = clean(gmsh.read(Path(path)))[0] if comm.rank == 0 else None
    piece = find_exterior(comm, spread(comm, whole))
    return distribute(comm, replace(piece, nodes=piece.nodes * scale))
