"""Make simplices of a file's mixed cells, prisms, pyramids and collapsed cells."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.jacobians import wedge
from parfem.mesh.mending.cells import Cells
from parfem.mesh.polytopes import corner_sets, node_points, shape_dimension, shape_entities
from parfem.mesh.reference import DIMENSIONS, geometry_element, is_simplex, shape_functions
from parfem.mesh.refining.split import Splitting, plan_splitting
from parfem.mesh.rows import number_rows
from parfem.parallel.errors import InputError

_ATTEMPTS = 60
_CELLS_AT_ONCE = 2048
# A simplex with less than this share of its cell's volume is worth another attempt.
_SLIVER = 1e-6

Labels = dict[int, NDArray[np.int32]]


@dataclass(frozen=True)
class SplitCells:
    points: NDArray[np.float64]
    cells: Cells
    labels: Labels


def needs_splitting(cells: list[Cells]) -> bool:
    shape = cells[0].shape
    if len(cells) > 1 or shape not in DIMENSIONS:
        return True
    return (
        not is_simplex(shape) and cells[0].order <= 2 and bool(_collapsed(cells[0].corners).any())
    )


def split_cells(
    points: NDArray, cells: list[Cells], labels: list[Labels], exact: bool
) -> SplitCells:
    """All cells as simplices. With `exact` their order is doubled, as warped faces need."""
    splittings = _plan(points, cells)
    collapsed = any(_collapsed(alike.corners).any() for alike in cells)
    if collapsed and cells[0].order > 2:
        raise InputError("it has collapsed cells of high order; export it with order 1 or 2")
    exact = exact and not collapsed
    tdim, order = shape_dimension(cells[0].shape), cells[0].order * (2 if exact else 1)
    nodes, numbers, inherited = [], [], []
    for alike, splitting, own in zip(cells, splittings, labels, strict=True):
        if exact:
            points, alike = _raise_order(points, alike, order)
        simplices = splitting.nodes(alike.nodes, order)
        kept = ~_collapsed(simplices[:, : tdim + 1]).reshape(-1, splitting.count)
        # A cell that has collapsed altogether stays, to be reported as flat.
        kept = (kept | ~kept.any(axis=1, keepdims=True)).ravel()
        nodes.append(simplices[kept])
        numbers.append(np.repeat(alike.numbers, splitting.count)[kept])
        inherited.append({dim: _inherit(alike, splitting, own[dim], dim)[kept] for dim in own})
    result = Cells(splittings[0].simplex, order, np.concatenate(nodes), np.concatenate(numbers), 0)
    merged = {dim: np.concatenate([each[dim] for each in inherited]) for dim in labels[0]}
    if collapsed and order == 2:
        _restore_middles(cells, result)
    if tdim == 3:
        _check_faces_match(cells, result)
    return SplitCells(points, result, merged)


def _collapsed(corners: NDArray) -> NDArray[np.bool_]:
    ordered = np.sort(corners, axis=1)
    return (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)


def _plan(points: NDArray, cells: list[Cells]) -> list[Splitting]:
    """Split by node order, and reshuffle that order wherever it turns a simplex inside out."""
    if shape_dimension(cells[0].shape) == 2:
        return [_better_diagonals(points, alike) for alike in cells]
    precedence = np.arange(len(points)) / len(points)
    random = np.random.RandomState(0)  # its stream is frozen, so a file always gives one mesh
    changed = np.ones(len(points), dtype=bool)
    for _ in range(_ATTEMPTS):
        bad = np.zeros(len(points), dtype=bool)
        for alike in (alike for alike in cells if not is_simplex(alike.shape)):
            near = replace(alike, nodes=alike.nodes[changed[alike.corners].any(axis=1)])
            splitting = plan_splitting(near.shape, precedence[near.corners])
            bad[near.corners[_least_share(points, near, splitting) <= _SLIVER]] = True
        if not bad.any():
            break
        precedence[bad], changed = random.random_sample(np.count_nonzero(bad)), bad
    return [plan_splitting(alike.shape, precedence[alike.corners]) for alike in cells]


def _better_diagonals(points: NDArray, cells: Cells) -> Splitting:
    """In two dimensions a cut binds no neighbour, so each cell takes the more even one."""
    if is_simplex(cells.shape):
        return plan_splitting(cells.shape, cells.corners)
    both = plan_splitting(cells.shape, np.array([[0, 1, 2, 3], [1, 0, 2, 3]]))
    first, second = (
        _least_share(points, cells, replace(both, choices=np.full(len(cells.nodes), choice)))
        for choice in range(2)
    )
    return replace(both, choices=(second > first + _SLIVER).astype(int))


def _least_share(points: NDArray, cells: Cells, splitting: Splitting) -> NDArray[np.float64]:
    """For each cell, the least Jacobian in its simplices as a share of their sum."""
    simplex, order = splitting.simplex, cells.order
    samples = node_points(simplex, 2 * order) if order > 1 else node_points(simplex, 1)[:1]
    derivatives = shape_functions(simplex, order, samples)[1:, None]
    nodes = splitting.nodes(cells.nodes, order).reshape(-1, splitting.count, derivatives.shape[3])
    least = np.zeros(len(nodes))
    for start in range(0, len(nodes), _CELLS_AT_ONCE):
        batch = nodes[start : start + _CELLS_AT_ONCE].reshape(-1, nodes.shape[2])
        volumes = wedge(derivatives @ (points[batch] - points[batch[:, :1]]).T)
        volumes = volumes.reshape(*volumes.shape[:2], -1, splitting.count)
        total = volumes.mean(axis=1, keepdims=True).sum(axis=3, keepdims=True)
        shares = (volumes * total).sum(axis=0) / (total**2).sum(axis=0)
        dropped = _collapsed(batch[:, : len(derivatives) + 1]).reshape(shares.shape[1:])
        least[start : start + _CELLS_AT_ONCE] = np.where(dropped, 1, shares).min(axis=(0, 2))
    return least


def _raise_order(points: NDArray, cells: Cells, order: int) -> tuple[NDArray, Cells]:
    further = node_points(cells.shape, order)[cells.corners.shape[1] :]
    added = shape_functions(cells.shape, cells.order, further)[0] @ points[cells.nodes]
    numbers = len(points) + np.arange(added.shape[0] * added.shape[1]).reshape(added.shape[:2])
    raised = replace(cells, order=order, nodes=np.hstack([cells.corners, numbers]))
    return np.concatenate([points, added.reshape(-1, points.shape[1])]), raised


def _restore_middles(cells: list[Cells], simplices: Cells) -> None:
    """A collapsed cell's diagonal may join the same vertices as its edge or a face's diagonal."""
    ends, middles = [], []
    for alike in cells:
        entities = shape_entities(alike.shape)
        places = geometry_element(alike.shape, 2).entity_dofs
        for dim in (1, 2):
            for corners, middle in zip(entities[dim], places[dim], strict=True):
                nodes = alike.nodes[~_collapsed(alike.nodes[:, corners])]
                for start in range(dim if middle else 0):
                    ends.append(corner_sets(nodes[:, [corners[start], corners[-1 - start]]], 1))
                    middles.append(nodes[:, middle[0]])
    own = simplices.nodes[:, simplices.corners.shape[1] :]
    ends.append(simplices.entity_sets(1, np.ones(own.shape, dtype=bool)))
    numbers, first = number_rows(np.concatenate(ends))
    own[:] = np.concatenate([*middles, own.ravel()])[first[numbers[-own.size :]]].reshape(own.shape)


def _inherit(cells: Cells, splitting: Splitting, labels: NDArray, dim: int) -> NDArray[np.int32]:
    """Two corners of a collapsed cell are one vertex, so there entities are matched by vertex."""
    inherited = splitting.inherit(labels, dim).reshape(len(labels), splitting.count, -1)
    chosen = np.flatnonzero(_collapsed(cells.corners) & labels.any(axis=1))
    corners = cells.corners[chosen]
    local = splitting.patterns[:, :, shape_entities(splitting.simplex)[dim]]
    inner = corners[np.arange(len(chosen))[:, None, None, None], local[splitting.choices[chosen]]]
    for index, entity in enumerate(shape_entities(cells.shape)[dim]):
        held = (inner[..., None] == corners[:, None, None, None, entity]).any(axis=4).all(axis=3)
        inherited[chosen] = np.where(held, labels[chosen, index, None, None], inherited[chosen])
    return inherited.reshape(-1, inherited.shape[2])


def _check_faces_match(cells: list[Cells], simplices: Cells) -> None:
    """Two triangles against one square would leave a slit if the square were cut the other way."""
    edges = simplices.entity_sets(1, np.ones((len(simplices.nodes), 6), dtype=bool))
    stride = int(edges.max()) + 1
    known = np.unique(edges @ [stride, 1])
    for alike in cells:
        for face in (face for face in shape_entities(alike.shape)[2] if len(face) == 4):
            corners = alike.corners[:, face]
            keys = corner_sets(corners[:, [0, 3, 1, 2]].reshape(-1, 2), 1) @ [stride, 1]
            present = known[np.searchsorted(known, keys) % len(known)] == keys
            crossed = present.reshape(-1, 2).all(axis=1) & ~_collapsed(corners)
            if crossed.any():
                raise InputError(
                    f"a four-sided face of element {alike.numbers[crossed][0]} meets triangles; "
                    "put pyramids between such cells in the mesher, or use tetrahedra only"
                )
