"""Refuse meshes with flat or tangled cells, and say where those are."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.jacobians import least_height, length, tangents, wedge
from parfem.mesh.mesh import Mesh
from parfem.mesh.orientation import canonical_corners
from parfem.mesh.piece import Piece
from parfem.mesh.polytopes import node_points
from parfem.mesh.reference import corner_points, entity_corners, is_simplex
from parfem.mesh.rows import entity_rows, row_keys
from parfem.parallel.errors import InputError

# A cell is flat if its height is below this share of its length, or of its distance from zero.
_FLAT, _ROUND_OFF = 1e-12, 1e-15
# The Jacobian may touch zero at a corner, as in a crack-tip element whose nodes were rounded.
_SLACK = 1e-3
_CELLS_LISTED = 3

ElementNumbers = Callable[[list[int]], list[int]]  # from cell ids to the file's numbers; collective


def check_cells(mesh: Mesh, element_numbers: ElementNumbers) -> None:
    """Raise InputError unless the cells have volume and do not overlap neighbours. Collective."""
    flat, tangled, positive = _inspect(mesh.piece)
    _refuse(mesh, flat, "flat", "remove them, or mesh that place again", element_numbers)
    cure = "mesh that place again" + (
        ", more finely or with Gmsh's Mesh.HighOrderOptimize" if mesh.order > 1 else ""
    )
    _refuse(mesh, tangled, "tangled (partly inside out)", cure, element_numbers)
    if mesh.gdim == mesh.tdim:
        folded = _folded(mesh, positive)
        _refuse(mesh, folded, "tangled (overlapping a neighbour)", cure, element_numbers)


def _inspect(piece: Piece) -> NDArray[np.bool_]:
    """For each cell whether it is flat, whether it is tangled, and its orientation."""
    points = corner_points(piece.cell_type).mean(axis=0, keepdims=True)
    if piece.order > 1 or not is_simplex(piece.cell_type):
        points = np.concatenate([points, node_points(piece.cell_type, 2 * piece.order)])
    found = np.zeros((3, len(piece)), dtype=bool)
    reach = length(piece.nodes.T)[piece.cell_nodes[:, 0]]
    for cells, vectors in tangents(piece, np.arange(len(piece)), points):
        size = np.abs(vectors).max(axis=(0, 1, 2))
        height = least_height(vectors).max(axis=0)
        found[0, cells] = height <= _FLAT * size + _ROUND_OFF * reach[cells]
        volumes = wedge(vectors)
        mean = volumes.mean(axis=1, keepdims=True)
        along = (volumes * mean).sum(axis=0)
        found[1, cells] = (along.min(axis=0) < -_SLACK * along.max(axis=0)) | (along[0] <= 0)
        found[2, cells] = mean[0, 0] > 0
    vertices = np.sort(piece.cell_vertices(), axis=1)
    found[0] |= (vertices[:, 1:] == vertices[:, :-1]).any(axis=1)
    return found


def _folded(mesh: Mesh, positive: NDArray) -> NDArray[np.bool_]:
    """Cells on the same side of a facet as another cell. So either orientation is allowed."""
    corners, local = mesh.piece.cell_vertices(), entity_corners(mesh.cell_type, mesh.tdim - 1)
    if is_simplex(mesh.cell_type):
        # The corners are sorted, so the side alternates with the corner that is left out.
        sides = np.arange(len(local)) % 2 == 1
    else:
        sides = np.stack([_side(mesh.cell_type, facet, corners) for facet in local], axis=1)
    keys = row_keys(entity_rows(corners, local)).astype(np.uint64)
    keys = keys << np.uint64(1) | (sides ^ positive[:, None]).ravel()
    ordered = np.sort(keys)
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(twice):
        return np.zeros(len(corners), dtype=bool)
    return np.isin(keys, twice).reshape(-1, len(local)).any(axis=1)


def _side(cell_type: str, facet: NDArray, corners: NDArray) -> NDArray[np.bool_]:
    """On which side of a facet, oriented by its vertices, the reference cell lies."""
    points = corner_points(cell_type)
    frames = points[facet[canonical_corners(corners[:, facet])[:, : points.shape[1]]]]
    return wedge((frames - points.mean(axis=0)).transpose(1, 2, 0))[0] > 0


def _refuse(mesh: Mesh, bad: NDArray, fault: str, cure: str, numbers: ElementNumbers) -> None:
    cells = np.flatnonzero(bad[: mesh.owned_cells])
    count = mesh.comm.allreduce(len(cells), op=MPI.SUM)
    if not count:
        return
    cells = cells[np.argsort(mesh.piece.cell_ids[cells])[:_CELLS_LISTED]]
    centres = mesh.piece.nodes[mesh.piece.corner_nodes[cells]].mean(axis=1)
    own = list(zip(mesh.piece.cell_ids[cells].tolist(), centres.tolist(), strict=True))
    listed = sorted(entry for entries in mesh.comm.allgather(own) for entry in entries)
    listed = listed[:_CELLS_LISTED]
    # The simplices of one split cell share its number.
    centre_of = dict(zip(numbers([cell for cell, _ in listed]), listed, strict=True))
    places = [f"element {n} near {format_point(centre)}" for n, (_, centre) in centre_of.items()]
    more = ", and more" if count > len(listed) else ""
    subject = "1 cell is" if count == 1 else f"{count} cells are"
    raise InputError(f"{subject} {fault}: {', '.join(places)}{more}; {cure}")


def format_point(point: list[float]) -> str:
    return "(" + ", ".join(f"{value + 0.0:.6g}" for value in point) + ")"
