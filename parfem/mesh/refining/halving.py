"""The children of uniform refinement, which halves every edge."""

import itertools

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.piece import Piece
from parfem.mesh.reference import corner_points, entity_corners, is_simplex
from parfem.mesh.refining.subdivision import Children, Corners, simplex_shape

# The inner diagonals of a tetrahedron join the midpoints of opposite edges.
_DIAGONALS = (((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2)))


def halve(piece: Piece) -> Children:
    """Cell c of the mesh becomes the n = 2, 4 or 8 cells from n c on."""
    count = 2**piece.tdim
    kinds = np.tile(np.arange(count, dtype=np.uint8), (len(piece), 1))
    if is_simplex(piece.cell_type):
        centres = _simplex_children(piece.tdim)
        shapes = np.array([simplex_shape(piece.cell_type, child) for child in centres])
    else:
        corners = corner_points(piece.cell_type).astype(np.int8)
        shapes = corners[:, None] + corners
    if piece.cell_type == "tetrahedron":
        kinds[:, 4:] += 4 * _best_diagonals(piece, shapes[4:])[:, None]
    parents = np.repeat(np.arange(len(piece), dtype=np.int32), count)
    ids = piece.cell_ids[:, None] * count + np.arange(count)
    return Children(shapes, kinds.ravel(), parents, ids.ravel())


def _simplex_children(dim: int) -> list[list[Corners]]:
    """Those at the corners, and then the inner ones: for a tetrahedron, four on each diagonal."""
    edges: list[Corners] = list(itertools.combinations(range(dim + 1), 2))
    children = [[(corner,), *(e for e in edges if corner in e)] for corner in range(dim + 1)]
    if dim == 2:
        children.append(edges)
    for diagonal in _DIAGONALS if dim == 3 else ():
        ring = itertools.product(*(other for other in _DIAGONALS if other != diagonal))
        children += [[*diagonal, *side] for side in ring]
    return children


def _best_diagonals(piece: Piece, inner: NDArray) -> NDArray[np.uint8]:
    """The diagonal whose worst child has the least sum of squared edges.

    Children have equal volumes, so this is the best mean ratio. Each child can be cut again into
    only the shapes of its siblings, so no later level has a worse cell than the first.
    """
    edges = entity_corners("tetrahedron", 1)
    steps = (inner[:, edges[:, 1]] - inner[:, edges[:, 0]]).astype(float)
    steps = np.concatenate([-steps.sum(axis=2, keepdims=True), steps], axis=2)
    # A squared distance is minus the sum of step[i] step[j] times the squared edge ij.
    weights = -(steps[:, :, edges[:, 0]] * steps[:, :, edges[:, 1]]).sum(axis=1)
    squares = [squared_lengths(piece, edge) for edge in edges]
    worst = np.zeros((len(_DIAGONALS), len(piece)))
    for child, row in enumerate(weights):
        total = sum(weight * square for weight, square in zip(row, squares, strict=True))
        np.maximum(worst[child // 4], total, out=worst[child // 4])
    return worst.argmin(axis=0).astype(np.uint8)


def squared_lengths(piece: Piece, ends: NDArray) -> NDArray[np.float64]:
    """The squared distance between two corners, in each cell."""
    first, second = piece.cell_nodes[:, ends].T
    return np.asarray(sum((axis[first] - axis[second]) ** 2 for axis in piece.nodes.T))
