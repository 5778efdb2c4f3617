"""Signs that a mesh is not joined where it was meant to be."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.jacobians import length
from parfem.mesh.mending.contacts import find_contacts
from parfem.mesh.mending.validate import format_point
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import entity_corners
from parfem.mesh.rows import number_rows
from parfem.parallel.exchange import Route
from parfem.parallel.numbering import rank_starts

# Nodes coincide within this share of the mesh's size, or of its shortest edge on the boundary.
_OF_MESH, _OF_EDGE = 1e-7, 1e-3
# Round coordinates must not fall on the borders of the bins that they are sorted into.
_BIN_OFFSET = 0.381966


def connectivity_warnings(mesh: Mesh) -> list[str]:
    """What a user should hear of unconnected pieces, and of unmerged or hanging nodes. Collective.

    None is an error, since each may be meant as a crack or a contact surface.
    """
    comm, found = mesh.comm, []
    piece_count, pieces = find_pieces(mesh)
    unmerged, example = coincident_vertices(mesh)
    contacts = find_contacts(mesh, pieces)
    if piece_count > 1:
        place = _lowest(comm, contacts.points[~contacts.in_one_piece])
        found.append(
            f"it is in {piece_count} unconnected pieces, and nothing flows between them"
            + (f", though they meet at {place}" if place else "")
            + "; if they should touch, fuse them in the mesher (in Gmsh, BooleanFragments)"
        )
    if unmerged:
        found.append(
            f"unmerged nodes coincide at {unmerged} places, such as {format_point(example)}, which "
            "acts as a crack; unless that is meant, merge them in the mesher (in Gmsh, Coherence)"
        )
    hanging = contacts.in_one_piece & (contacts.vertices >= 0)
    vertices = np.unique(contacts.vertices[hanging])
    count = comm.allreduce(len(np.unique(Route(comm, vertices % comm.size).send(vertices))))
    cure = (
        "The mesh does not conform there, and nothing flows across; unless a crack is meant, "
        "mesh again so that neighbours share whole facets"
    )
    if count:
        subject = "1 hanging node lies" if count == 1 else f"{count} hanging nodes lie"
        place = _lowest(comm, contacts.points[hanging])
        found.append(f"{subject} inside a facet of another cell, as at {place}. {cure}")
    elif not unmerged and (place := _lowest(comm, contacts.points[contacts.in_one_piece])):
        found.append(f"faces lie against others that are cut differently, as at {place}. {cure}")
    return found


def _lowest(comm: MPI.Comm, points: NDArray) -> str:
    """The first of all ranks' points in the order of their coordinates, or "". Collective."""
    own = points[np.lexsort(points.T[::-1])[:1]].tolist()
    firsts = [point for each in comm.allgather(own) for point in each]
    return format_point(min(firsts)) if firsts else ""


def find_pieces(mesh: Mesh) -> tuple[int, NDArray[np.int64]]:
    """How many sets of cells share no vertex with the rest, and a label for each cell's set.

    Collective.
    """
    corners = mesh.corners()
    first = np.repeat(corners[:, 0], corners.shape[1] - 1)
    roots = _roots(int(corners.max(initial=-1)) + 1, first, corners[:, 1:].ravel())
    local, pieces = np.unique(roots[corners[:, 0]], return_inverse=True)
    starts = rank_starts(mesh.comm, len(local))
    pieces = pieces + starts[mesh.comm.rank]
    at_owner = pieces.copy()
    mesh.cell_halo.update(at_owner)
    links = np.stack([pieces, at_owner], axis=1)[mesh.owned_cells :]
    gathered = mesh.comm.gather(links[number_rows(links)[1]])
    joined = None
    if gathered is not None:
        linked, ends = np.unique(np.concatenate(gathered).ravel(), return_inverse=True)
        joined = linked, linked[_roots(len(linked), ends[::2], ends[1::2])]
    linked, labels = mesh.comm.bcast(joined)
    shared = np.isin(pieces, linked)
    pieces[shared] = labels[np.searchsorted(linked, pieces[shared])]
    return int(starts[-1]) - len(linked) + len(np.unique(labels)), pieces


def _roots(count: int, first: NDArray, second: NDArray) -> NDArray[np.int64]:
    """One representative for all the nodes of a graph that its links join."""
    roots = np.arange(count)
    while (apart := first != second).any():
        first, second = first[apart], second[apart]
        higher, lower = np.maximum(first, second), np.minimum(first, second)
        # A root that kept an arbitrary link might join its neighbours only one at a time.
        order = np.argsort(lower, kind="stable")[::-1] if len(lower) < count else slice(None)
        roots[higher[order]] = lower[order]
        while not np.array_equal(above := roots[roots], roots):
            roots = above
        first, second = roots[first], roots[second]
    return roots


def coincident_vertices(mesh: Mesh) -> tuple[int, list[float]]:
    """At how many places on the boundary two vertices meet, and the lowest one. Collective."""
    piece, comm = mesh.piece, mesh.comm
    cells, facets = np.nonzero(piece.exterior[: mesh.owned_cells])
    local = entity_corners(mesh.cell_type, mesh.tdim - 1)[facets]
    nodes = np.unique(piece.cell_nodes[cells[:, None], local])
    ends = piece.nodes[piece.cell_nodes[cells][:, entity_corners(mesh.cell_type, 1)]]
    shortest = min(comm.allgather(length((ends[:, :, 1] - ends[:, :, 0]).T).min(initial=np.inf)))
    lower, upper = mesh.bounds
    size = (upper - lower).max()
    width = max(min(_OF_MESH * size, _OF_EDGE * shortest), 1e-15 * size)
    bins = ((piece.nodes[nodes] - lower) / width + _BIN_OFFSET).astype(np.int64)
    scattered = (bins.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)).sum(
        axis=1
    )
    route = Route(comm, scattered.astype(np.int64) % comm.size)
    rows = route.send(np.column_stack([bins, piece.node_vertices[nodes]]))
    points = route.send(piece.nodes[nodes])
    distinct = number_rows(rows)[1]
    places, first = number_rows(rows[distinct, :-1])
    shared = distinct[first[np.bincount(places, minlength=len(first)) > 1]]
    reports = comm.allgather((len(shared), rows[shared[:1]].tolist(), points[shared[:1]].tolist()))
    examples = sorted((row, point) for count, row, point in reports if count)
    return sum(count for count, *_ in reports), examples[0][1][0] if examples else []
