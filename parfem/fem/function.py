"""Finite element functions."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from parfem.fem.evaluate import Probe
from parfem.fem.forms.lowering import NodalCoefficient, as_expression, refresh_ghosts
from parfem.fem.nodal import NodalValues
from parfem.fem.space import FunctionSpace
from parfem.mesh.mesh import Key, Mesh
from parfem.parallel.errors import InputError


class Function(NodalCoefficient):
    """A member of a function space, zero to begin with. `name` labels it in result files."""

    def __init__(self, space: FunctionSpace, name: str = "u") -> None:
        if not isinstance(space, FunctionSpace):
            raise InputError("a Function needs a parfem.FunctionSpace")
        space = space if space.root is space else space.collapse()
        self._begin(space, np.zeros(space.halo.size), name, None)

    def _begin(
        self, space: FunctionSpace, array: NDArray, name: str, parent: "tuple[Function, int] | None"
    ) -> None:
        super().__init__(space, array)
        self.name = name
        self._parent = parent
        self._subs: dict[int, Function] = {}
        self._rate: Function | None = None
        self.rate_of: Function | None = None

    @property
    def root(self) -> "Function":
        """The function whose values these are: this one, unless it came from `sub`."""
        return self._parent[0].root if self._parent else self

    def sub(self, index: int) -> "Function":
        """A field of a mixed function or a component of a vector, sharing its values."""
        if index not in self._subs:
            part = Function.__new__(Function, self.space)
            part._begin(self.space.sub(index), self.array, f"{self.name}_{index}", (self, index))
            self._subs[index] = part
        return self._subs[index]

    def same_part_of(self, other: "Function") -> "Function":
        """The part of another function that this one is of its root."""
        return self._parent[0].same_part_of(other).sub(self._parent[1]) if self._parent else other

    def split(self) -> tuple["Function", ...]:
        """Every `sub`; they follow this function as it changes."""
        return tuple(map(self.sub, range(len(self.ufl_element().sub_elements))))

    @property
    def rate(self) -> "Function":
        """The function that stands for the time derivative; `evolve` keeps it up to date."""
        if self._parent:
            return self.same_part_of(self.root.rate)
        if self._rate is None:
            self._rate = Function(self.space, f"dt({self.name})")
            self._rate.rate_of = self
        return self._rate

    @cached_property
    def vector(self) -> PETSc.Vec:
        """The owned values of the root as a PETSc vector, sharing memory. Collective at first."""
        return self.space.wrap(self.array)

    def copy(self) -> "Function":
        """An independent function with the same values. Collective."""
        twin = Function(self.space, self.name)
        twin.assign(self)
        return twin

    def assign(self, value: Any) -> None:
        """Take the values of another function, or of an expression at the nodes. Collective."""
        self.interpolate(value)

    def interpolate(self, value: Any) -> "Function":
        """Take the nodal values of an expression, or of a function of `x[axis]`. Collective."""
        components = self.space.scalars
        if isinstance(value, Function) and self._has_nodes_of(value):
            sources = [value.array[c.owned].copy() for c in value.space.scalars]
            for component, source in zip(components, sources, strict=True):
                self.array[component.owned] = source
        elif np.isscalar(value) or _is_zero(value):
            for component in components:
                self.array[component.owned] = 0.0 if _is_zero(value) else value
        else:
            values = NodalValues(value, self.space)
            refresh_ghosts(values.coefficients)
            self.array[values.unknowns] = values()
        self.update_ghosts()
        return self

    def _has_nodes_of(self, other: "Function") -> bool:
        return [c.nodes for c in self.space.scalars] == [c.nodes for c in other.space.scalars]

    def at(self, points: ArrayLike) -> Any:
        """The value at a point, or the values at a list of points, on every rank. Collective."""
        supports = {component.nodes.support for component in self.space.scalars}
        support = supports.pop() if len(supports) == 1 else None
        values = Probe(self, self.space.mesh, points, on=support.on if support else ())()
        single = np.ndim(points) < 2 and np.size(points) == self.space.mesh.gdim
        return values[0] if single else values

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """`u("+")` restricts, as in UFL; `u(x, y)` and `u([x, y])` are `at`."""
        if isinstance(arguments[0], str):
            return super().__call__(*arguments, **options)
        return self.at(arguments[0] if len(arguments) == 1 else arguments)


def _is_zero(value: Any) -> bool:
    is_expression = isinstance(value, ufl.core.expr.Expr | list | tuple)
    return is_expression and isinstance(as_expression(value), ufl.classes.Zero)


def rate_order(function: Any, u: Function) -> int:
    """Which time derivative of u the function is, or is a part of; -1 for none."""
    origin, order = getattr(function, "root", None), 0
    while origin is not None and origin is not u:
        origin, order = origin.rate_of, order + 1
    return order if origin is u else -1


def interpolate(value: Any, space: FunctionSpace) -> Function:
    """A new function with the nodal values of an expression or a function of x. Collective."""
    return Function(space).interpolate(value)


def region_indicator(mesh: Mesh, *regions: Key) -> Function:
    """The function that is 1 in the regions and 0 elsewhere. Collective."""
    indicator = Function(FunctionSpace(mesh, "DG", 0), "region")
    indicator.array[indicator.space.dofmap] = mesh.select(mesh.tdim, regions, ["region"])
    return indicator
