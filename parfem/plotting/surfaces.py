"""What a picture shows of a mesh: its cells, its outer surface or a slice, as small simplices."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.layouts import file_corners
from parfem.mesh.reference import (
    DIMENSIONS,
    corner_points,
    entity_corners,
    is_simplex,
)
from parfem.mesh.rows import entity_rows, number_rows
from parfem.storage.series.cells import lattice, lattice_weights, linear_cells
from parfem.storage.series.reader import StoredMesh

# Coarse cells are divided until there are about this many pieces, which makes them look smooth.
_PIECES = {1: 2000, 2: 20000}
_MOST_DIVISIONS = 16
_CUT_DIVISIONS = 6
_HALVES = {
    "quadrilateral": [[0, 1, 2], [0, 2, 3]],
    "hexahedron": [[0, a, b, 6] for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
}


@dataclass(frozen=True, eq=False)
class Sheet:
    """Segments or triangles between points, each given by its cell and its weights there."""

    mesh: StoredMesh
    cells: NDArray
    weights: NDArray[np.float64]
    simplices: NDArray
    outlines: NDArray | None = None  # [cell or facet][the points around it]

    def sample(self, cellwise: bool, values: NDArray) -> NDArray[np.float64]:
        """A stored field at the sheet's points."""
        if cellwise:
            return values[self.cells]
        with np.errstate(all="ignore"):
            return np.einsum("pn,pn...->p...", self.weights, values[self.mesh.cells[self.cells]])

    @cached_property
    def points(self) -> NDArray[np.float64]:
        return self.sample(False, self.mesh.points)


def _weights(mesh: StoredMesh, reference: NDArray) -> NDArray[np.float64]:
    return lattice_weights(mesh.cell_type, mesh.degree, reference)


def _simplices(cell_type: str, divisions: int) -> NDArray:
    cells = linear_cells(cell_type, divisions)
    if is_simplex(cell_type):
        return cells
    return cells[:, _HALVES[cell_type]].reshape(-1, DIMENSIONS[cell_type] + 1)


def _outline(cell_type: str, divisions: int) -> NDArray:
    corners = corner_points(cell_type)[file_corners(cell_type)]
    steps = np.arange(divisions)[:, None] / divisions
    around = np.concatenate(
        [a + steps * (b - a) for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True)]
    )
    return np.abs(around[:, None] - lattice(cell_type, divisions)).sum(axis=2).argmin(axis=1)


def outside(mesh: StoredMesh) -> Sheet:
    """The cells of a curve or a surface, or the outer facets of a solid."""
    dim, shape = DIMENSIONS[mesh.cell_type], mesh.cell_type
    cells, sides = np.arange(len(mesh.cells)), np.zeros(len(mesh.cells), dtype=int)
    if dim == 3:
        dim, shape = 2, "triangle" if is_simplex(shape) else "quadrilateral"
        cells, sides = outer_facets(mesh)
    fitting = int((_PIECES[dim] / len(cells)) ** (1 / dim))
    divisions = max(mesh.degree, min(fitting, _MOST_DIVISIONS))
    flat = lattice(shape, divisions)
    corners = corner_points(mesh.cell_type)[entity_corners(mesh.cell_type, dim)]
    weights = np.array([_weights(mesh, c[0] + flat @ (c[1 : dim + 1] - c[0])) for c in corners])
    starts = len(flat) * np.arange(len(cells))[:, None]
    return Sheet(
        mesh,
        np.repeat(cells, len(flat)),
        weights[sides].reshape(-1, weights.shape[2]),
        (starts[:, None] + _simplices(shape, divisions)).reshape(-1, dim + 1),
        starts + _outline(shape, divisions),
    )


