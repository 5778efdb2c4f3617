"""Split cells into simplices that conform, using global vertex numbers alone.

A cell becomes the cone from its lowest vertex over the facets that do not hold that vertex, each
split by the same rule. Neighbours so cut a shared face alike, on whatever ranks they are.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.piece import Piece
from parfem.mesh.polytopes import find_nodes, node_points, shape_dimension, shape_entities
from parfem.mesh.reference import (
    SIMPLICES,
    corner_points,
    is_simplex,
    shape_functions,
)
from parfem.mesh.rows import number_rows


@dataclass(frozen=True)
class Splitting:
    """How cells of one shape are split. Results list the simplices cell by cell."""

    shape: str
    patterns: NDArray[np.int64]  # [pattern][simplex][corner]: a corner of the cell
    choices: NDArray[np.int64]  # each cell's pattern

    @property
    def simplex(self) -> str:
        return SIMPLICES[shape_dimension(self.shape)]

    @property
    def count(self) -> int:
        """The number of simplices in one cell. Each is oriented as the cell is."""
        return self.patterns.shape[1]

    def nodes(self, cell_nodes: NDArray, order: int) -> NDArray:
        """The nodes of each simplex. All of them are nodes of the cell already."""
        weights = shape_functions(self.simplex, 1, node_points(self.simplex, order))[0]
        points = weights @ corner_points(self.shape)[self.patterns]
        return self._gather(cell_nodes, find_nodes(self.shape, order, points))

    def inherit(self, values: NDArray, dim: int) -> NDArray:
        """Hand values by [cell][entity] down to the simplices. New entities get zero."""
        outer = [set(entity) for entity in shape_entities(self.shape)[dim]]
        inner = self.patterns[:, :, shape_entities(self.simplex)[dim]]
        holders = [
            next((i for i, entity in enumerate(outer) if entity.issuperset(corners)), len(outer))
            for corners in inner.reshape(-1, dim + 1).tolist()
        ]
        table = np.array(holders).reshape(inner.shape[:3])
        return self._gather(np.pad(values, [(0, 0), (0, 1)]), table)

    def _gather(self, values: NDArray, table: NDArray) -> NDArray:
        columns = table.astype(np.int16).reshape(len(table), -1)[self.choices]
        return np.take_along_axis(values, columns, axis=1).reshape(-1, table.shape[2])


def plan_splitting(shape: str, vertices: NDArray) -> Splitting:
    """The splitting of cells of any shape, given the global vertex at [cell][corner]."""
    entities = shape_entities(shape)
    dim = len(entities) - 1
    if not len(vertices) or is_simplex(shape):
        examples, choices = np.arange(vertices.shape[1])[None], np.zeros(len(vertices), dtype=int)
    else:
        cut = [entity for of_dim in entities[2:] for entity in of_dim if len(entity) > 3]
        apexes = np.stack([vertices[:, entity].argmin(axis=1) for entity in cut], axis=1)
        choices, first = number_rows(apexes)
        examples = vertices[first]
    patterns = np.array([_cones(shape, dim, entities[dim][0], row) for row in examples.tolist()])
    points = corner_points(shape)[patterns]
    mirrored = np.linalg.det(points[:, :, 1:] - points[:, :, :1]) < 0
    patterns[mirrored, -2:] = patterns[mirrored, -2:][:, ::-1]
    return Splitting(shape, patterns, choices)


def _cones(shape: str, dim: int, corners: list[int], vertices: list[int]) -> list[list[int]]:
    if len(corners) == dim + 1:
        return [corners]
    apex = min(corners, key=vertices.__getitem__)
    return [
        [apex, *simplex]
        for facet in shape_entities(shape)[dim - 1]
        if apex not in facet and set(corners).issuperset(facet)
        for simplex in _cones(shape, dim - 1, facet, vertices)
    ]


def split_into_simplices(comm: MPI.Comm, piece: Piece) -> Piece:
    """Each quadrilateral as 2 triangles and each hexahedron as 6 tetrahedra, with the same nodes.

    Cell c of the mesh becomes cells 2c and 2c + 1, or 6c to 6c + 5. No messages are sent.
    """
    if is_simplex(piece.cell_type):
        return piece
    splitting = plan_splitting(piece.cell_type, piece.cell_vertices())
    return replace(
        piece,
        cell_type=splitting.simplex,
        cell_nodes=splitting.nodes(piece.cell_nodes, piece.order),
        cell_ids=(piece.cell_ids[:, None] * splitting.count + np.arange(splitting.count)).ravel(),
        labels={dim: splitting.inherit(labels, dim) for dim, labels in piece.labels.items()},
        exterior=splitting.inherit(piece.exterior, piece.tdim - 1),
    )
