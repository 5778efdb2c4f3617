"""Uniform and marked refinement. The new mesh is the same on any number of ranks."""

import weakref
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from parfem.mesh.ancestry import Halving
from parfem.mesh.distribute import distribute
from parfem.mesh.mesh import Mesh
from parfem.mesh.orientation import sort_corners
from parfem.mesh.piece import Piece
from parfem.mesh.reference import corner_points, is_simplex, shape_functions
from parfem.mesh.refining.bisection import Bisection
from parfem.mesh.refining.halving import halve
from parfem.mesh.refining.split import split_into_simplices
from parfem.mesh.refining.subdivision import Children, Projection, pack, subdivide, unpack
from parfem.parallel.agreement import agreed
from parfem.parallel.directory import look_up
from parfem.parallel.errors import InputError

_LINEAGE, _PROJECTION = "lineage", "boundary projection"
# Partitioners leave a few percent, and moving cells costs more than that.
_IMBALANCE_ALLOWED = 1.1


@dataclass(frozen=True)
class Lineage:
    """Where the cells of a refined mesh came from, ghosts included."""

    parent_mesh: weakref.ref[Mesh]  # weak, or the finest mesh would keep all the others
    parent_ids: NDArray[np.int64]
    packed_corners: NDArray[np.int8]
    nested: bool  # whether each child is exactly the image of its place in the parent

    def corners(self, cells: NDArray, dim: int) -> NDArray[np.float64]:
        """The cells on their parents' reference cell, as [cell][corner][axis]."""
        return unpack(self.packed_corners[cells], dim)


def lineage(mesh: Mesh) -> Lineage | None:
    """None unless `refine` made the mesh."""
    return mesh.cache.get(_LINEAGE)


def follow_boundary(mesh: Mesh, projection: Projection) -> None:
    """Have every refinement of the mesh move its new boundary nodes [node][axis] by a function."""
    mesh.cache[_PROJECTION] = projection


def refine(mesh: Mesh, marked: ArrayLike | None = None) -> Mesh:
    """A balanced mesh with the edges of all cells halved, or of the marked ones. Collective.

    `marked` holds True or False for each owned cell. Their neighbours are bisected as far as
    conformity needs, and quadrilaterals and hexahedra are all split into simplices first.
    """
    if marked is not None:
        return MarkedRefinement(mesh).refine(marked)
    piece = mesh.owned_piece()
    children = halve(piece)
    return _refined(mesh, piece, children, pack(children.shapes)[children.kinds], is_uniform=True)


def as_simplices(mesh: Mesh) -> Mesh:
    """The mesh itself, or one with its quadrilaterals or hexahedra split. Collective."""
    return mesh if is_simplex(mesh.cell_type) else refine(mesh, np.zeros(mesh.owned_cells, bool))


class MarkedRefinement:
    """A mesh prepared for trying several markings. All is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._simplices = sort_corners(split_into_simplices(mesh.comm, mesh.owned_piece()))
        self._in_each = len(self._simplices) // max(mesh.owned_cells, 1)
        self._bisection = Bisection(mesh.comm, self._simplices)

    def _marks(self, marked: ArrayLike) -> NDArray[np.bool_]:
        with agreed(self._mesh.comm):
            marks, cells = np.asarray(marked), self._mesh.owned_cells
            if marks.shape != (cells,) or (cells and marks.dtype != bool):
                raise InputError(
                    f"marked must hold True or False for each of this rank's {cells} owned cells, "
                    f"not {marks.dtype} values of shape {marks.shape}; see mesh.owned_cells"
                )
        return np.repeat(marks.astype(bool), self._in_each)

    def new_vertices(self, marked: ArrayLike) -> int:
        """How many vertices `refine` would add."""
        return self._bisection.new_vertices(self._marks(marked))

    def refine(self, marked: ArrayLike) -> Mesh:
        mesh, children = self._mesh, self._bisection.children(self._marks(marked))
        if is_simplex(mesh.cell_type):
            return _refined(mesh, self._simplices, children, pack(children.shapes)[children.kinds])
        cells = np.repeat(np.arange(mesh.owned_cells), self._in_each)
        whole = mesh.piece.corner_nodes[cells]
        same = (
            self._simplices.cell_vertices()[:, :, None] == mesh.piece.node_vertices[whole[:, None]]
        )
        in_cell = corner_points(mesh.cell_type).astype(np.int8)[same.argmax(axis=2)]
        halves = children.shapes[children.kinds]
        weights = np.concatenate([2 - halves.sum(axis=2, keepdims=True), halves], axis=2)
        return _refined(mesh, self._simplices, children, pack(weights @ in_cell[children.parents]))


def _refined(
    mesh: Mesh, piece: Piece, children: Children, corners: NDArray, is_uniform: bool = False
) -> Mesh:
    """`piece` holds the mesh's owned cells in their order, or the simplices of each."""
    comm, projection = mesh.comm, mesh.cache.get(_PROJECTION)
    fine = subdivide(comm, piece, children, projection)
    ancestry = _halving(mesh, fine, children.parents, corners) if is_uniform else None
    in_each = max(len(piece) // max(mesh.owned_cells, 1), 1)
    parent_ids = mesh.piece.cell_ids[children.parents // in_each]
    largest, total = comm.allreduce(len(fine), op=MPI.MAX), comm.allreduce(len(fine))
    if largest > _IMBALANCE_ALLOWED * -(-total // comm.size):
        refined = distribute(comm, fine)
        ids = refined.piece.cell_ids[: refined.owned_cells]
        tables = [parent_ids.__getitem__, corners.__getitem__]
        parent_ids, corners = look_up(comm, children.ids, ids, tables)
    else:
        refined = Mesh(comm, fine)

    def with_ghosts(rows: NDArray) -> NDArray:
        return np.concatenate([rows, refined.cell_halo.fetch(rows.__getitem__)])

    nested = projection is None and refined.cell_type == mesh.cell_type
    refined.cache[_LINEAGE] = Lineage(
        weakref.ref(mesh), with_ghosts(parent_ids), with_ghosts(corners), nested
    )
    if projection:
        follow_boundary(refined, projection)
    refined.ancestry = ancestry
    return refined


def _halving(mesh: Mesh, fine: Piece, parents: NDArray, corners: NDArray) -> Halving:
    homes = np.full(len(fine.nodes), -1, dtype=np.int64)
    for corner, nodes in enumerate(fine.corner_nodes.T):
        homes[nodes] = np.arange(len(fine)) * corners.shape[1] + corner
    cells, local = np.divmod(homes[homes >= 0], corners.shape[1])
    around = mesh.piece.node_vertices[mesh.piece.corner_nodes[parents[cells]]]
    weights = shape_functions(mesh.cell_type, 1, unpack(np.arange(3**mesh.tdim), mesh.tdim))[0]
    vertices = fine.node_vertices[homes >= 0]
    return Halving(vertices, around, corners[cells, local], weights.round(12), mesh.ancestry)
