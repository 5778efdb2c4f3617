"""The disc and the ball: a hexagon or an icosahedron, cut evenly and blown up shell by shell."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.distribute import distribute
from parfem.mesh.mesh import Mesh
from parfem.mesh.parts import Part
from parfem.mesh.piece import Piece
from parfem.mesh.reference import SIMPLICES, entity_corners
from parfem.mesh.refining.refine import follow_boundary
from parfem.mesh.refining.subdivision import boundary_nodes
from parfem.mesh.rows import entity_rows, number_rows
from parfem.parallel.directory import Directory
from parfem.parallel.errors import InputError
from parfem.parallel.numbering import slab_starts

_MOST_CELLS = 2.0**56  # beyond this, the keys of the vertices overflow


def round_mesh(
    dim: int, radius: float, size: float, comm: MPI.Comm = MPI.COMM_WORLD, order: int = 1
) -> Mesh:
    """A disc or ball around the origin, of simplices with edges of about `size`. Collective.

    Its boundary is named "wall", and stays on the circle or sphere under refinement. With
    `order` 2 the cells there are curved, which fields of degree 2 need to keep their accuracy.
    """
    if dim not in (2, 3) or order not in (1, 2):
        raise InputError(f"dim = {dim}, order = {order}: dim must be 2 or 3, and order 1 or 2")
    if not (0 < radius < math.inf and 0 < size < math.inf):
        raise InputError(f"radius = {radius} and size = {size} must be positive and finite")
    if radius / size > _MOST_CELLS ** (1 / dim):
        raise InputError(f"size = {size} gives too many cells for radius = {radius}; raise it")
    piece = _slab(comm, dim, radius, max(1, round(radius / size)))
    onto_wall = partial(_at_distance, radius)
    if order == 2:
        piece = _with_midpoints(piece)
        nodes = boundary_nodes(comm, piece)
        nodes = nodes[piece.node_vertices[nodes] < 0]
        piece.nodes[nodes] = onto_wall(piece.nodes[nodes])
    mesh = distribute(comm, piece)
    follow_boundary(mesh, onto_wall)
    return mesh


def _at_distance(distance: float | NDArray, points: NDArray) -> NDArray[np.float64]:
    now = np.sqrt(sum(axis * axis for axis in points.T))
    return points * (distance / np.where(now > 0, now, 1.0))[:, None]


def _polytope(dim: int) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The tips of a regular hexagon or icosahedron with edges of length 2, and its facets."""
    if dim == 2:
        root = math.sqrt(3)
        tips = np.array([(2, 0), (1, root), (-1, root), (-2, 0), (-1, -root), (1, -root)])
    else:
        golden, signs = (1 + math.sqrt(5)) / 2, (-1, 1)
        flat = np.array([(0, a, b * golden) for a in signs for b in signs])
        tips = np.concatenate([np.roll(flat, turn, axis=1) for turn in range(3)])
    near = np.linalg.norm(tips[:, None] - tips, axis=2) < 2.5
    choices = itertools.combinations(range(len(tips)), dim)
    return tips, np.array([choice for choice in choices if near[np.ix_(choice, choice)].all()])


def _slab(comm: MPI.Comm, dim: int, radius: float, shells: int) -> Piece:
    """This rank's range of the cells. The cone over each facet holds shells^dim of them."""
    tips, facets = _polytope(dim)
    ids = np.arange(*slab_starts(len(facets) * shells**dim, comm.size)[comm.rank : comm.rank + 2])
    cones, *bricks = np.unravel_index(ids, (len(facets), *[shells] * dim))
    # One simplex from each brick of a grid, folded by sorting its coordinates, fills the cone
    # shells >= y[0] >= y[1] >= ... >= 0 exactly once.
    path = np.tri(dim + 1, dim, -1, dtype=np.int32)
    lattice = -np.sort(-(np.stack(bricks, axis=1).astype(np.int32)[:, None] + path), axis=2)
    on_wall = (lattice[:, :, 0] == shells)[:, entity_corners(SIMPLICES[dim], dim - 1)].all(axis=2)

    lattice, cones = lattice.reshape(-1, dim), np.repeat(cones.astype(np.int32), dim + 1)
    cell_nodes, first = number_rows(np.column_stack([cones, lattice]))
    weights, spanning = -np.diff(lattice[first], axis=1, append=0), facets[cones[first]]
    keys = _vertex_keys(facets, spanning, weights, shells)
    numbers, first = number_rows(keys[:, None])
    weights, spanning = weights[first], spanning[first]
    points = np.asarray(sum(weights[:, k, None] * tips[spanning[:, k]] for k in range(dim)))
    return Piece(
        cell_type=SIMPLICES[dim],
        order=1,
        nodes=_at_distance(radius * (weights.sum(axis=1) / shells), points),
        node_vertices=Directory(comm, keys[first, None]).numbers,
        cell_nodes=numbers.astype(np.int32)[cell_nodes].reshape(-1, dim + 1),
        cell_ids=ids,
        labels={dim: np.zeros((len(ids), 1), dtype=np.int32), dim - 1: on_wall.astype(np.int32)},
        exterior=on_wall,
        parts=(Part("wall", "boundary", 1, (1,)),),
    )


def _vertex_keys(facets: NDArray, spanning: NDArray, weights: NDArray, shells: int) -> NDArray:
    """A number for each weighted sum of tips, the same from every cone that holds it."""
    dim = facets.shape[1]
    subsets = np.array(list(itertools.product((0, 1), repeat=dim)))
    all_tip_sets = np.unique((1 << facets) @ subsets.T)
    tip_sets = np.searchsorted(all_tip_sets, ((weights > 0) << spanning).sum(axis=1))
    digits = np.zeros(len(weights), dtype=np.int64)
    for weight in weights.T:
        digits = np.where(weight > 0, digits * (shells + 1) + weight, digits)
    return tip_sets * (shells + 1) ** dim + digits


def _with_midpoints(piece: Piece) -> Piece:
    ends = entity_corners(piece.cell_type, 1)
    rows = entity_rows(piece.cell_nodes, ends)
    numbers, first = number_rows(rows)
    middles = (len(piece.nodes) + numbers).astype(np.int32).reshape(-1, len(ends))
    return replace(
        piece,
        order=2,
        nodes=np.concatenate([piece.nodes, piece.nodes[rows[first]].mean(axis=1)]),
        node_vertices=np.concatenate([piece.node_vertices, np.full(len(first), -1)]),
        cell_nodes=np.hstack([piece.cell_nodes, middles]),
    )
