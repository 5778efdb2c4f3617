"""Where a file's element has its nodes, and how they become Basix's."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.polytopes import corner_count, find_nodes, shape_dimension, shape_entities
from parfem.mesh.reference import corner_points, geometry_element

# Files list the corners of a square around it, where Basix lists them row by row.
_AROUND = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


@dataclass(frozen=True)
class Layout:
    """A kind of element: `places[i]` is the Basix node that the file's i-th node stands for."""

    shape: str
    order: int
    places: tuple[int, ...]

    @property
    def dim(self) -> int:
        return shape_dimension(self.shape)

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def corners(self) -> int:
        return corner_count(self.shape)

    def arrange(self, nodes: NDArray) -> NDArray:
        """Rows of nodes in Basix's order, with -1 for those that the element leaves out."""
        if self.order == 1:
            return nodes[:, np.argsort(self.places)]
        arranged = np.full((len(nodes), geometry_element(self.shape, self.order).dim), -1)
        arranged[:, self.places] = nodes
        return arranged


def file_corners(shape: str) -> list[int]:
    """Basix's number for each corner, in the order that files give them."""
    return _AROUND.get(shape, list(range(corner_count(shape))))


@cache
def layout(shape: str, middles: str = "") -> Layout:
    """The corners, then a node in the middle of each word's corners: "01 12 20"."""
    corners = file_corners(shape)
    if not middles:
        return Layout(shape, 1, tuple(corners))
    points = corner_points(shape)[corners]
    further = [points[list(map(int, word))].mean(axis=0) for word in middles.split()]
    return Layout(shape, 2, (*corners, *find_nodes(shape, 2, np.array(further)).tolist()))


_HEXAHEDRON = "01 12 23 30 45 56 67 74 04 15 26 37"
_PRISM = "01 12 20 34 45 53 03 14 25"
_PYRAMID = "01 12 23 30 04 14 24 34"
VTK_MIDDLES = {
    "interval": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": f"{_HEXAHEDRON} 0374 1265 0154 3267 0123 4567 01234567",
    "prism": f"{_PRISM} 0143 1254 2035",
    "pyramid": f"{_PYRAMID} 0123",
}
# Exodus and Nastran put the upright edges before those of the top.
PATRAN_MIDDLES = VTK_MIDDLES | {
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 3267",
    "prism": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
}


def layout_of_size(shape: str, size: int, middles: dict[str, str] = VTK_MIDDLES) -> Layout | None:
    """The linear, serendipity or full quadratic element with `size` nodes, if there is one."""
    words = middles.get(shape, "").split()
    further = size - corner_count(shape)
    if further not in (0, sum(len(word) == 2 for word in words), len(words)):
        return None
    return layout(shape, " ".join(words[:further]))


def fill_missing_nodes(shape: str, points: NDArray, nodes: NDArray) -> tuple[NDArray, NDArray]:
    """Give quadratic cells the face and cell centres that they lack, as serendipity places them."""
    if nodes.min(initial=0) >= 0:
        return points, nodes
    entities = shape_entities(shape)
    places = geometry_element(shape, 2).entity_dofs
    nodes, added, count = nodes.copy(), [points], len(points)
    for dim in range(2, len(entities)):
        for corners, centre in zip(entities[dim], places[dim], strict=True):
            if not centre:
                continue
            lacking = np.flatnonzero(nodes[:, centre[0]] < 0)
            edges = [places[1][i][0] for i, e in enumerate(entities[1]) if set(e) <= set(corners)]
            middles = sum(points[nodes[lacking, node]] for node in edges)
            ends = sum(points[nodes[lacking, node]] for node in corners)
            added.append(np.asarray(middles / 2 ** (dim - 1) - ends / 4))
            nodes[lacking, centre[0]] = count + np.arange(len(lacking))
            count += len(lacking)
    return np.concatenate(added), nodes
