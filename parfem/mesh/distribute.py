"""From cells held anywhere to a partitioned mesh."""

import numpy as np
from mpi4py import MPI

from parfem.mesh.mesh import Mesh
from parfem.mesh.partition import locality_order, partition
from parfem.mesh.piece import Piece
from parfem.parallel.numbering import slab_starts


def spread(comm: MPI.Comm, piece: Piece | None) -> Piece:
    """Deal the cells that rank 0 holds out to all ranks in even slabs. Collective."""
    empty = comm.bcast(piece.take(slice(0)) if piece is not None else None)
    held = piece if piece is not None and comm.rank == 0 else empty
    if comm.size == 1:
        return held
    ranks = np.repeat(np.arange(comm.size), np.diff(slab_starts(len(held), comm.size)))
    return held.send(comm, np.arange(len(held)), ranks)[0]


def distribute(comm: MPI.Comm, piece: Piece) -> Mesh:
    """Partition the cells, each held by one rank, and order them for locality. Collective.

    To keep the cells where and as they are, call `Mesh` itself.
    """
    if comm.size > 1:
        piece = piece.send(comm, np.arange(len(piece)), partition(comm, piece))[0]
    return Mesh(comm, piece.take(locality_order(piece)))
