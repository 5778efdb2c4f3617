"""Make simplices of a file's mixed cells, prisms, pyramids and collapsed cells."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.file_cells import Cells
from parfem.mesh.jacobians import wedge
from parfem.mesh.polytopes import corner_sets, node_points, shape_dimension, shape_entities
from parfem.mesh.reference import DIMENSIONS, is_simplex, shape_functions
from parfem.mesh.rows import number_rows
from parfem.mesh.split import Splitting, plan_splitting
from parfem.parallel.errors import InputError

_ATTEMPTS = 60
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
    return not is_simplex(shape) and bool(_collapsed(cells[0].corners).any())


def split_cells(
    points: NDArray, cells: list[Cells], labels: list[Labels], exact: bool
) -> SplitCells:
    """All cells as simplices. With `exact` their order is doubled, as warped faces need."""
    splittings = _plan(points, cells)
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
        inherited.append({dim: splitting.inherit(own[dim], dim)[kept] for dim in own})
    result = Cells(splittings[0].simplex, order, np.concatenate(nodes), np.concatenate(numbers), 0)
    merged = {dim: np.concatenate([each[dim] for each in inherited]) for dim in labels[0]}
    if any(_collapsed(alike.corners).any() for alike in cells):
        merged |= {dim: _shared(result, dim, merged[dim]) for dim in merged if dim < tdim}
    if tdim == 3:
        _check_faces_match(cells, result)
    return SplitCells(points, result, merged)


def _collapsed(corners: NDArray) -> NDArray[np.bool_]:
    ordered = np.sort(corners, axis=1)
    return (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)


def _plan(points: NDArray, cells: list[Cells]) -> list[Splitting]:
    """Split by node order, and reshuffle that order wherever it turns a simplex inside out."""
    precedence = np.arange(len(points)) / len(points)
    random = np.random.RandomState(0)  # its stream is frozen, so a file always gives one mesh
    changed = np.ones(len(points), dtype=bool)
    for _ in range(_ATTEMPTS):
        bad = np.zeros(len(points), dtype=bool)
        for alike in (alike for alike in cells if not is_simplex(alike.shape)):
            corners = alike.corners[changed[alike.corners].any(axis=1)]
            splitting = plan_splitting(alike.shape, precedence[corners])
            bad[corners[_badly_split(points, corners, splitting)]] = True
        if not bad.any():
            break
        precedence[bad], changed = random.random_sample(np.count_nonzero(bad)), bad
    return [plan_splitting(alike.shape, precedence[alike.corners]) for alike in cells]


def _badly_split(points: NDArray, cells: NDArray, splitting: Splitting) -> NDArray[np.bool_]:
    corners = splitting.nodes(cells, 1)
    edges = points[corners[:, 1:]] - points[corners[:, :1]]
    volumes = wedge(edges.transpose(1, 2, 0))
    volumes = volumes.reshape(len(volumes), len(cells), splitting.count)
    total = volumes.sum(axis=2, keepdims=True)
    thin = (volumes * total).sum(axis=0) <= _SLIVER * (total**2).sum(axis=0)
    return (thin & ~_collapsed(corners).reshape(thin.shape)).any(axis=1)


def _raise_order(points: NDArray, cells: Cells, order: int) -> tuple[NDArray, Cells]:
    further = node_points(cells.shape, order)[cells.corners.shape[1] :]
    added = shape_functions(cells.shape, cells.order, further)[0] @ points[cells.nodes]
    numbers = len(points) + np.arange(added.shape[0] * added.shape[1]).reshape(added.shape[:2])
    raised = replace(cells, order=order, nodes=np.hstack([cells.corners, numbers]))
    return np.concatenate([points, added.reshape(-1, points.shape[1])]), raised


def _shared(cells: Cells, dim: int, labels: NDArray) -> NDArray[np.int32]:
    """In a collapsed cell two entities coincide, and a simplex may inherit from the wrong one."""
    numbers = number_rows(cells.entity_sets(dim, np.ones(labels.shape, dtype=bool)))[0]
    shared = np.zeros(numbers.max() + 1, dtype=np.int32)
    shared[numbers[labels.ravel() > 0]] = labels[labels > 0]
    return shared[numbers].reshape(labels.shape)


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
