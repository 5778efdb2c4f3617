"""Quantities cell by cell, and sets of cells. All of it is collective."""

from typing import Any

import basix
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.fem.forms.lowering import refresh_ghosts
from parfem.fem.nodal import CellValues, in_chunks
from parfem.fem.nodes import Nodes, lagrange_nodes
from parfem.mesh.measuring.peaks import corners_of, peak, place_text
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import corner_points, entity_corners

Marks = NDArray[np.bool_]
_INSET = 1e-4  # keeps a jump that lies on a facet out of both cells


def vertices(mesh: Mesh) -> Nodes:
    return lagrange_nodes(mesh, 1, False)


def cell_means(mesh: Mesh, scalar: Any, degree: int) -> NDArray[np.float64]:
    """The mean over each owned cell."""
    points, weights = map(np.asarray, basix.make_quadrature(basix.CellType[mesh.cell_type], degree))
    values = CellValues(scalar, mesh, points)
    refresh_ghosts(values.coefficients)
    means = np.zeros(mesh.owned_cells)
    for chunk in in_chunks(mesh.owned_cells):
        means[chunk] = values.on(np.arange(chunk.start, chunk.stop))[..., 0] @ weights
    return means / weights.sum()


def cell_sizes(mesh: Mesh) -> NDArray[np.float64]:
    """In proportion to the owned cells' volumes."""
    return abs(cell_means(mesh, ufl.JacobianDeterminant(mesh), 1))


class Samples:
    """Scalars at the middle of each cell, and then just inside each of its corners."""

    def __init__(self, mesh: Mesh, scalars: list) -> None:
        corners = corner_points(mesh.cell_type)
        middle = corners.mean(axis=0)
        points = np.vstack([middle, corners + _INSET * (middle - corners)])
        self._values = CellValues(ufl.as_vector(scalars), mesh, points)

    def __call__(self) -> NDArray[np.float64]:
        """As [cell][point][scalar], with the ghost cells."""
        refresh_ghosts(self._values.coefficients)
        return self._values.on(np.arange(len(self._values.mesh.piece)))


def vertices_of(mesh: Mesh, cells: Marks) -> Marks:
    """The vertices of the marked cells, where only the marks of owned cells need be given."""
    nodes, everywhere = vertices(mesh), np.zeros(len(mesh.piece), dtype=bool)
    everywhere[: mesh.owned_cells] = cells[: mesh.owned_cells]
    mesh.cell_halo.update(everywhere)
    marks = np.zeros(nodes.halo.size, dtype=bool)
    marks[nodes.of_cells[everywhere]] = True
    return marks


def cells_at(mesh: Mesh, marks: Marks) -> Marks:
    """The owned cells that have a marked vertex."""
    return marks[vertices(mesh).of_cells[: mesh.owned_cells]].any(axis=1)


def widened(mesh: Mesh, cells: Marks, layers: int) -> Marks:
    for _ in range(layers):
        cells = cells_at(mesh, vertices_of(mesh, cells))
    return cells


def total(mesh: Mesh, values: NDArray) -> float:
    return float(mesh.comm.allreduce(float(values[: mesh.owned_cells].sum())))


def largest(mesh: Mesh, values: NDArray) -> float:
    """Over all ranks, and at least zero."""
    return float(mesh.comm.allreduce(values.max(initial=0), op=MPI.MAX))


def domain_of(mesh: Mesh, integral: ufl.Integral) -> Marks:
    """Where an integral over cells or facets runs, as [cell][local entity]. Not collective."""
    subdomain, over_cells = integral.subdomain_id(), integral.integral_type() == "cell"
    dim = mesh.tdim - (not over_cells)
    if subdomain == "everywhere":
        return np.ones((len(mesh.piece), len(entity_corners(mesh.cell_type, dim))), dtype=bool)
    return mesh.select(
        dim, mesh.subdomain_keys(subdomain), ["region" if over_cells else "boundary"]
    )


def place_of_peak(mesh: Mesh, values: NDArray, marks: Marks | None = None) -> str:
    """The middle of the cell of largest value; with marks, the marked vertex of largest value."""
    corners = corners_of(mesh)[: mesh.owned_cells]
    points = corners.mean(axis=1)
    if marks is not None:
        marked = marks[vertices(mesh).of_cells[: mesh.owned_cells]]
        values = (values + 1e-300) * marked.any(axis=1)
        points = corners[np.arange(len(corners)), marked.argmax(axis=1)]
    found = peak(mesh, values, points)
    return place_text(mesh, found.row) if found else "no place in particular"
