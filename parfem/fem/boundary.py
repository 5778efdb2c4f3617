"""Prescribed values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients

from parfem.fem.forms.lowering import as_expression
from parfem.fem.forms.rate import depends_on_time, explicit_rate
from parfem.fem.function import Function
from parfem.fem.nodal import NodalValues
from parfem.fem.nodes import Nodes
from parfem.fem.space import FunctionSpace
from parfem.mesh.mesh import Key
from parfem.mesh.parts import Kind
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError

_KINDS: tuple[Kind, ...] = ("boundary", "edge", "point", "node set")


class DirichletBC:
    """The unknowns of a space or subspace take `value` on named parts of the mesh. Collective.

    `value` is a number, a UFL expression, which may hold `Time`, or a function of `x[axis]`.
    `where` is a boundary, interior surface, edge, point or node set, a list of them, or "all".
    Where conditions meet, the later in a list wins.
    """

    def __init__(
        self, space: FunctionSpace, value: Any, where: Key | Sequence[Key] = "all"
    ) -> None:
        if any(component.nodes.discontinuous for component in space.scalars):
            raise InputError(
                "a discontinuous field has no boundary unknowns to prescribe: "
                "put the value into its weak form"
            )
        if callable(where):
            raise InputError("name the place first, by mesh.name_boundary(name, function)")
        self.space = space
        self.where = [where] if isinstance(where, str | int) else list(where)
        is_function = callable(value) and not isinstance(value, ufl.core.expr.Expr)
        self.expression = None if is_function else as_expression(value)
        self._values = [NodalValues(value, space, self._places)]
        self.unknowns = self._values[0].unknowns
        if not anywhere(space.mesh.comm, len(self.unknowns)):
            raise InputError(
                f"{self.where} holds no point of the mesh, so no value can be set there"
            )

    @property
    def moves(self) -> bool:
        return self.expression is not None and depends_on_time(self.expression)

    def _places(self, nodes: Nodes) -> NDArray[np.bool_]:
        """Mark each cell's nodes on the closure of the parts."""
        mesh = self.space.mesh
        marked = np.zeros(nodes.of_cells.shape, dtype=bool)
        for dim in {mesh.tdim - 1, *mesh.piece.labels} - {mesh.tdim}:
            chosen = mesh.select(dim, self.where, _KINDS)
            for entity, closure in enumerate(nodes.element.entity_closure_dofs[dim]):
                marked[np.flatnonzero(chosen[:, entity])[:, None], closure] = True
        return marked

    def values(self, derivative: int = 0) -> NDArray[np.float64]:
        """The value, or a time derivative of it, for each of the owned `unknowns`. Collective."""
        if derivative and not self.moves:
            return np.zeros(len(self.unknowns))
        while len(self._values) <= derivative:
            rate = as_expression(self.expression)
            for _ in self._values:
                rate = explicit_rate(rate)
            self._values.append(NodalValues(rate, self.space, self._places))
        return self._values[derivative]()


class Constraints:
    """All the values prescribed for one unknown function. Collective."""

    def __init__(self, u: Function, bcs: "DirichletBC | Sequence[DirichletBC] | None") -> None:
        self.bcs = [bcs] if isinstance(bcs, DirichletBC) else list(bcs or ())
        for bc in self.bcs:
            if bc.space.root is not u.space:
                raise InputError("a DirichletBC must be on the unknown's space V, or on a V.sub(i)")
            held = [] if bc.expression is None else extract_coefficients(bc.expression)
            if any(getattr(function, "root", None) is u for function in held):
                raise InputError("a prescribed value cannot depend on the unknown; use a flux")
        latest_first = np.concatenate([np.zeros(0, "i"), *(b.unknowns for b in self.bcs)])[::-1]
        self.unknowns, last = np.unique(latest_first, return_index=True)
        self._winners = len(latest_first) - 1 - last
        self.moves = any(bc.moves for bc in self.bcs)

    def values(self, derivative: int = 0) -> NDArray[np.float64]:
        """The value, or a time derivative of it, for each of the owned `unknowns`, now."""
        return np.concatenate([[], *(bc.values(derivative) for bc in self.bcs)])[self._winners]
