"""Replace cells by children whose corners are corners of the parent or centres of its entities.

Such points are given in halves: twice their coordinates on the parent's reference cell.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.piece import Piece
from parfem.mesh.polytopes import node_points
from parfem.mesh.reference import (
    DIMENSIONS,
    corner_points,
    entity_corners,
    geometry_element,
    is_simplex,
    shape_functions,
)
from parfem.mesh.rows import number_rows
from parfem.parallel.directory import Directory

Projection = Callable[[NDArray[np.float64]], NDArray[np.float64]]
Corners = tuple[int, ...]
# Lagrange functions take binary fractions halfway between their nodes, so rounding is exact.
_WEIGHT_STEP = 2.0**-36


@dataclass(frozen=True)
class Children:
    """Child i is the cell `shapes[kinds[i]]` within the cell `parents[i]` of a piece."""

    shapes: NDArray[np.int8]  # [kind][corner][axis], in halves
    kinds: NDArray[np.uint8]
    parents: NDArray[np.int32]
    ids: NDArray[np.int64]

    def gather(self, values: NDArray, table: NDArray) -> NDArray:
        """For each child, the columns `table[kind]` of its parent's row of values."""
        rows = np.empty((len(self.ids), table.shape[1]), dtype=values.dtype)
        for index, columns in enumerate(table.T.astype(np.int16)):
            rows[:, index] = values[self.parents, columns[self.kinds]]
        return rows


def simplex_shape(cell_type: str, centres: list[Corners]) -> NDArray[np.int8]:
    """The child that joins corners (i,) and midpoints (i, j), with i < j, of a sorted simplex.

    Its corners come in the order of the vertex numbers that `subdivide` gives them.
    """
    ordered = sorted(centres, key=lambda centre: (len(centre), centre))
    points = corner_points(cell_type)
    return np.array([points[centre[0]] + points[centre[-1]] for centre in ordered], dtype=np.int8)


def subdivide(
    comm: MPI.Comm, piece: Piece, children: Children, onto_boundary: Projection | None = None
) -> Piece:
    """The children, which follow the parents' maps and inherit their labels. Collective.

    `onto_boundary` moves the new nodes on exterior facets.
    """
    cell_type, order = piece.cell_type, piece.order
    weights = shape_functions(cell_type, 1, node_points(cell_type, order))[0]
    child_points = np.rint(order * (weights @ children.shapes.astype(float))).astype(int)
    lattice, table = np.unique(child_points.reshape(-1, piece.tdim), axis=0, return_inverse=True)
    table = table.reshape(child_points.shape[:2])

    needed = np.zeros((len(piece), len(lattice)), dtype=bool)
    for points in table.T.astype(np.int16):
        needed[children.parents, points[children.kinds]] = True
    nodes, lattice_nodes = _make_nodes(piece, lattice, needed)
    vertices = np.full(len(nodes), -1, dtype=np.int64)
    vertices[: len(piece.nodes)] = piece.node_vertices
    cell_nodes = children.gather(lattice_nodes, table)
    _number_vertices(comm, piece, lattice, lattice_nodes, cell_nodes, vertices)
    del needed, lattice_nodes

    def inherit(values: NDArray, dim: int) -> NDArray:
        holders = _holders(cell_type, children.shapes, dim)
        return children.gather(np.pad(values, [(0, 0), (0, 1)]), holders)

    fine = replace(
        piece,
        nodes=nodes,
        node_vertices=vertices,
        cell_nodes=cell_nodes,
        cell_ids=children.ids,
        labels={dim: inherit(labels, dim) for dim, labels in piece.labels.items()},
        exterior=inherit(piece.exterior, piece.tdim - 1),
    )
    if onto_boundary:
        moved = boundary_nodes(comm, fine)
        moved = moved[moved >= len(piece.nodes)]
        nodes[moved] = onto_boundary(nodes[moved])
    return fine


def _make_nodes(piece: Piece, lattice: NDArray, needed: NDArray) -> tuple[NDArray, NDArray]:
    """The old nodes and then the new, and the node at each needed [cell][lattice point]."""
    between = [_nodes_around(piece.cell_type, piece.order, point) for point in lattice]
    weights = shape_functions(piece.cell_type, piece.order, lattice / (2 * piece.order))[0]
    weights = np.rint(weights / _WEIGHT_STEP) * _WEIGHT_STEP
    lattice_nodes = np.full(needed.shape, -1, dtype=np.int32)
    blocks = [piece.nodes]
    for width in sorted(set(map(len, between))):
        points = [point for point, around in enumerate(between) if len(around) == width]
        if width == 1:
            lattice_nodes[:, points] = piece.cell_nodes[:, [between[p][0] for p in points]]
            continue
        chosen = needed[:, points]
        rows = piece.cell_nodes[:, [between[point] for point in points]][chosen]
        rows.sort(axis=1)
        numbers, first = number_rows(rows)
        found = np.full(chosen.shape, -1, dtype=np.int32)
        found[chosen] = sum(map(len, blocks)) + numbers
        lattice_nodes[:, points] = found
        cells, columns = np.divmod(np.flatnonzero(chosen)[first], len(points))
        blocks.append(np.empty((len(first), piece.gdim)))
        for column, point in enumerate(points):
            here = np.flatnonzero(columns == column)
            blocks[-1][here] = _combine(piece, cells[here], weights[point])
    return np.concatenate(blocks), lattice_nodes


