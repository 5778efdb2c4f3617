"""The reference cells, in Basix's numbering."""

import atexit
from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_ROUND_OFF = 4e-15


def is_simplex(cell_type: str) -> bool:
    return cell_type in SIMPLICES.values()


@cache
def entity_corners(cell_type: str, dim: int) -> NDArray[np.int64]:
    """The cell's corners that make up each of its entities of dimension `dim`."""
    return np.array(basix.topology(basix.CellType[cell_type])[dim], dtype=np.int64)


@cache
def corner_points(cell_type: str) -> NDArray[np.float64]:
    return np.array(basix.geometry(basix.CellType[cell_type]), dtype=float)


@cache
def geometry_element(cell_type: str, order: int) -> basix.finite_element.FiniteElement:
    """The element that maps the reference cell to a cell. Its nodes begin with the corners."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], order, basix.LagrangeVariant.equispaced
    )


# Basix complains at length of elements that outlive Python, and PETSc may keep this module alive.
atexit.register(geometry_element.cache_clear)


def shape_functions(cell_type: str, order: int, points: NDArray) -> NDArray[np.float64]:
    """The geometry element at reference points: [value, then each derivative][point][node]."""
    points = np.ascontiguousarray(points, dtype=float)
    table = np.asarray(geometry_element(cell_type, order).tabulate(1, points))[..., 0]
    # Round-off would put a node on x = 0 at -1e-17, where sqrt(x) and x >= 0 go wrong.
    nearest = np.round(2 * table) / 2
    return np.where(abs(table - nearest) < _ROUND_OFF, nearest, table)
