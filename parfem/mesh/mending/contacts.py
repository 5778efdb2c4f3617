"""Where exterior facets lie against others that do not match them, as at a hanging node."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.jacobians import least_height, length, tangents
from parfem.mesh.mending.point_tree import Boxes, PointTree
from parfem.mesh.mesh import Mesh
from parfem.mesh.polytopes import node_points
from parfem.mesh.reference import (
    SIMPLICES,
    corner_points,
    entity_corners,
    is_simplex,
    shape_functions,
)
from parfem.parallel.exchange import Route

# A point touches a facet within this share of the facet's size, which allows for rounded
# coordinates, but never across this share of a cell's height, which may be a thin wall.
_OF_FACET, _OF_HEIGHT = 1e-3, 0.05
# How much further than its nodes a curved facet may reach.
_BULGE = 1.7
_PROJECTION_STEPS = 6


@dataclass(frozen=True)
class Contacts:
    """Places that lie in a facet. Several ranks may find one, and a rank may find it twice."""

    points: NDArray[np.float64]
    vertices: NDArray[np.int64]  # the global vertex there, or -1 at the middle of a facet
    in_one_piece: NDArray[np.bool_]


@dataclass(frozen=True)
class _Probes:
    """Vertices, and middles of facets. A probe is at home in a facet that has all its corners."""

    points: NDArray[np.float64]
    corners: NDArray[np.float64]  # [probe][corner][axis]; a vertex repeats itself
    slack: NDArray[np.float64]
    vertices: NDArray[np.int64]
    pieces: NDArray[np.int64]


def find_contacts(mesh: Mesh, pieces: NDArray) -> Contacts:
    """What lies inside this rank's exterior facets, given each cell's piece. Collective.

    The two sides of a crack whose nodes coincide are no contact.
    """
    if mesh.tdim == 1:
        return Contacts(np.zeros((0, mesh.gdim)), np.zeros(0, dtype=np.int64), np.zeros(0, bool))
    skin = _Skin(mesh, pieces)
    boxes = Boxes.around(skin.nodes, _BULGE if mesh.order > 1 else 1, skin.slack)
    probes = _share(mesh.comm, skin.probes(), boxes)
    found = [np.zeros((2, 0), dtype=np.int64)]
    for facets, near in PointTree(probes.points).within(boxes):
        slack = np.minimum(skin.slack[facets], probes.slack[near])
        own, theirs = skin.corners[facets].T.copy(), probes.corners[near].T.copy()
        foreign = (length(own[:, :, None] - theirs[:, None]) > slack).all(axis=0).any(axis=0)
        facets, near, slack = facets[foreign], near[foreign], slack[foreign]
        found.append(np.stack([facets, near])[:, skin.gaps(facets, probes.points[near]) <= slack])
    facets, near = np.concatenate(found, axis=1)
    same = probes.pieces[near] == skin.pieces[facets]
    return Contacts(probes.points[near], probes.vertices[near], same)


class _Skin:
    """The exterior facets of the owned cells, each with the nodes of a cell of its own shape."""

    def __init__(self, mesh: Mesh, pieces: NDArray) -> None:
        piece, self._order = mesh.piece, mesh.order
        local = entity_corners(mesh.cell_type, mesh.tdim - 1)
        self._shape = "quadrilateral" if local.shape[1] == 4 else SIMPLICES[mesh.tdim - 1]
        self._middle = corner_points(self._shape).mean(axis=0, keepdims=True)
        cells, sides = np.nonzero(piece.exterior)
        slack = _OF_HEIGHT * _heights(mesh, cells)
        vertices = piece.node_vertices[piece.cell_nodes[cells[:, None], local[sides]]]
        # Ghosts count here, so that a vertex has the same slack on every rank.
        self._vertices, numbers = np.unique(vertices.ravel(), return_inverse=True)
        self._vertex_slack = np.full(len(self._vertices), np.inf)
        np.minimum.at(self._vertex_slack, numbers, slack.repeat(local.shape[1]))
        owned = cells < mesh.owned_cells
        cells, sides = cells[owned], sides[owned]
        self._corner_numbers = numbers.reshape(vertices.shape)[owned].ravel()
        spread = shape_functions(self._shape, 1, node_points(self._shape, mesh.order))[0]
        self.nodes = np.empty((len(cells), len(spread), mesh.gdim))
        for side, corners in enumerate(corner_points(mesh.cell_type)[local]):
            held = shape_functions(mesh.cell_type, mesh.order, spread @ corners)[0].argmax(axis=1)
            self.nodes[sides == side] = piece.nodes[piece.cell_nodes[cells[sides == side]][:, held]]
        self.corners, self.pieces = self.nodes[:, : local.shape[1]], pieces[cells]
        sizes = length((self.corners[:, :, None] - self.corners[:, None]).T).max(axis=(0, 1))
        self.slack = np.minimum(slack[owned], _OF_FACET * sizes)

    def probes(self) -> _Probes:
        """The middles of triangles show faces that are cut along different diagonals."""
        count, gdim = self.corners.shape[1:]
        numbers, first = np.unique(self._corner_numbers, return_index=True)
        points = self.corners.reshape(-1, gdim)[first]
        facets = np.arange(len(self.nodes) if self._shape == "triangle" else 0)
        middles = shape_functions(self._shape, self._order, self._middle)[0, 0] @ self.nodes[facets]
        return _Probes(
            points=np.concatenate([points, middles]),
            corners=np.concatenate([points[:, None].repeat(count, axis=1), self.corners[facets]]),
            slack=np.concatenate([self._vertex_slack[numbers], self.slack[facets]]),
            vertices=np.concatenate([self._vertices[numbers], np.full(len(facets), -1)]),
            pieces=np.concatenate([self.pieces[first // count], self.pieces[facets]]),
        )

    def gaps(self, facets: NDArray, points: NDArray) -> NDArray[np.float64]:
        """The distance of each point from its facet, by Gauss and Newton."""
        if not len(facets):
            return np.zeros(0)
        arms = self.nodes[facets] - points[:, None]
        places = self._middle.repeat(len(facets), axis=0)
        affine = self._order == 1 and is_simplex(self._shape)
        for _ in range(1 if affine else _PROJECTION_STEPS):
            mapped = shape_functions(self._shape, self._order, places).transpose(1, 0, 2) @ arms
            misses, slopes = mapped[:, 0, :, None], mapped[:, 1:]
            metric = slopes @ slopes.transpose(0, 2, 1)
            # A facet may be singular on its rim, as at a crack tip.
            damping = 1e-14 * metric.max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
            metric += damping * np.eye(places.shape[1])
            places = np.clip(places - np.linalg.solve(metric, slopes @ misses)[..., 0], 0, 1)
            if is_simplex(self._shape):
                places /= np.maximum(places.sum(axis=1, keepdims=True), 1)
        weights = shape_functions(self._shape, self._order, places)[0]
        return length(np.einsum("pn,pna->ap", weights, arms))


def _heights(mesh: Mesh, cells: NDArray) -> NDArray[np.float64]:
    heights = np.empty(len(cells))
    middle = corner_points(mesh.cell_type).mean(axis=0, keepdims=True)
    for batch, vectors in tangents(mesh.piece, cells, middle):
        heights[batch] = least_height(vectors)[0]
    return heights


def _share(comm: MPI.Comm, probes: _Probes, boxes: Boxes) -> _Probes:
    """Give each rank the probes within the bounds of its boxes. Collective."""
    points, reaches = probes.points, boxes.reaches()
    own_lower = (boxes.centres - reaches).min(axis=0, initial=np.inf)
    own_upper = (boxes.centres + reaches).max(axis=0, initial=-np.inf)
    chosen = [np.zeros(0, dtype=np.int64)] * comm.size
    for rank, (lower, upper) in enumerate(comm.allgather((own_lower, own_upper))):
        if (lower <= own_upper).all() and (own_lower <= upper).all():
            chosen[rank] = np.flatnonzero(((lower <= points) & (points <= upper)).all(axis=1))
    route = Route(comm, np.repeat(np.arange(comm.size), list(map(len, chosen))))
    sent = np.concatenate(chosen)
    return _Probes(**{name: route.send(rows[sent]) for name, rows in vars(probes).items()})
