"""Values of expressions at reference points of cells, and at the nodes of a space."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_arguments, extract_type

from parfem.fem.forms.constant import UniformValue, is_uniform
from parfem.fem.forms.lowering import as_expression, components_of, kernel_inputs, lower
from parfem.fem.nodes import Nodes
from parfem.fem.space import FunctionSpace
from parfem.kernels.kernel import ByCell, Entities, expression_kernel
from parfem.mesh.mesh import Mesh
from parfem.parallel.agreement import agreed
from parfem.parallel.errors import InputError

Expr = ufl.core.expr.Expr
_CELLS_AT_ONCE = 1 << 13


class CellValues:
    """An expression at fixed reference points. Making this is collective; using it is not.

    The ghosts of the functions in `coefficients` must be up to date.
    """

    def __init__(self, expression: Any, mesh: Mesh, points: NDArray[np.float64]) -> None:
        expression = lower(as_expression(expression), mesh)
        if extract_type(expression, ufl.classes.GeometricFacetQuantity):
            raise InputError("the normal has no value at a point; use it in a boundary integral")
        if extract_arguments(expression):
            raise InputError("a test or trial function has no value at a point")
        self.mesh = mesh
        self.shape = (len(points), math.prod(expression.ufl_shape))
        self._uniform = UniformValue(expression) if is_uniform(expression) else None
        self._kernel = None if self._uniform else expression_kernel(mesh, expression, points)
        self.coefficients = self._kernel.coefficients if self._kernel else []

    def on(self, cells: NDArray) -> NDArray[np.float64]:
        """The values as [cell][point][component]."""
        geometry = self.mesh.piece.nodes, self.mesh.piece.cell_nodes
        return self.bound(Entities.of_cells(cells), geometry, kernel_inputs(self.coefficients))()

    def bound(
        self, cells: Entities, geometry: ByCell, coefficients: list[ByCell]
    ) -> Callable[[], NDArray[np.float64]]:
        """A function for the values on cells that need not be the mesh's; see `Kernel.bound`."""
        run = self._kernel.bound(cells, geometry, coefficients) if self._kernel else None

        def values() -> NDArray[np.float64]:
            found = np.zeros((cells.count, *self.shape))
            if run:
                run(None, found)
            elif self._uniform:
                found[:] = self._uniform()
            return found

        return values


def in_chunks(count: int) -> list[slice]:
    """Ranges of cells whose values fit in memory whatever the mesh."""
    return [slice(k, min(k + _CELLS_AT_ONCE, count)) for k in range(0, count, _CELLS_AT_ONCE)]


class NodalValues:
    """A value at owned nodes of a space: all of them, or those whose places `among` marks.

    The value is an expression, or a function of coordinates `x[axis]`. Where it jumps, the cell
    of lowest id decides. All of this is collective.
    """

    def __init__(
        self, value: Any, space: FunctionSpace, among: Callable[[Nodes], NDArray] | None = None
    ) -> None:
        self.space = space
        self._function = value if callable(value) and not isinstance(value, Expr) else None
        scalars = [] if self._function else _fitted_components(as_expression(value), space)
        self._groups: list[tuple[Nodes, list[int], NDArray, CellValues | None]] = []
        unknowns = []
        for nodes in dict.fromkeys(component.nodes for component in space.scalars):
            members = [k for k, c in enumerate(space.scalars) if c.nodes is nodes]
            homes = nodes.homes if among is None else nodes.find_homes(among(nodes))
            chosen = np.flatnonzero(homes >= 0)
            part = ufl.as_vector([scalars[k] for k in members]) if scalars else None
            values = None if part is None else CellValues(part, space.mesh, nodes.points)
            self._groups.append((nodes, members, homes[chosen], values))
            unknowns += [space.scalars[k].unknowns[chosen] for k in members]
        self.unknowns = np.concatenate(unknowns)
        self.coefficients = [c for *_, v in self._groups if v for c in v.coefficients]

    def __call__(self) -> NDArray[np.float64]:
        """The value for each of `unknowns`."""
        found = []
        for nodes, members, homes, values in self._groups:
            if values is None:
                found.append(self._call_function(nodes.coordinates(homes))[members].ravel())
                continue
            at_nodes = np.empty((len(homes), len(members)))
            for chunk in in_chunks(len(homes)):
                cells, local = np.divmod(homes[chunk], len(nodes.points))
                distinct, index = np.unique(cells, return_inverse=True)
                at_nodes[chunk] = values.on(distinct)[index, local]
            found.append(at_nodes.T.ravel())
        return np.concatenate(found)

    def _call_function(self, points: NDArray) -> NDArray[np.float64]:
        values = np.zeros((len(self.space.scalars), len(points)))
        with agreed(self.space.mesh.comm):
            if self._function and len(points):
                values[:] = _rows(self._function(points.T), self.space.shape, len(points))
        return values


def _rows(returned: Any, shape: tuple[int, ...], points: int) -> list[NDArray]:
    """A row over the points for each component of what a user's function returned."""
    if not shape and np.shape(returned) in ((), (points,), (1, points)):
        return [np.broadcast_to(returned, (1, points))[0]]
    if not shape or np.isscalar(returned) or len(returned) != shape[0]:
        raise InputError(
            "the function must return, for coordinates x[axis][point], "
            "values[component][point] with as many components as the space has"
        )
    return [row for entry in returned for row in _rows(entry, shape[1:], points)]


def _fitted_components(expression: Expr, space: FunctionSpace) -> list[Expr]:
    count = len(space.scalars)
    if isinstance(expression, ufl.classes.Zero):
        return [ufl.zero()] * count
    if expression.ufl_shape != space.shape and math.prod(expression.ufl_shape) * count != 1:
        raise InputError(
            f"a value of shape {expression.ufl_shape} does not fit shape {space.shape}"
        )
    return components_of(expression)
