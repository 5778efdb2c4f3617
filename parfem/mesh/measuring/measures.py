"""Lengths, areas and volumes of a mesh and its parts, on the curved geometry."""

from dataclasses import dataclass

import basix
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.jacobians import length, tangents, wedge
from parfem.mesh.mesh import Mesh
from parfem.mesh.parts import Part
from parfem.mesh.piece import Piece
from parfem.mesh.reference import corner_points, entity_corners, is_simplex
from parfem.mesh.rows import number_rows

# A curved line or surface has a square root in its integrand, which no rule meets exactly.
_CURVED_DEGREE = 16


@dataclass(frozen=True)
class Extent:
    """Entities of one dimension, each counted once. A point has measure 1."""

    count: int
    measure: float
    exterior_measure: float  # of those that are exterior facets


class Measures:
    """Making one is collective; asking it is not."""

    def __init__(self, mesh: Mesh) -> None:
        last = max((label for part in mesh.parts for label in part.labels), default=0)
        self._totals = np.zeros((mesh.tdim + 1, 3, last + 1))
        for dim in mesh.piece.labels:
            cells, entities = _counted_here(mesh, dim)
            sizes = entity_measures(mesh.piece, dim, cells, entities)
            outer = mesh.piece.exterior[cells, entities] if dim == mesh.tdim - 1 else 0
            labels = mesh.piece.labels[dim][cells, entities]
            for row, weights in enumerate([None, sizes, sizes * outer]):
                self._totals[dim, row] = np.bincount(labels, weights, last + 1)[: last + 1]
        mesh.comm.Allreduce(MPI.IN_PLACE, self._totals)
        self.measure = float(self._totals[mesh.tdim, 1].sum())
        self.boundary_measure = float(self._totals[mesh.tdim - 1, 2].sum())

    def of(self, part: Part, dim: int) -> Extent:
        count, measure, exterior = self._totals[dim][:, list(part.labels)].sum(axis=1).tolist()
        return Extent(round(count), measure, exterior)


def _counted_here(mesh: Mesh, dim: int) -> tuple[NDArray, NDArray]:
    """The cells, and the labelled or exterior entities, for which this rank answers."""
    piece = mesh.piece
    if dim == mesh.tdim:
        return np.arange(mesh.owned_cells), np.zeros(mesh.owned_cells, dtype=int)
    wanted = (piece.labels[dim] != 0) | (piece.exterior if dim == mesh.tdim - 1 else False)
    cells, entities = np.nonzero(wanted)
    order = np.argsort(piece.cell_ids[cells], kind="stable")
    cells, entities = cells[order], entities[order]
    corners = piece.cell_nodes[cells[:, None], entity_corners(mesh.cell_type, dim)[entities]]
    first = number_rows(np.sort(piece.node_vertices[corners], axis=1))[1]
    first = first[cells[first] < mesh.owned_cells]
    return cells[first], entities[first]


def entity_measures(piece: Piece, dim: int, cells: NDArray, entities: NDArray) -> NDArray:
    """The measure of local entity `entities[i]` of `cells[i]`."""
    measures = np.ones(len(cells))
    if dim == 0:
        return measures
    shape = basix.cell.subentity_types(basix.CellType[piece.cell_type])[dim][0]
    degree = _CURVED_DEGREE
    if is_simplex(shape.name) and (piece.order == 1 or dim == piece.gdim):
        degree = dim * (piece.order - 1)
    elif dim == piece.gdim:
        degree = dim * piece.order - 1
    points, weights = map(np.asarray, basix.make_quadrature(shape, degree))
    axes = [1, 2, 4] if shape.name == "hexahedron" else list(range(1, dim + 1))
    for entity, local in enumerate(entity_corners(piece.cell_type, dim)):
        corners = corner_points(piece.cell_type)[local]
        along = corners[axes] - corners[0]
        chosen = np.flatnonzero(entities == entity)
        for batch, vectors in tangents(piece, cells[chosen], corners[0] + points @ along):
            measures[chosen[batch]] = weights @ length(wedge(np.tensordot(along, vectors, 1)))
    return measures
