"""The energy norm that a residual form implies, field by field and cell by cell."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.adaptivity.residual_parts import ResidualParts
from parfem.fem.forms.lowering import components_of, refresh_ghosts
from parfem.fem.function import Function
from parfem.fem.nodal import CellValues, in_chunks
from parfem.fem.space import FunctionSpace
from parfem.mesh.mesh import Mesh

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers
Array = NDArray[np.float64]
Pair = tuple[int, int]
# A field that varies by less than this share of its size is flat, and its slopes are round-off.
_FLAT = 1e-5


class Energy:
    """How much each equation resists an error of the size of a cell, and the energy of u.

    `stiffness[i]` is k / h^2 + b / h + c for equation i's diffusion, advection and reaction, with
    h the `spacing` of the nodes. The equations of one of `groups` have one unit, and `densities`
    holds the energy density of each group. Collective.
    """

    def __init__(self, parts: ResidualParts) -> None:
        self._parts, space = parts, parts.u.space
        self._mesh = mesh = space.mesh
        degree = max(1, *(component.nodes.degree for component in space.scalars))
        self.diameters = cell_means(mesh, [ufl.CellDiameter(mesh)])[0]
        self._h = self.diameters / degree
        self._sizes: dict[Pair, Array] = {}
        self._present: dict[Pair, NDArray[np.bool_]] = {}
        self._measure([(i, i) for i in parts.components])
        plain = [i for i in parts.components if not self._present[i, i][0]]
        self._measure([p for i in plain for j in parts.components for p in ((i, j), (j, i))])

        self._columns = [self._leading_column(row) for row in parts.components]
        partners = {row: self._partners(row) for row in plain}
        mixed = space.ufl_element().is_mixed
        fields = (
            [space.sub(k) for k in range(len(space.ufl_element().sub_elements))] if mixed else []
        )
        field_of = [k for k, field in enumerate(fields or [space]) for _ in field.scalars]
        group_of = [field_of[(partners.get(row) or [row])[0]] for row in parts.components]
        self.groups = [
            [row for row in parts.components if group_of[row] == group]
            for group in sorted(set(group_of))
        ]

        weights = [
            self._constraint_weights(row, [j for j in bound if field_of[j] == group_of[row]])
            if (bound := partners.get(row))
            else self._own_weights(row)
            for row in parts.components
        ]
        self.spacing, *flat = cell_function(mesh, [self._h, *(w for row in weights for w in row)])
        self.stiffness, of_slopes, of_values = flat[::3], flat[1::3], flat[2::3]
        u = components_of(parts.u)
        self.densities = []
        for group in self.groups:
            columns = {row: self._columns[row] for row in group if not partners.get(row)}
            density = abs(parts.diffusive_energy(columns))
            for row in group:
                value = u[columns.get(row, row)]
                density += of_slopes[row] * ufl.grad(value) ** 2 + of_values[row] * value**2
            self.densities.append(density)

    def _measure(self, pairs: list[Pair]) -> None:
        pairs = [pair for pair in dict.fromkeys(pairs) if pair not in self._sizes]
        if not pairs:
            return
        means = cell_means(self._mesh, [s for pair in pairs for s in self._parts.coupling(*pair)])
        means[~np.isfinite(means)] = 0
        largest = means.max(axis=1, initial=0)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        for index, pair in enumerate(pairs):
            self._sizes[pair] = means[3 * index : 3 * index + 3]
            self._present[pair] = largest[3 * index : 3 * index + 3] > 0

    def _leading_column(self, row: int) -> int:
        """The component that the equation diffuses, which need not be its own."""
        columns = [row, *(j for j in self._parts.components if (row, j) in self._present)]
        diffused = [j for j in columns if self._present[row, j][0]]
        return (diffused or [j for j in columns if self._present[row, j].any()] or [row])[0]

    def _partners(self, row: int) -> list[int]:
        """The components that the equation constrains, as that of a pressure does a velocity."""
        if self._present[row, self._columns[row]][0]:
            return []
        has, others = self._present, [j for j in self._parts.components if j != row]
        if not has[row, row].any():
            return [j for j in others if has[row, j].any() and has[j, j].any()]
        return [j for j in others if has[row, j][1] and has[j, row][1] and has[j, j][0]]

    def _strength(self, row: int, column: int) -> Array:
        diffusion, advection, reaction = self._sizes[row, column]
        return (diffusion / self._h + advection) / self._h + reaction

    def _positive(self, strength: Array) -> Array:
        """Where an equation degenerates, the mean over the mesh stands in."""
        total, cells = self._mesh.comm.allreduce(np.array([strength.sum(), len(strength)]))
        return np.where(strength > 0, strength, total / cells or 1.0)

    def _own_weights(self, row: int) -> list[Array]:
        """The stiffness, and what squared slopes and values add to the diffusive energy."""
        diffusion, advection, reaction = self._sizes[row, self._columns[row]]
        extent = np.linalg.norm(self._mesh.bounds[1] - self._mesh.bounds[0])
        stiffness = self._positive(self._strength(row, self._columns[row]))
        of_values = reaction + diffusion * (_FLAT / extent) ** 2
        return [stiffness, advection * self._h, of_values + (diffusion == 0) * advection / extent]

    def _constraint_weights(self, row: int, partners: list[int]) -> list[Array]:
        """Those of a Schur complement, in the unit of the partners' energy."""
        own = {j: self._positive(self._strength(j, j)) for j in partners}
        stiffness = np.mean([self._strength(row, j) ** 2 / own[j] for j in partners], axis=0)
        of_values = np.mean([self._strength(j, row) ** 2 / own[j] for j in partners], axis=0)
        return [self._positive(stiffness), 0 * of_values, of_values]


def cell_means(mesh: Mesh, expressions: Sequence[Expr]) -> Array:
    """The means over a few inner points of the owned cells, as [expression][cell]. Collective."""
    points = np.asarray(basix.make_quadrature(basix.CellType[mesh.cell_type], 2)[0])
    values = CellValues(list(expressions), mesh, points)
    refresh_ghosts(values.coefficients)
    means = np.empty((len(expressions), mesh.owned_cells))
    for chunk in in_chunks(mesh.owned_cells):
        means[:, chunk] = values.on(np.arange(chunk.start, chunk.stop)).mean(axis=1).T
    return means


def cell_function(mesh: Mesh, rows: Sequence[Array]) -> list[Expr]:
    """For each row of values over the owned cells, an expression that has them. Collective."""
    function = Function(FunctionSpace(mesh, "DG", 0, (len(rows),)))
    function.array[function.space.dofmap[: mesh.owned_cells]] = np.transpose(rows)
    function.update_ghosts()
    return components_of(function)
