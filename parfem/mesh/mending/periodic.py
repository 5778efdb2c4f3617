"""Join the sides of a mesh from a file, so that it is periodic. All of it is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.mending.validate import format_point
from parfem.mesh.piece import Piece
from parfem.mesh.reference import entity_corners
from parfem.mesh.rows import least_joined, matches, row_keys
from parfem.mesh.topology import find_exterior
from parfem.parallel.agreement import on_root
from parfem.parallel.directory import Directory
from parfem.parallel.errors import InputError

_SAME = 1e-7  # of the mesh's size
_CURE = "mesh both sides alike (in Gmsh, with Periodic Curve or Periodic Surface)"


def matching_sides(comm: MPI.Comm, piece: Piece, axes: Sequence[str]) -> NDArray[np.int64]:
    """The pairs of vertices that face each other at the two ends of the mesh along the axes."""
    corners = np.flatnonzero(piece.node_vertices >= 0)
    points, pairs = piece.nodes[corners], [np.zeros((0, 2), dtype=np.int64)]
    box = np.array([points.min(axis=0, initial=np.inf), -points.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
    box[1] *= -1
    slack = _SAME * np.ptp(box, axis=0).max()
    for name in axes:
        if name not in list("xyz"[: piece.gdim]):
            raise InputError(f"periodic axis {name!r} is not one of {list('xyz'[: piece.gdim])}")
        axis = "xyz".index(name)
        ends = [corners[abs(points[:, axis] - end) <= slack] for end in box[:, axis]]
        sides = [comm.gather((piece.node_vertices[at], piece.nodes[at])) for at in ends]
        pairs.append(on_root(comm, lambda: _paired(sides, axis, slack)))  # noqa: B023
    return np.concatenate(pairs)


def _paired(gathered: list, axis: int, slack: float) -> NDArray[np.int64]:
    vertices, points = [], []
    for parts in gathered:
        numbers, first = np.unique(np.concatenate([part[0] for part in parts]), return_index=True)
        vertices.append(numbers)
        points.append(np.concatenate([part[1] for part in parts])[first])
    both = np.concatenate(points)
    rows = np.zeros(both.shape, dtype=np.int64)
    for other in set(range(both.shape[1])) - {axis}:
        order = np.argsort(both[:, other])
        rows[order[1:], other] = np.cumsum(np.diff(both[order, other]) > slack)
    lower, upper = np.split(row_keys(rows), [len(vertices[0])])
    alone = np.r_[~np.isin(lower, upper), ~np.isin(upper, lower)]
    if alone.any():
        raise InputError(
            f"its sides across {'xyz'[axis]} do not match: {alone.sum()} of their nodes face none, "
            f"such as that at {format_point(both[alone][0].tolist())}; {_CURE}"
        )
    first, second = matches(lower, upper)
    return np.stack([vertices[0][first], vertices[1][second]], axis=1)


def join_vertices(comm: MPI.Comm, piece: Piece, pairs: NDArray) -> Piece:
    """The piece in which each pair of vertices is one. All ranks give all the pairs."""
    listed, ends = np.unique(pairs.ravel(), return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    least = least_joined(len(listed), first, second)
    is_joined, vertices = np.isin(piece.node_vertices, listed), piece.node_vertices.copy()
    vertices[is_joined] = listed[least[np.searchsorted(listed, vertices[is_joined])]]
    joined = replace(piece, node_vertices=vertices)
    _refuse_thin(comm, piece, joined, is_joined)
    joined = find_exterior(comm, joined)
    _refuse_open_sides(comm, joined, piece.exterior, is_joined)
    return _with_shared_labels(comm, joined, is_joined)


def _entities(piece: Piece, dim: int, marked: NDArray, every: bool) -> tuple[NDArray, ...]:
    """The cells, local numbers and corners of the entities with all corners marked, or some."""
    local = entity_corners(piece.cell_type, dim)
    corners = marked[piece.corner_nodes][:, local]
    cells, entities = np.nonzero(corners.all(axis=2) if every else corners.any(axis=2))
    return cells, entities, piece.corner_nodes[cells[:, None], local[entities]]


def _refuse_at(comm: MPI.Comm, corners: NDArray, message: str) -> None:
    found = [point for own in comm.allgather(corners[:1].mean(axis=1).tolist()) for point in own]
    if found:
        raise InputError(message.format(format_point(min(found))))


def _refuse_thin(comm: MPI.Comm, apart: Piece, joined: Piece, is_joined: NDArray) -> None:
    nodes = _entities(apart, 1, is_joined, False)[2]
    ends = joined.node_vertices[nodes]
    own = np.where(is_joined[nodes], apart.node_vertices[nodes], 0).sum(axis=1)
    is_twice = Directory(comm, np.sort(ends, axis=1)).maximum(own) != own
    faulty = (ends[:, 0] == ends[:, 1]) | (is_twice & ~is_joined[nodes].all(axis=1))
    _refuse_at(
        comm,
        apart.nodes[nodes[faulty]],
        "near {} fewer than 3 cells lie between its periodic sides; mesh it more finely",
    )


def _refuse_open_sides(comm: MPI.Comm, piece: Piece, before: NDArray, is_joined: NDArray) -> None:
    """A facet whose corners are all joined, yet faces none, lies in the plane of one that does."""
    cells, facets, nodes = _entities(piece, piece.tdim - 1, is_joined, True)
    if piece.tdim < 3:
        return
    corners, is_open = piece.nodes[nodes], piece.exterior[cells, facets]
    closed = before[cells, facets] & ~is_open
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    seen = np.concatenate(comm.allgather(np.unique(normals[closed].round(3), axis=0)[:100]))
    is_side = (abs(normals @ seen.T) > 0.99).any(axis=1) | (not len(seen))
    _refuse_at(
        comm,
        corners[is_open & is_side],
        "its periodic sides have matching nodes, but are cut differently near {}; " + _CURE,
    )


def _with_shared_labels(comm: MPI.Comm, piece: Piece, is_joined: NDArray) -> Piece:
    """A joined entity lies in the parts of both its sides."""
    labels, parts = dict(piece.labels), piece.parts
    for dim in sorted(set(labels) - {piece.tdim}):
        cells, entities, nodes = _entities(piece, dim, is_joined, True)
        copies, own = Directory(comm, np.sort(piece.node_vertices[nodes], axis=1)), labels[dim]
        both = np.stack([s * copies.maximum(s * own[cells, entities]) for s in (-1, 1)], axis=1)
        labels[dim] = own.copy()
        for low, high in np.unique(np.concatenate(comm.allgather(np.unique(both, axis=0))), axis=0):
            if low != high:
                new = 1 + max(label for part in parts for label in part.labels)
                chosen = (both == (low, high)).all(axis=1)
                labels[dim][cells[chosen], entities[chosen]] = new
                parts = tuple(
                    replace(p, labels=(*p.labels, new)) if {low, high} & {*p.labels} else p
                    for p in parts
                )
    return replace(piece, labels=labels, parts=parts)