def _nodes_around(cell_type: str, order: int, point: NDArray) -> list[int]:
    """The nodes that a point of the twice finer lattice is the centre of, seen from any cell."""
    nodes = np.rint(2 * order * node_points(cell_type, order)).astype(int)
    offsets = nodes - point
    if is_simplex(cell_type):
        offsets = np.column_stack([offsets, offsets.sum(axis=1)])
    return np.flatnonzero(np.abs(offsets).max(axis=1) <= 1).tolist()


def _combine(piece: Piece, cells: NDArray, weights: NDArray) -> NDArray[np.float64]:
    used = np.flatnonzero(weights)
    terms = piece.nodes[piece.cell_nodes[cells[None], used[:, None]]] * weights[used, None, None]
    if len(used) > 2:
        # In sorted order, every cell around a point gets the same sum to the last bit.
        terms.sort(axis=0)
    return np.asarray(sum(terms))


def _number_vertices(
    comm: MPI.Comm,
    piece: Piece,
    lattice: NDArray,
    lattice_nodes: NDArray,
    cell_nodes: NDArray,
    vertices: NDArray,
) -> None:
    """Number the new vertices after the old, by dimension and then by their entities' vertices."""
    is_corner = np.zeros(len(vertices) + 1, dtype=bool)  # the last entry answers for node -1
    is_corner[cell_nodes[:, : piece.corner_nodes.shape[1]]] = True
    columns = {tuple(point): column for column, point in enumerate(lattice.tolist())}
    total = comm.allreduce(int(vertices.max(initial=-1)), op=MPI.MAX) + 1
    for dim in range(1, 2 if is_simplex(piece.cell_type) else piece.tdim + 1):
        corners = entity_corners(piece.cell_type, dim)
        centres = np.rint(2 * piece.order * corner_points(piece.cell_type)[corners].mean(axis=1))
        homes = np.full(len(is_corner), -1, dtype=np.int64)
        for entity, centre in enumerate(map(tuple, centres.astype(int).tolist())):
            if centre in columns:
                places = np.arange(len(piece)) * len(corners) + entity
                homes[lattice_nodes[:, columns[centre]]] = places
        nodes = np.flatnonzero(is_corner & (homes >= 0))
        cells, entities = np.divmod(homes[nodes], len(corners))
        if dim == piece.tdim:
            rows = piece.cell_ids[cells, None]
        else:
            rows = np.sort(vertices[piece.cell_nodes[cells[:, None], corners[entities]]], axis=1)
        directory = Directory(comm, rows)
        vertices[nodes] = total + directory.numbers
        total += directory.total


def _holders(cell_type: str, shapes: NDArray, dim: int) -> NDArray[np.int64]:
    """By [kind][entity], the parent's entity of that dimension around it, or one past the last."""
    inside = _halves_in(cell_type, dim)[:, pack(shapes)]  # [parent's entity][kind][corner]
    holds = inside[:, :, entity_corners(cell_type, dim)].all(axis=3)
    return np.where(holds.any(axis=0), holds.argmax(axis=0), len(holds))


@cache
def _halves_in(cell_type: str, dim: int) -> NDArray[np.bool_]:
    """Whether each entity holds each packed point."""
    entities = corner_points(cell_type)[entity_corners(cell_type, dim)]
    inside = np.zeros((len(entities), 3 ** DIMENSIONS[cell_type]), dtype=bool)
    for row, corners in zip(inside, entities, strict=True):
        row[pack(np.array([a + b for a, b in itertools.product(corners, repeat=2)]))] = True
    return inside


def pack(halves: NDArray) -> NDArray[np.int8]:
    """One small number for each point [...][axis] that is given in halves."""
    return (halves @ 3 ** np.arange(halves.shape[-1])).astype(np.int8)


def unpack(packed: NDArray, dim: int) -> NDArray[np.float64]:
    """The reference coordinates [...][axis] of packed points."""
    return packed[..., None] // 3 ** np.arange(dim) % 3 / 2


def boundary_nodes(comm: MPI.Comm, piece: Piece) -> NDArray[np.int64]:
    """The nodes on exterior facets, also those of facets that other ranks hold. Collective."""
    element = geometry_element(piece.cell_type, piece.order)
    marked = np.zeros(len(piece.nodes), dtype=bool)
    for facet, closure in enumerate(element.entity_closure_dofs[piece.tdim - 1]):
        marked[piece.cell_nodes[piece.exterior[:, facet]][:, closure]] = True
    # A cell may touch the boundary with just a vertex or an edge, at its own copy of the nodes.
    known = np.flatnonzero(piece.node_vertices >= 0)
    marked[known] = Directory(comm, piece.node_vertices[known, None]).maximum(marked[known])
    if piece.order > 1 and piece.tdim == 3:
        ends = entity_corners(piece.cell_type, 1)
        cells, edges = np.nonzero(marked[piece.corner_nodes][:, ends].all(axis=2))
        rows = np.sort(piece.node_vertices[piece.cell_nodes[cells[:, None], ends[edges]]], axis=1)
        within = piece.cell_nodes[cells[:, None], np.array(element.entity_dofs[1])[edges]]
        marked[within[Directory(comm, rows).maximum(marked[within[:, 0]])]] = True
    return np.flatnonzero(marked)
