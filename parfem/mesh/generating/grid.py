"""Intervals, rectangles and boxes. Each rank makes its own block, so nothing is partitioned."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from parfem.mesh.ancestry import Lattice
from parfem.mesh.mesh import Mesh
from parfem.mesh.parts import Part
from parfem.mesh.piece import Piece
from parfem.mesh.reference import DIMENSIONS, SIMPLICES, corner_points, entity_corners, is_simplex
from parfem.parallel.errors import InputError

AXES = "xyz"
# With fewer, two different edges would join the same two vertices.
_FEWEST_PERIODIC_CELLS = 3


def grid_mesh(
    cells: int | Sequence[int],
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    cell_type: str | None = None,
    periodic: Sequence[str] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Mesh:
    """An interval, rectangle or box with `cells` along each axis. Collective.

    It spans 0 to 1 and is cut into simplices unless told otherwise. Its sides are named xmin,
    xmax, ymin and so on, and numbered from 1, except those joined by `periodic`.
    """
    counts = [int(count) for count in np.atleast_1d(cells)]
    dim = len(counts)
    if dim not in SIMPLICES or min(counts) < 1:
        raise InputError(f"cells = {counts}: give one to three positive counts")
    cell_type = cell_type or SIMPLICES[dim]
    if DIMENSIONS.get(cell_type) != dim:
        fitting = " or ".join(repr(name) for name, d in DIMENSIONS.items() if d == dim)
        raise InputError(f"cell type {cell_type!r} does not fill {dim} dimensions; use {fitting}")
    box = np.array([_corner(lower, 0.0, dim), _corner(upper, 1.0, dim)])
    if not (np.isfinite(box).all() and (box[0] < box[1]).all()):
        raise InputError(f"upper = {box[1].tolist()} must lie above lower = {box[0].tolist()}")
    for axis in periodic:
        if axis not in list(AXES[:dim]):
            raise InputError(f"periodic axis {axis!r} is not one of {list(AXES[:dim])}")
        if counts[AXES.index(axis)] < _FEWEST_PERIODIC_CELLS:
            raise InputError(f"periodic axis {axis!r} needs at least 3 cells along it")
    wraps = [axis in periodic for axis in AXES[:dim]]
    block = _block([range(count) for count in counts], comm.size, comm.rank)
    mesh = Mesh(comm, _piece(cell_type, counts, box, wraps, block))
    if dim > 1:
        lattice = Lattice(tuple(np.arange(n + 1) for n in counts), box[1] - box[0], tuple(wraps))
        mesh.ancestry = lattice if lattice.can_coarsen() else None
    return mesh


def _corner(given: ArrayLike | None, default: float, dim: int) -> NDArray[np.float64]:
    corner = np.asarray(default if given is None else given, dtype=float)
    if corner.shape not in ((), (dim,)):
        raise InputError(f"the corner {corner.tolist()} needs {dim} coordinates, as cells has")
    return np.broadcast_to(corner, dim)


def _block(bricks: list[range], ranks: int, rank: int) -> list[range]:
    """This rank's bricks, by halving the ranks and the longest side in turn."""
    while ranks > 1:
        axis = max(range(len(bricks)), key=lambda axis: (len(bricks[axis]), axis))
        lower_ranks = ranks // 2
        cut = round(len(bricks[axis]) * lower_ranks / ranks)
        if rank < lower_ranks:
            bricks[axis], ranks = bricks[axis][:cut], lower_ranks
        else:
            bricks[axis], ranks, rank = bricks[axis][cut:], ranks - lower_ranks, rank - lower_ranks
    return bricks


def _brick_cells(cell_type: str) -> NDArray[np.int64]:
    """The cells of one brick, as [cell][corner][axis] offsets of 0 or 1."""
    if not is_simplex(cell_type):
        return corner_points(cell_type).astype(np.int64)[None]
    steps = np.eye(DIMENSIONS[cell_type], dtype=np.int64)
    paths = itertools.permutations(steps)
    return np.array([np.cumsum([0 * steps[0], *path], axis=0) for path in paths])


def _lattice(terms: Sequence[ArrayLike]) -> NDArray:
    """All sums of one entry from each axis's terms, the first axis running fastest."""
    total = np.asarray(terms[0])
    for term in terms[1:]:
        total = np.add.outer(term, total).ravel()
    return total


def _strides(sizes: Sequence[int]) -> list[int]:
    return [math.prod(sizes[:axis]) for axis in range(len(sizes))]


def _piece(
    cell_type: str, counts: list[int], box: NDArray, wraps: list[bool], block: list[range]
) -> Piece:
    dim, pattern = len(counts), _brick_cells(cell_type)
    bricks = [np.arange(span.start, span.stop) for span in block]
    planes = [np.arange(span.start, span.stop + 1) for span in block]
    vertex_counts = [count + (not wrap) for count, wrap in zip(counts, wraps, strict=True)]
    node_strides = _strides([len(along) for along in planes])
    axes = range(dim)

    share = [planes[axis] / counts[axis] for axis in axes]
    along = [(1 - share[axis]) * box[0, axis] + share[axis] * box[1, axis] for axis in axes]
    nodes = np.stack([grid.ravel() for grid in np.meshgrid(*along[::-1], indexing="ij")[::-1]], 1)
    vertices = _lattice([planes[a] % vertex_counts[a] * _strides(vertex_counts)[a] for a in axes])
    first_nodes = _lattice([np.arange(len(bricks[a])) * node_strides[a] for a in axes])
    cell_nodes = first_nodes.astype(np.int32)[:, None, None] + (pattern @ node_strides).astype("i4")
    brick_ids = _lattice([bricks[a] * _strides(counts)[a] for a in axes])

    facets = pattern[:, entity_corners(cell_type, dim - 1)]
    labels = np.zeros((len(brick_ids), *facets.shape[:2]), dtype=np.int32)
    parts = []
    for axis, side in itertools.product(axes, (0, 1)):
        if not wraps[axis]:
            number = 2 * axis + side + 1
            at_side = brick_ids // _strides(counts)[axis] % counts[axis] == side * (
                counts[axis] - 1
            )
            labels[at_side] += number * (facets[..., axis] == side).all(axis=2)
            parts.append(Part(AXES[axis] + ("min", "max")[side], "boundary", number, (number,)))
    labels = labels.reshape(-1, facets.shape[1])
    piece = Piece(
        cell_type=cell_type,
        order=1,
        nodes=nodes,
        node_vertices=vertices,
        cell_nodes=cell_nodes.reshape(-1, pattern.shape[1]),
        cell_ids=(brick_ids[:, None] * len(pattern) + np.arange(len(pattern))).ravel(),
        labels={dim: np.zeros((len(labels), 1), dtype=np.int32), dim - 1: labels},
        exterior=labels > 0,
        parts=tuple(parts),
    )
    return piece if len(piece) else piece.take(slice(0))