def outer_facets(mesh: StoredMesh) -> tuple[NDArray, NDArray]:
    """The cell and the local number of each facet that only one cell has."""
    corners = mesh.cells[:, : len(corner_points(mesh.cell_type))]
    if len(mesh.points) == mesh.cells.size:  # the cells share no points, so go by position
        share = (mesh.points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0).max()
        corners = number_rows((share * 2**26 + 1 / np.pi).astype(np.int64))[0][corners]
    local = entity_corners(mesh.cell_type, DIMENSIONS[mesh.cell_type] - 1)
    numbers, first = number_rows(entity_rows(corners, local))
    return np.divmod(first[np.bincount(numbers) == 1], len(local))


def border(mesh: StoredMesh) -> Sheet:
    """The edge of a surface."""
    cells, sides = outer_facets(mesh)
    along = np.linspace(0, 1, 2 if mesh.degree == 1 else 9)[:, None]
    ends = corner_points(mesh.cell_type)[entity_corners(mesh.cell_type, 1)]
    weights = np.array([_weights(mesh, a + along * (b - a)) for a, b in ends])
    starts = np.arange(len(cells) * len(along)).reshape(-1, len(along))[:, :-1].ravel()
    return Sheet(
        mesh,
        np.repeat(cells, len(along)),
        weights[sides].reshape(-1, weights.shape[2]),
        starts[:, None] + [0, 1],
    )


def middle_plane(mesh: StoredMesh) -> tuple[int, float]:
    """The axis along which a solid is thinnest, and a place in its middle that has cells."""
    extents = np.ptp(mesh.points, axis=0)
    axis = int(np.flatnonzero(extents <= 1.05 * extents.min())[-1])
    heights = mesh.points[:, axis][mesh.cells]
    middle = (heights.min() + heights.max()) / 2
    if not ((heights.min(axis=1) <= middle) & (middle < heights.max(axis=1))).any():
        centres = heights.mean(axis=1)
        middle = centres[np.abs(centres - middle).argmin()]
    return axis, 0.0 if abs(middle) < 1e-9 * extents[axis] else float(middle)


def cut(mesh: StoredMesh, axis: int, place: float) -> Sheet | None:
    """The slice of a solid where a coordinate is `place`, or None if that misses it."""
    along = mesh.points[:, axis]
    # Just beside the plane, so that facets which lie in it are drawn once.
    nudge = 1e-7 * np.ptp(along)
    heights = along[mesh.cells] - (
        place - nudge if place + 2 * nudge > along.max() else place + nudge
    )
    bulge = (mesh.degree > 1) * np.ptp(heights, axis=1) / 4
    near = np.flatnonzero((heights.min(axis=1) < bulge) & (heights.max(axis=1) > -bulge))
    fitting = int(np.sqrt(_PIECES[2] / max(len(near), 1)))
    divisions = max(mesh.degree, min(fitting, _CUT_DIVISIONS))
    reference, pieces = lattice(mesh.cell_type, divisions), _simplices(mesh.cell_type, divisions)
    levels = (heights[near] @ _weights(mesh, reference).T)[:, pieces]
    counts = (levels < 0).sum(axis=2)
    # With a tetrahedron's corners in order of height: the edges that each triangle joins.
    triangles = [
        (1, [(0, 1), (0, 2), (0, 3)]),
        (2, [(0, 2), (0, 3), (1, 3)]),
        (2, [(0, 2), (1, 3), (1, 2)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
    ]
    cells, points = [], []
    for below, edges in triangles:
        cell, piece = np.nonzero(counts == below)
        order = np.argsort(levels[cell, piece], axis=1)
        level = np.take_along_axis(levels[cell, piece], order, axis=1)[..., None]
        corner = reference[np.take_along_axis(pieces[piece], order, axis=1)]
        low, high = np.transpose(edges)
        share = level[:, low] / (level[:, low] - level[:, high])
        points.append((corner[:, low] + share * (corner[:, high] - corner[:, low])).reshape(-1, 3))
        cells.append(np.repeat(near[cell], 3))
    found = np.concatenate(cells)
    if not len(found):
        return None
    weights = _weights(mesh, np.concatenate(points))
    return Sheet(mesh, found, weights, np.arange(len(found)).reshape(-1, 3))
