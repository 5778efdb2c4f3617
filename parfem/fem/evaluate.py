"""Values of expressions at points, and their extremes. All of it is collective."""

from typing import Any

import basix
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms.analysis import extract_coefficients

from parfem.fem.forms.lowering import as_expression, refresh_ghosts
from parfem.fem.locate import locate
from parfem.fem.nodal import CellValues, in_chunks
from parfem.fem.nodes import Nodes
from parfem.fem.support import Keys, support_of
from parfem.kernels.kernel import Entities
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import corner_points, geometry_element
from parfem.parallel.errors import InputError


class Probe:
    """An expression at fixed points. A call gives every rank the values, as [point][shape].

    Polynomials stay polynomials when shifted. So each point's cell is shifted until the point is
    its reference midpoint, and one kernel serves every point.
    """

    def __init__(self, expression: Any, mesh: Mesh, points: ArrayLike, *, on: Keys = ()) -> None:
        expression, points = as_expression(expression), np.asarray(points, dtype=float)
        if points.shape[-1:] != (mesh.gdim,) and (mesh.gdim > 1 or points.ndim > 1):
            raise InputError(f"a point of this mesh needs {mesh.gdim} coordinate(s)")
        points = points.reshape(-1, mesh.gdim)
        self._comm, self._shape = mesh.comm, (len(points), *expression.ufl_shape)
        self._points, self._cells, reference = locate(mesh, points, support_of(mesh, on, ()))
        middle = corner_points(mesh.cell_type).mean(axis=0, keepdims=True)
        self._shifts, self._points = reference - middle, self._points.astype(np.intp)
        self._values = CellValues(expression, mesh, middle)
        nodes = mesh.piece.nodes[mesh.piece.cell_nodes[self._cells]]
        nodes = self._shifter(geometry_element(mesh.cell_type, mesh.order)) @ nodes
        shifters: dict[Nodes, NDArray] = {}
        self._gathers, inputs = [], []
        for coefficient in self._values.coefficients:
            space = coefficient.space
            unknowns = space.dofmap[self._cells].astype(np.intp)
            inputs.append((local := np.zeros(unknowns.shape), _in_turn(unknowns.shape)))
            for component, columns in zip(space.scalars, space.columns, strict=True):
                if (own := component.nodes) not in shifters:
                    shifters[own] = self._shifter(own.element.basix_element)
                source = coefficient.array, unknowns[:, columns, None]
                self._gathers.append((*source, shifters[own], local, columns))
        geometry = nodes, _in_turn(nodes.shape[:2])
        self._shifted = self._values.bound(Entities.of_cells(len(self._cells)), geometry, inputs)

    def _shifter(self, element: Any) -> NDArray[np.float64]:
        """For each point, the matrix from an element's nodal values to the shifted ones."""
        moved = (element.points + self._shifts[:, None]).reshape(-1, self._shifts.shape[1])
        table = element.tabulate(0, moved) if len(moved) else np.zeros(0)
        return table.reshape(-1, element.dim, element.dim)

    def __call__(self) -> NDArray[np.float64]:
        refresh_ghosts(self._values.coefficients)
        for array, unknowns, shifter, local, columns in self._gathers:
            local[:, columns] = (shifter @ array[unknowns])[..., 0]
        values = np.zeros((self._shape[0], self._values.shape[1]))
        values[self._points] = self._shifted()[:, 0]
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(self._shape)


def _in_turn(shape: tuple[int, ...]) -> NDArray[np.int32]:
    return np.arange(shape[0] * shape[1], dtype=np.int32).reshape(shape)


class Extremes:
    """A call gives every rank the least and the greatest value of a scalar expression.

    It is sampled on a lattice in each cell: the corners for degree 1, else twice the degree.
    """

    def __init__(self, expression: Any, mesh: Mesh, *, on: Keys = ()) -> None:
        expression = as_expression(expression)
        if expression.ufl_shape:
            raise InputError("only a scalar has a maximum or minimum: take a component or norm()")
        degrees = [c.ufl_element().embedded_superdegree for c in extract_coefficients(expression)]
        degree = max([mesh.order, *degrees])
        cell = basix.CellType[mesh.cell_type]
        divisions = 1 if degree == 1 else 2 * degree
        points = basix.create_lattice(cell, divisions, basix.LatticeType.equispaced, True)
        self._values = CellValues(expression, mesh, np.asarray(points))
        self._support = support_of(mesh, on, ())
        normals = np.array(basix.cell.facet_outward_normals(cell))
        heights = normals @ np.asarray(points).T
        self._on_facets = heights > heights.max(axis=1, keepdims=True) - 1e-9

    def __call__(self) -> tuple[float, float]:
        mesh = self._values.mesh
        refresh_ghosts(self._values.coefficients)
        least = np.full(2, np.inf)
        for chunk in in_chunks(mesh.owned_cells):
            values = self._values.on(np.arange(chunk.start, chunk.stop))
            if support := self._support:
                facets = support.facets
                values = values[
                    support.cells[chunk] if facets is None else facets[chunk] @ self._on_facets
                ]
            least = np.minimum(least, [values.min(initial=np.inf), -values.max(initial=-np.inf)])
        # MPI's minimum may drop NaN; numpy's does not.
        low, high = np.min(mesh.comm.allgather(least), axis=0)
        return float(low), float(-high)
