"""The shapes that mesh files hold, prisms and pyramids among them, in Basix's numbering."""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from parfem.mesh.reference import geometry_element


@cache
def shape_entities(shape: str) -> list[list[list[int]]]:
    """The corners of each entity of each dimension."""
    return basix.topology(basix.CellType[shape])


def shape_dimension(shape: str) -> int:
    return len(shape_entities(shape)) - 1


def corner_count(shape: str) -> int:
    return len(shape_entities(shape)[0])


def padded(entities: list[list[int]]) -> NDArray[np.int64]:
    """Lists of unequal length as one table, the shorter ones repeating their first entry."""
    width = max(map(len, entities))
    return np.array([entity + entity[:1] * (width - len(entity)) for entity in entities])


def corner_sets(corners: NDArray, dim: int) -> NDArray[np.int64]:
    """Rows that are equal just if the entities of dimension `dim` have the same set of corners.

    So a triangle can be compared with a quadrilateral, or with one collapsed to a triangle.
    """
    rows = np.sort(corners, axis=1).astype(np.int64, copy=False)
    if dim < 2:
        return rows
    if rows.shape[1] == 3:
        rows = rows[:, [0, 1, 2, 2]]
    rows[:, 1:] = np.where(rows[:, 1:] == rows[:, :-1], rows[:, -1:], rows[:, 1:])
    return np.sort(rows, axis=1)


def node_points(shape: str, order: int) -> NDArray[np.float64]:
    """Where the geometry element has its nodes on the reference cell."""
    return np.asarray(geometry_element(shape, order).points)


def find_nodes(shape: str, order: int, points: NDArray) -> NDArray[np.int64]:
    """Which node of the geometry element lies at each reference point."""
    return np.linalg.norm(points[..., None, :] - node_points(shape, order), axis=-1).argmin(axis=-1)
