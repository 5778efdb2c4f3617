"""How a cell with the nodes of some degree appears in a result file."""

import itertools
from functools import cache

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.layouts import VTK_MIDDLES, file_corners, layout
from parfem.mesh.reference import (
    DIMENSIONS,
    corner_points,
    geometry_element,
    is_simplex,
    shape_functions,
)

# XDMF's name and VTK's number, by shape and count of nodes.
FILE_CELLS = {
    ("interval", 2): ("Polyline", 3),
    ("interval", 3): ("Edge_3", 21),
    ("triangle", 3): ("Triangle", 5),
    ("triangle", 6): ("Triangle_6", 22),
    ("quadrilateral", 4): ("Quadrilateral", 9),
    ("quadrilateral", 9): ("Quadrilateral_9", 28),
    ("tetrahedron", 4): ("Tetrahedron", 10),
    ("tetrahedron", 10): ("Tetrahedron_10", 24),
    ("hexahedron", 8): ("Hexahedron", 12),
}


def lattice(cell_type: str, degree: int) -> NDArray[np.float64]:
    """Equally spaced reference points, in the order of a Lagrange element's nodes."""
    return np.array(geometry_element(cell_type, degree).points)


def lattice_weights(cell_type: str, degree: int, points: NDArray) -> NDArray[np.float64]:
    """The Lagrange basis as [point][node], exact where it is 0, 1 or a simple fraction."""
    weights = shape_functions(cell_type, degree, points)[0]
    simple = np.round(64 * weights) / 64
    return np.where(np.abs(weights - simple) < 4e-15, simple, weights)


def is_quadratic(cell_type: str, degree: int) -> bool:
    """Whether a cell is written whole. ParaView 5.11 integrates 27-node hexahedra to zero."""
    return degree == 2 and cell_type != "hexahedron"


@cache
def file_cells(cell_type: str, degree: int, quadratic: bool) -> NDArray[np.int64]:
    """[file cell][VTK's node]: one quadratic cell, or else linear ones that fill the cell."""
    if quadratic:
        return np.array([layout(cell_type, VTK_MIDDLES[cell_type]).places])
    return linear_cells(cell_type, degree)


@cache
def linear_cells(cell_type: str, degree: int) -> NDArray[np.int64]:
    """The degree^dim linear cells between the lattice's points, oriented like the cell."""
    dim = DIMENSIONS[cell_type]
    origins = np.array(list(np.ndindex((degree,) * dim)))
    if not is_simplex(cell_type):
        corners = origins[:, None] + corner_points(cell_type)[file_corners(cell_type)]
        return _nodes_at(cell_type, degree, corners / degree)
    # Kuhn's simplices fill degree >= y0 >= y1 >= ... >= 0, and differences map that to the cell.
    orders = itertools.permutations(np.eye(dim))
    paths = np.array([np.cumsum([np.zeros(dim), *steps], axis=0) for steps in orders])
    corners = -np.diff((origins[:, None, None] + paths).reshape(-1, dim + 1, dim), append=0)
    corners = corners[(corners >= 0).all(axis=(1, 2))]
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    corners[inverted, :2] = corners[inverted, 1::-1]
    return _nodes_at(cell_type, degree, corners / degree)


@cache
def mirrored(cell_type: str, degree: int) -> NDArray[np.int64]:
    """The order of the lattice's points that turns a cell inside out."""
    points = lattice(cell_type, degree)
    return _nodes_at(cell_type, degree, 1 - points if cell_type == "interval" else points[:, ::-1])


def _nodes_at(cell_type: str, degree: int, points: NDArray) -> NDArray[np.int64]:
    distances = np.abs(points[..., None, :] - lattice(cell_type, degree)).sum(axis=-1)
    return distances.argmin(axis=-1)
