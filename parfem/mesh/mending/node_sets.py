"""Which vertices, edges and faces a set of nodes stands for.

Fields of degree 2 and more have unknowns between the nodes. A value belongs on those of an edge or
face that the set covers, but not on those of a chord that merely joins two of its nodes.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.mending.cells import Cells
from parfem.mesh.polytopes import padded, shape_dimension, shape_entities
from parfem.mesh.reference import geometry_element
from parfem.mesh.rows import number_rows
from parfem.parallel.errors import InputError

Masks = list[NDArray[np.bool_]]  # for each shape, by [cell][entity]


class NodeSetReader:
    def __init__(self, cells: list[Cells], node_count: int) -> None:
        self._cells, self._node_count = cells, node_count
        self._tdim = shape_dimension(cells[0].shape)

    def entities(self, nodes: NDArray) -> dict[int, NDArray[np.int64]]:
        """By dimension, the `corner_sets` of the entities whose closure the nodes stand for."""
        if len(nodes) and not 0 <= nodes.min() <= nodes.max() < self._node_count:
            raise InputError("a node set holds a node that the file lacks")
        inside = self._marks(nodes)
        touching = [inside[cells.corners].any(axis=1) for cells in self._cells]
        near = [replace(c, nodes=c.nodes[t]) for c, t in zip(self._cells, touching, strict=True)]
        found = {0: _sets(near, 0, [cells.within(0, inside) for cells in near])}
        covered = self._marks()
        for dim in reversed(range(1, self._tdim)):
            if near[0].order > 1:
                rows = _sets(near, dim, [_all_nodes_in(cells, dim, inside) for cells in near])
            else:
                rows = self._meant(near, dim, inside, covered)
            covered[rows] = True
            found[dim] = rows
        return {dim: rows[number_rows(rows)[1]] for dim, rows in found.items() if len(rows)}

    def _meant(self, near: list[Cells], dim: int, inside: NDArray, covered: NDArray) -> NDArray:
        """Without nodes on edges, the set's own shape has to tell an entity from a chord."""
        rows = _sets(near, dim, [cells.within(dim, inside) for cells in near])
        on_surface = _among(rows, self._surface[dim])
        meant = np.zeros(len(rows), dtype=bool)
        if dim == self._tdim - 1:
            meant = on_surface | _among(rows, _sets(near, dim, self._in_solid(near, inside)))
            covered = self._marks(rows[meant])
        # Where a set fills something of higher dimension, any of its sides may be the chord.
        sides = [cells.within(dim + 1, inside) @ _incidence(cells.shape, dim) for cells in near]
        thin = ~_among(rows, _sets(near, dim, sides))
        crosses = ~on_surface & self._surface_nodes[rows].all(axis=1)
        return rows[meant | (thin & ~crosses & ~covered[rows].all(axis=1))]

    def _in_solid(self, near: list[Cells], inside: NDArray) -> Masks:
        """The facets of cells around those interior nodes whose neighbours are all in the set."""
        deep = inside & ~self._surface_nodes
        for cells in near:
            deep[cells.corners[~inside[cells.corners].all(axis=1)]] = False
        return [
            deep[cells.corners].any(axis=1)[:, None] & cells.within(self._tdim - 1, inside)
            for cells in near
        ]

    @cached_property
    def _surface(self) -> dict[int, NDArray[np.int64]]:
        """The exterior facets, and in three dimensions their edges."""
        dim, everything = self._tdim - 1, ~self._marks()
        masks = [cells.within(dim, everything) for cells in self._cells]
        rows = _sets(self._cells, dim, masks)
        numbers = number_rows(rows)[0]
        # The side of a collapsed cell may have shrunk to an edge or a point.
        single = (np.bincount(numbers)[numbers] == 1) & (rows[:, dim - 1] != rows[:, dim])
        surface = {dim: rows[single]}
        if dim == 2:
            each = np.split(single, np.cumsum([mask.size for mask in masks])[:-1])
            edges = [
                exterior.reshape(len(cells.nodes), -1) @ _incidence(cells.shape, 1)
                for cells, exterior in zip(self._cells, each, strict=True)
            ]
            surface[1] = _sets(self._cells, 1, edges)
        return surface

    @cached_property
    def _surface_nodes(self) -> NDArray[np.bool_]:
        return self._marks(self._surface[self._tdim - 1])

    def _marks(self, nodes: NDArray | None = None) -> NDArray[np.bool_]:
        marks = np.zeros(self._node_count, dtype=bool)
        if nodes is not None:
            marks[nodes] = True
        return marks


def _sets(cells: list[Cells], dim: int, masks: Masks) -> NDArray[np.int64]:
    return np.concatenate([c.entity_sets(dim, m) for c, m in zip(cells, masks, strict=True)])


def _among(rows: NDArray, others: NDArray) -> NDArray[np.bool_]:
    numbers, first = number_rows(np.concatenate([others, rows]))
    return first[numbers[len(others) :]] < len(others)


def _incidence(shape: str, dim: int) -> NDArray[np.bool_]:
    """Whether each entity of dimension `dim` + 1 holds each of dimension `dim`."""
    lower, higher = shape_entities(shape)[dim : dim + 2]
    return np.array([[set(side) <= set(entity) for side in lower] for entity in higher])


def _all_nodes_in(cells: Cells, dim: int, inside: NDArray) -> NDArray[np.bool_]:
    closures = padded(geometry_element(cells.shape, cells.order).entity_closure_dofs[dim])
    return (inside[cells.nodes] | (cells.nodes < 0))[:, closures].all(axis=2)
