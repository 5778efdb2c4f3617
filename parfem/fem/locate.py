"""Find the cell and the reference coordinates of points."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.fem.nodal import in_chunks
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import corner_points, is_simplex, shape_functions
from parfem.parallel.errors import InputError

# How far outside a cell, as a share of its size, a point counts as inside.
_ROUND_OFF = 1e-9
_NEAR_MISS = 0.1
_NEWTON_ITERATIONS = 12
_PAIRS_AT_ONCE = 1 << 22


def locate(mesh: Mesh, points: NDArray) -> tuple[NDArray, NDArray, NDArray[np.float64]]:
    """The points that fall to this rank, their cells and reference coordinates. Collective.

    Each point falls to one rank: that with the nearest cell, and among equals the lowest cell id.
    """
    found, cells = _candidates(mesh, points)
    reference, miss = pull_back(mesh, cells, points[found])
    miss[miss < _ROUND_OFF] = 0
    miss[~(miss <= _NEAR_MISS) | _beyond_flat_side(mesh, points)[found]] = np.inf

    nearest = _least(mesh.comm, len(points), found, miss, np.inf)
    if np.isinf(nearest).any():
        lower, upper = mesh.bounds.tolist()
        raise InputError(
            f"the point {points[np.isinf(nearest)][0].tolist()} lies outside the mesh, "
            f"which spans {lower} to {upper}"
        )
    ids = np.where(
        miss <= nearest[found] + _ROUND_OFF, mesh.piece.cell_ids[cells], mesh.total_cells
    )
    mine = ids == _least(mesh.comm, len(points), found, ids, mesh.total_cells)[found]
    return found[mine], cells[mine], reference[mine]


def _least(comm: MPI.Comm, count: int, index: NDArray, values: NDArray, default: float) -> NDArray:
    least = np.full(count, default, dtype=values.dtype)
    np.minimum.at(least, index, values)
    comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    return least


def _candidates(mesh: Mesh, points: NDArray) -> tuple[NDArray, NDArray]:
    """The pairs (point, owned cell) where the point is in the cell's widened bounding box."""
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for chunk in in_chunks(mesh.owned_cells):
        nodes = mesh.piece.nodes[mesh.piece.cell_nodes[chunk].T]
        lower, upper = nodes.min(axis=0), nodes.max(axis=0)
        margin = 2 * _NEAR_MISS * (upper - lower).max(axis=1, keepdims=True)
        lower, upper = lower - margin, upper + margin
        near = np.flatnonzero(((points >= lower.min(0)) & (points <= upper.max(0))).all(axis=1))
        for some in np.array_split(near, 1 + len(near) * len(lower) // _PAIRS_AT_ONCE):
            within = (points[some, None] >= lower) & (points[some, None] <= upper)
            point, cell = np.nonzero(within.all(axis=2))
            pairs.append(np.stack([some[point], chunk.start + cell]))
    found, cells = np.concatenate(pairs, axis=1)
    return found, cells


def pull_back(mesh: Mesh, cells: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """Each point's reference coordinates in its cell, and how far outside it is, in cell sizes."""
    if not len(cells):
        return np.zeros((0, mesh.tdim)), np.zeros(0)
    nodes = mesh.piece.nodes[mesh.piece.cell_nodes[cells]] - points[:, None]
    reference = np.tile(corner_points(mesh.cell_type).mean(axis=0), (len(cells), 1))
    affine = mesh.order == 1 and is_simplex(mesh.cell_type)
    for _ in range(1 if affine else _NEWTON_ITERATIONS):
        offset, *tangents = np.einsum(
            "dpn,pnx->dpx", shape_functions(mesh.cell_type, mesh.order, reference), nodes
        )
        step = np.linalg.pinv(np.stack(tangents, axis=2)) @ offset[..., None]
        reference = np.clip(reference - step[..., 0], -1, 2)
    inside = np.clip(reference, 0, 1)
    if is_simplex(mesh.cell_type):
        inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1)
    gap = np.einsum("pn,pnx->px", shape_functions(mesh.cell_type, mesh.order, inside)[0], nodes)
    size = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
    return reference, np.linalg.norm(gap, axis=1) / size


def _beyond_flat_side(mesh: Mesh, points: NDArray) -> NDArray[np.bool_]:
    """Which points lie past a side of the bounding box on which whole facets lie. Collective.

    A near miss is forgiven only where the mesh may stand for a curved boundary. A curve or a
    surface in a higher dimension may be missed anywhere.
    """
    lower, upper = mesh.bounds
    slack = _ROUND_OFF * (upper - lower).max()
    past = np.array([points < lower - slack, points > upper + slack])
    if not past.any():
        return past.any(axis=(0, 2))
    cells, facets = np.nonzero(mesh.piece.exterior)
    on_side = abs(mesh.midpoints(mesh.tdim - 1, cells, facets) - mesh.bounds[:, None]) <= slack
    # One facet alone may be the chord of a curve that happens to run along an axis.
    enough = 1 if mesh.tdim == 1 or mesh.total_cells < 16 else 2**mesh.tdim // 2
    counts = mesh.comm.allreduce(on_side[:, cells < mesh.owned_cells].sum(axis=1))
    return (past & (counts >= enough)[:, None]).any(axis=(0, 2))
