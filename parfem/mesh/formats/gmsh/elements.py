"""Gmsh's element types."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.layouts import Layout, file_corners, layout
from parfem.mesh.polytopes import find_nodes
from parfem.mesh.reference import corner_points, shape_functions
from parfem.parallel.errors import InputError

# The complete elements of each shape, by rising order.
_COMPLETE = {
    "interval": (1, 8, 26, 27, 28),
    "triangle": (2, 9, 21, 23, 25),
    "quadrilateral": (3, 10, 36, 37, 38),
    "tetrahedron": (4, 11, 29, 30, 31),
    "hexahedron": (5, 12, 92, 93, 94),
}
_EDGES = {
    "interval": "",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "01 12 20 30 32 31",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67",
    "prism": "01 02 03 12 14 25 34 35 45",
    "pyramid": "01 03 04 12 14 23 24 34",
}
_FACES = {"tetrahedron": "021 013 032 312", "hexahedron": "0321 0154 0473 1265 2376 4567"}
_OTHERS = {
    15: ("point", ""),
    6: ("prism", ""),
    7: ("pyramid", ""),
    13: ("prism", _EDGES["prism"] + " 0143 0253 1254"),
    14: ("pyramid", _EDGES["pyramid"] + " 0123"),
    16: ("quadrilateral", _EDGES["quadrilateral"]),
    17: ("hexahedron", _EDGES["hexahedron"]),
    18: ("prism", _EDGES["prism"]),
    19: ("pyramid", _EDGES["pyramid"]),
}


@cache
def gmsh_layout(element_type: int) -> Layout:
    if element_type in _OTHERS:
        return layout(*_OTHERS[element_type])
    for shape, types in _COMPLETE.items():
        if element_type in types:
            order = types.index(element_type) + 1
            if order == 1:
                return layout(shape)
            places = find_nodes(shape, order, _points(shape, order))
            return Layout(shape, order, tuple(places.tolist()))
    raise InputError(
        f"Gmsh's element type {element_type} is not supported; mesh with Mesh.ElementOrder = 1 or 2"
    )


def _points(shape: str, order: int) -> NDArray[np.float64]:
    """The reference points of the nodes: corners, edges, faces, interior."""
    corners = corner_points(shape)[file_corners(shape)]
    if order == 0:
        return corners.mean(axis=0, keepdims=True)
    points = [corners]
    for word in _EDGES[shape].split():
        points.append(_inside("interval", order) * (corners[int(word[1])] - corners[int(word[0])]))
        points[-1] += corners[int(word[0])]
    for word in _FACES.get(shape, "").split():
        face = "triangle" if len(word) == 3 else "quadrilateral"
        if len(inside := _inside(face, order)):
            weights = shape_functions(face, 1, inside)[0][:, file_corners(face)]
            points.append(weights @ corners[list(map(int, word))])
    return np.concatenate([*points, _inside(shape, order)])


def _inside(shape: str, order: int) -> NDArray[np.float64]:
    """Interior nodes are numbered as a smaller element of lower order."""
    if shape == "interval":
        return np.arange(1, order)[:, None] / order
    lower = order - {"triangle": 3, "tetrahedron": 4}.get(shape, 2)
    if lower < 0:
        return corner_points(shape)[:0]
    return (1 + lower * _points(shape, lower)) / order
