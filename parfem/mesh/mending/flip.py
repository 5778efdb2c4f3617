"""Improve a plane mesh of triangles by flipping edges, which moves no vertex."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.jacobians import length, wedge
from parfem.mesh.piece import Piece
from parfem.mesh.reference import entity_corners
from parfem.mesh.rows import entity_rows, twin_rows
from parfem.parallel.errors import InputError

# Four vertices on one circle could be flipped back and forth for ever.
_LEAST_GAIN = 1e-8


def flip_edges(whole: Piece) -> tuple[Piece, int]:
    """The constrained Delaunay mesh of a whole mesh's vertices, and the number of flips made.

    No other choice of edges has a larger smallest angle. The boundary, every edge in a named part
    and every edge between different regions stays.
    """
    if (whole.cell_type, whole.order, whole.gdim) != ("triangle", 1, 2):
        raise InputError(
            f"--improve needs straight triangles in the plane, not {whole.cell_type} cells of "
            f"order {whole.order} in {whole.gdim} dimensions; leave it out"
        )
    # Edge i lies opposite corner i, so each table has an entry for each of a cell's three slots.
    nodes, labels = whole.cell_nodes.flatten(), whole.labels[1].flatten()
    exterior = whole.exterior.flatten()
    flips = 0
    while len((pairs := _flippable(whole, nodes, labels))[0]):
        first, second = pairs
        # Call the cells (p, a, b) and (q, a, b). They become (p, a, q) and (q, p, b).
        first_a, first_b = _next(first), _next(_next(first))
        same_way = nodes[_next(second)] == nodes[first_a]
        second_a = np.where(same_way, _next(second), _next(_next(second)))
        second_b = np.where(same_way, _next(_next(second)), _next(second))
        nodes[first_b], nodes[second_a] = nodes[second], nodes[first]
        for table in (exterior, labels):
            table[first], table[second] = table[second_b], table[first_a]
            table[first_a] = table[second_b] = 0
        flips += len(first)
    cell_nodes = nodes.reshape(-1, 3)
    relabelled = {**whole.labels, 1: labels.reshape(-1, 3)}
    if 0 in whole.labels:
        at_nodes = np.zeros(len(whole.nodes), dtype=np.int32)
        at_nodes[whole.cell_nodes] = whole.labels[0]
        relabelled[0] = at_nodes[cell_nodes]
    flipped = replace(whole, cell_nodes=cell_nodes, labels=relabelled)
    return replace(flipped, exterior=exterior.reshape(-1, 3)), flips


def _next(slots: NDArray) -> NDArray:
    return slots - slots % 3 + (slots + 1) % 3


def _flippable(whole: Piece, nodes: NDArray, labels: NDArray) -> tuple[NDArray, NDArray]:
    """The two slots of edges whose opposite angles exceed 180 degrees, at most one in a cell."""
    first, second = twin_rows(entity_rows(nodes.reshape(-1, 3), entity_corners("triangle", 1)))
    regions = whole.labels[2][:, 0]
    excess = _angles(whole.nodes, nodes, first) + _angles(whole.nodes, nodes, second) - np.pi
    free = (labels[first] == 0) & (regions[first // 3] == regions[second // 3])
    edges = np.flatnonzero(free & (excess > _LEAST_GAIN))
    # In a shuffled order, a fixed share of the edges comes first in both of its cells.
    edges = np.random.RandomState(0).permutation(edges)
    turns = np.full(len(nodes), len(edges))
    turns[first[edges]] = turns[second[edges]] = np.arange(len(edges))
    earliest = turns.reshape(-1, 3).min(axis=1)
    chosen = np.minimum(earliest[first[edges] // 3], earliest[second[edges] // 3])
    edges = edges[chosen == np.arange(len(edges))]
    return first[edges], second[edges]


def _angles(points: NDArray, nodes: NDArray, slots: NDArray) -> NDArray[np.float64]:
    arms = points[nodes[[_next(slots), _next(_next(slots))]]] - points[nodes[slots]]
    return np.arctan2(length(wedge(arms.transpose(0, 2, 1))), (arms[0] * arms[1]).sum(axis=1))
