"""Carry a function from a mesh to its refinement."""

import numpy as np
from numpy.typing import NDArray

from parfem.fem.function import Function
from parfem.fem.nodal import in_chunks
from parfem.fem.nodes import Nodes
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import shape_functions
from parfem.mesh.refining.refine import Lineage, lineage
from parfem.parallel.directory import look_up
from parfem.parallel.errors import InputError

_NEWTON_STEPS = 8


def transfer(source: Function, target: Function) -> Function:
    """Give `target`, on a mesh that `refine` made from that of `source`, its values. Collective.

    This is interpolation at the target's nodes, so it is exact where the target's space holds the
    source's. The spaces may differ in family and degree.
    """
    coarse, fine = source.space.mesh, target.space.mesh
    origin = lineage(fine)
    if origin is None or origin.parent_mesh() is not coarse:
        raise InputError(
            "the target's mesh must be made by one call of refine from the source's mesh; "
            "over several levels, transfer level by level"
        )
    if len(source.space.scalars) != len(target.space.scalars):
        raise InputError(
            f"a function of shape {source.space.shape} does not fit shape {target.space.shape}"
        )
    source.update_ghosts()
    ids, parents = np.unique(origin.parent_ids[: fine.assembled_cells], return_inverse=True)

    def from_parents(values: NDArray, of_cells: NDArray) -> NDArray:
        table = [lambda cells: values[of_cells[cells]]]
        return look_up(coarse.comm, coarse.piece.cell_ids, ids, table)[0]

    geometry = None if origin.nested else from_parents(coarse.piece.nodes, coarse.piece.cell_nodes)
    groups: dict[tuple[Nodes, Nodes], list] = {}
    for old, new in zip(source.space.scalars, target.space.scalars, strict=True):
        given = from_parents(source.array[old.unknowns], old.nodes.of_cells)
        groups.setdefault((old.nodes, new.nodes), []).append((given, target.array[new.owned]))
    for (old_nodes, nodes), members in groups.items():
        for chunk in in_chunks(len(nodes.homes)):
            homes = nodes.homes[chunk]
            rows = parents[homes // len(nodes.points)]
            points = _in_parents(fine, origin, nodes, homes)
            if geometry is not None:
                points = _pull_back(coarse, geometry[rows], nodes.coordinates(homes), points)
            basis = old_nodes.element.basix_element.tabulate(0, points)[0, :, :, 0]
            for given, values in members:
                values[chunk] = np.einsum("pn,pn->p", basis, given[rows])
    target.update_ghosts()
    return target


def _in_parents(fine: Mesh, origin: Lineage, nodes: Nodes, homes: NDArray) -> NDArray[np.float64]:
    """Where nodes lie on the reference cell of their cells' parents."""
    cells, local = np.divmod(homes, len(nodes.points))
    weights = shape_functions(fine.cell_type, 1, nodes.points)[0]
    corners = origin.corners(cells, fine.tdim)
    return np.ascontiguousarray(np.einsum("pc,pca->pa", weights[local], corners))


def _pull_back(coarse: Mesh, nodes: NDArray, targets: NDArray, points: NDArray) -> NDArray:
    """Correct the points for splitting and for a boundary that moved, which both shift nodes."""
    targets, nodes = targets - nodes[:, 0], nodes - nodes[:, :1]
    for _ in range(_NEWTON_STEPS):
        table = shape_functions(coarse.cell_type, coarse.order, points)
        mapped = table.transpose(1, 0, 2) @ nodes
        tangents, miss = mapped[:, 1:], targets - mapped[:, 0]
        metric = tangents @ tangents.transpose(0, 2, 1)
        # A corner with a straight angle has no inverse, and no need of one.
        metric += 1e-14 * np.trace(metric, axis1=1, axis2=2)[:, None, None] * np.eye(coarse.tdim)
        step = np.linalg.solve(metric, tangents @ miss[:, :, None])[:, :, 0]
        points = points + np.clip(step, -0.25, 0.25)
        if np.abs(step).max() < 1e-12:
            break
    return points
