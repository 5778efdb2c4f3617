"""Give each rank copies of the cells around its own."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.piece import Piece, join
from parfem.mesh.rows import matches
from parfem.mesh.topology import local_neighbours
from parfem.parallel.exchange import Route
from parfem.parallel.numbering import Halo, rank_starts, slab_route

Pairs = tuple[NDArray[np.int64], NDArray[np.int64]]


def add_ghosts(comm: MPI.Comm, owned: Piece) -> tuple[Piece, Halo, int]:
    """Append the ghosts; also return the cells' halo and where the outer ghosts begin. Collective.

    The inner ghosts share a vertex with an owned cell, so a rank can assemble its rows whole. The
    outer ones share a facet with an inner one: interior-facet integrals reach that far.
    """
    starts = rank_starts(comm, len(owned))
    if comm.size == 1:
        return owned, Halo(comm, starts, np.zeros(0, dtype=np.int64)), len(owned)
    cells, ranks = _wanted_elsewhere(comm, owned)
    inner, route = owned.send(comm, cells, ranks)
    inner_numbers = route.send(starts[comm.rank] + cells)

    nearby = _touching(owned, cells)
    rim = join([owned.take(nearby), inner])
    rim_numbers = np.concatenate([starts[comm.rank] + nearby, inner_numbers])
    cells, ranks = _beyond(rim, np.searchsorted(nearby, cells), ranks)
    outer, route = rim.send(comm, cells, ranks)
    outer_numbers, first = np.unique(route.send(rim_numbers[cells]), return_index=True)
    foreign = (outer_numbers < starts[comm.rank]) | (outer_numbers >= starts[comm.rank + 1])
    new = foreign & ~np.isin(outer_numbers, inner_numbers)

    halo = Halo(comm, starts, np.concatenate([inner_numbers, outer_numbers[new]]))
    return join([owned, inner, outer.take(first[new])]), halo, len(owned) + len(inner)


def _wanted_elsewhere(comm: MPI.Comm, piece: Piece) -> Pairs:
    """The pairs (cell, rank) where another rank has one of the cell's vertices."""
    vertices = np.unique(piece.node_vertices[piece.node_vertices >= 0])
    route = slab_route(comm, vertices)
    arrived, sources = route.send(vertices), route.sources
    first, second = matches(arrived, arrived)
    others = first != second
    back = Route(comm, sources[first[others]])
    shared, sharers = back.send(arrived[first[others]]), back.send(sources[second[others]])

    on_border = np.isin(piece.node_vertices, shared)
    cells, corners = np.nonzero(on_border[piece.corner_nodes])
    corner, sharer = matches(piece.node_vertices[piece.cell_nodes[cells, corners]], shared)
    return _distinct(cells[corner], sharers[sharer])


def _touching(piece: Piece, cells: NDArray) -> NDArray[np.int64]:
    touched = np.isin(piece.node_vertices, piece.node_vertices[piece.corner_nodes[cells]])
    return np.flatnonzero(touched[piece.corner_nodes].any(axis=1))


def _beyond(piece: Piece, cells: NDArray, ranks: NDArray) -> Pairs:
    """The pairs (cell, rank) where the rank was sent a facet neighbour of the cell."""
    first, second = local_neighbours(piece)
    sent, link = matches(cells, np.concatenate([first, second]))
    return _distinct(np.concatenate([second, first])[link], ranks[sent])


def _distinct(cells: NDArray, ranks: NDArray) -> Pairs:
    stride = int(ranks.max(initial=0)) + 1
    return np.divmod(np.unique(cells.astype(np.int64) * stride + ranks), stride)
