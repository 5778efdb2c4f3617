"""The shapes of cells, judged by their corners: smallest angle and aspect ratio."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.mesh.jacobians import least_height, length, wedge
from parfem.mesh.mesh import Mesh
from parfem.mesh.piece import Piece
from parfem.mesh.reference import entity_corners

HISTOGRAM_EDGES = (0, 5, 10, 20, 30, 40, 50, 60, 75, 90)
_WORST_LISTED = 5
_CELLS_AT_ONCE = 2**15
# The height of the regular cell with edges of length 1.
_IDEAL_HEIGHT = {"triangle": math.sqrt(3) / 2, "tetrahedron": math.sqrt(2 / 3)}
# So that equal cells fall into one bin, and are ranked by their ids, whatever the round-off.
_DECIMALS = 8


@dataclass(frozen=True, order=True)
class PoorCell:
    smallest_angle: float
    cell_id: int
    aspect_ratio: float
    centre: list[float]


@dataclass(frozen=True)
class Quality:
    shortest_edge: float
    longest_edge: float
    largest_aspect_ratio: float
    histogram: list[int]  # cells by smallest angle, between HISTOGRAM_EDGES
    worst: list[PoorCell]  # the smallest angle first


def cell_shapes(piece: Piece) -> NDArray[np.float64]:
    """For each cell: smallest angle in degrees, aspect ratio, shortest edge, longest edge.

    In three dimensions the angle is that between faces. The aspect ratio is the longest edge over
    the least height, scaled to be 1 for a regular cell. An interval counts as regular.
    """
    edges = entity_corners(piece.cell_type, 1)
    found = np.zeros((4, len(piece)))
    for start in range(0, len(piece), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        points = piece.nodes[piece.corner_nodes[cells]].transpose(1, 2, 0)
        lengths = length((points[edges[:, 1]] - points[edges[:, 0]]).transpose(1, 0, 2))
        frames = [
            points[edges[:, ::-1][edges == corner]] - points[corner]
            for corner in range(len(points))
        ]
        longest = lengths.max(axis=0)
        height = np.min([least_height(frame) for frame in frames], axis=0)
        found[0, cells] = np.min([_smallest_angle(frame) for frame in frames], axis=0)
        ideal = _IDEAL_HEIGHT.get(piece.cell_type, 1.0)
        found[1, cells] = ideal * longest / np.maximum(height, np.finfo(float).eps * longest)
        found[2:, cells] = lengths.min(axis=0), longest
    return found


def _smallest_angle(edges: NDArray) -> NDArray[np.float64]:
    """Between the edges [edge][axis][cell] that meet at a corner, or the faces that they span."""
    if len(edges) == 1:
        return np.full(edges.shape[2], 90.0)
    pairs = [edges]
    if len(edges) == 3:
        pairs = [
            np.cross(edges[i], edges[[i - 1, i - 2]], axisa=0, axisb=1, axisc=1) for i in range(3)
        ]
    angles = [np.arctan2(length(wedge(pair)), (pair[0] * pair[1]).sum(axis=0)) for pair in pairs]
    return np.degrees(np.min(angles, axis=0))


def assess(mesh: Mesh) -> Quality:
    """Collective."""
    piece, comm = mesh.owned_piece(), mesh.comm
    angles, ratios, shortest, longest = cell_shapes(piece)
    angles = angles.round(_DECIMALS)
    histogram = np.histogram(np.minimum(angles, 90), HISTOGRAM_EDGES)[0]
    worst = [
        PoorCell(
            float(angles[cell]),
            int(piece.cell_ids[cell]),
            float(ratios[cell]),
            piece.nodes[piece.corner_nodes[cell]].mean(axis=0).tolist(),
        )
        for cell in np.lexsort([piece.cell_ids, angles])[:_WORST_LISTED]
    ]
    return Quality(
        shortest_edge=comm.allreduce(float(shortest.min(initial=np.inf)), op=MPI.MIN),
        longest_edge=comm.allreduce(float(longest.max(initial=0)), op=MPI.MAX),
        largest_aspect_ratio=comm.allreduce(float(ratios.max(initial=0)), op=MPI.MAX),
        histogram=comm.allreduce(histogram).tolist(),
        worst=comm.allreduce(worst, op=lambda one, other: sorted(one + other)[:_WORST_LISTED]),
    )
