"""Which cells meet at a facet, within a rank and across ranks."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.piece import Piece
from parfem.mesh.reference import entity_corners
from parfem.mesh.rows import entity_rows, twin_rows
from parfem.parallel.numbering import rank_starts, slab_route


def facet_rows(piece: Piece) -> NDArray[np.int64]:
    """The sorted global vertices of each facet of each cell."""
    return entity_rows(piece.cell_vertices(), entity_corners(piece.cell_type, piece.tdim - 1))


def local_neighbours(piece: Piece) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The pairs of the piece's cells that share a facet."""
    first, second = twin_rows(facet_rows(piece))
    facets = piece.exterior.shape[1]
    return first // facets, second // facets


def cells_across(comm: MPI.Comm, piece: Piece) -> NDArray[np.int64]:
    """For each facet of each cell a cell beyond it, numbered in rank order, or -1. Collective."""
    rows = facet_rows(piece)
    start = rank_starts(comm, len(piece))[comm.rank]
    cells = start + np.arange(len(rows)) // piece.exterior.shape[1]
    # On a surface or a network three cells may meet at a facet, so a local twin settles nothing.
    across = np.full(len(rows), -1) if piece.gdim > piece.tdim else _match(rows, cells)
    unmatched = np.flatnonzero(across < 0)
    route = slab_route(comm, rows[unmatched, 0])
    across[unmatched] = route.reply(
        _match(route.send(rows[unmatched]), route.send(cells[unmatched]))
    )
    return across.reshape(piece.exterior.shape)


def _match(rows: NDArray, cells: NDArray) -> NDArray[np.int64]:
    first, second = twin_rows(rows)
    across = np.full(len(rows), -1, dtype=np.int64)
    across[first], across[second] = cells[second], cells[first]
    return across


def find_exterior(comm: MPI.Comm, piece: Piece) -> Piece:
    """The piece with `exterior` worked out; only that array's shape is read. Collective."""
    return replace(piece, exterior=cells_across(comm, piece) < 0)
