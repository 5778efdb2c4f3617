"""Renumber the corners of cells, and everything that hangs on their numbering."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.piece import Piece
from parfem.mesh.reference import (
    corner_points,
    entity_corners,
    geometry_element,
    is_simplex,
    shape_functions,
)
from parfem.mesh.rows import number_rows


def sort_corners(piece: Piece) -> Piece:
    """Simplices with corners in order of global vertex, so that neighbours agree on orientation."""
    if not is_simplex(piece.cell_type):
        return piece
    vertices = piece.cell_vertices()
    if (vertices[:, 1:] > vertices[:, :-1]).all():
        return piece
    return permute_corners(piece, np.argsort(vertices, axis=1))


def permute_corners(piece: Piece, corners: NDArray) -> Piece:
    """Make old corner `corners[c, i]` corner i of cell c. Each row is a symmetry of the cell."""
    if not len(piece):
        return piece
    kinds, first = number_rows(corners)

    def entities(array: NDArray, dim: int) -> NDArray:
        orders = np.array([_entity_order(piece.cell_type, dim, row) for row in corners[first]])
        return np.take_along_axis(array, orders[kinds], axis=1)

    points = np.asarray(geometry_element(piece.cell_type, piece.order).points)
    node_orders = np.array([point_order(piece.cell_type, points, row) for row in corners[first]])
    return replace(
        piece,
        cell_nodes=np.take_along_axis(piece.cell_nodes, node_orders[kinds], axis=1),
        labels={dim: entities(labels, dim) for dim, labels in piece.labels.items()},
        exterior=entities(piece.exterior, piece.tdim - 1),
    )


def point_order(cell_type: str, points: NDArray, corners: NDArray) -> NDArray[np.int64]:
    """Which old point each of a symmetric set of points is, when `corners` are the new corners."""
    moved = shape_functions(cell_type, 1, points)[0] @ corner_points(cell_type)[corners]
    return np.linalg.norm(moved[:, None] - points[None], axis=2).argmin(axis=1)


def _entity_order(cell_type: str, dim: int, corners: NDArray) -> list[int]:
    old = [set(entity) for entity in entity_corners(cell_type, dim).tolist()]
    return [old.index(set(entity)) for entity in corners[entity_corners(cell_type, dim)].tolist()]


def canonical_corners(vertices: NDArray) -> NDArray[np.int64]:
    """For rows of a simplex's or a quadrilateral's global vertices, an order all cells agree on.

    The lowest vertex comes first, then its lower neighbour.
    """
    if vertices.shape[1] != 4:
        return np.argsort(vertices, axis=1)
    origin = vertices.argmin(axis=1)
    rows = np.arange(len(vertices))
    axis = np.where(vertices[rows, origin ^ 1] < vertices[rows, origin ^ 2], 1, 2)
    return np.stack([origin, origin ^ axis, origin ^ axis ^ 3, origin ^ 3], axis=1)
