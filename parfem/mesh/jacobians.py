"""The derivatives of the map from the reference cell, for many cells at once."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.piece import Piece
from parfem.mesh.reference import shape_functions

_POINTS_AT_ONCE = 2**15


def tangents(piece: Piece, cells: NDArray, points: NDArray) -> Iterator[tuple[slice, NDArray]]:
    """Batch by batch, a slice of `cells` and dx/dX there: [reference axis][axis][point][cell]."""
    derivatives = shape_functions(piece.cell_type, piece.order, points)[1:, None]
    step = max(1, _POINTS_AT_ONCE // len(points))
    for start in range(0, len(cells), step):
        batch = slice(start, start + step)
        nodes = np.ascontiguousarray(piece.nodes[piece.cell_nodes[cells[batch]]].T)
        # Far from the origin, differences keep the digits that sums would lose.
        yield batch, derivatives @ (nodes - nodes[:, :1])


def wedge(vectors: NDArray) -> NDArray[np.float64]:
    """The oriented measure spanned by [vector][axis][...], as [component][...].

    It has one component, the determinant, where the vectors are as many as the axes.
    """
    if len(vectors) == 0:
        return np.ones((1, *vectors.shape[2:]))
    if len(vectors) == 1:
        return vectors[0]
    first, second = vectors[:2]
    if len(first) == 2:
        return (first[0] * second[1] - first[1] * second[0])[None]
    normal = np.cross(first, second, axis=0)
    return normal if len(vectors) == 2 else (normal * vectors[2]).sum(axis=0, keepdims=True)


def length(components: NDArray) -> NDArray[np.float64]:
    """The Euclidean norm over the first index."""
    return np.sqrt((components * components).sum(axis=0))


def least_height(vectors: NDArray) -> NDArray[np.float64]:
    """The least distance of one of [vector][axis][...] from the span of the others."""
    bases = [length(wedge(np.delete(vectors, index, axis=0))) for index in range(len(vectors))]
    return length(wedge(vectors)) / np.maximum(np.max(bases, axis=0), np.finfo(float).tiny)
