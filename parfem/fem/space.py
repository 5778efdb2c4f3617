"""Function spaces: Lagrange elements of any shape, and products of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from parfem.fem.nodes import Nodes, lagrange_nodes
from parfem.mesh.mesh import Mesh
from parfem.parallel.errors import InputError
from parfem.parallel.numbering import Halo, holders

_CONTINUOUS = ("p", "q", "cg", "lagrange")
_DISCONTINUOUS = ("dg", "dp", "dq", "discontinuous", "discontinuous lagrange")


@dataclass(frozen=True, eq=False)
class Component:
    """One scalar component of a space."""

    nodes: Nodes
    owned: slice  # its owned unknowns, in the order of the nodes
    ghosts: NDArray[np.int32]  # its unknown at each ghost node

    @property
    def unknowns(self) -> NDArray[np.int32]:
        """Its unknown at each local node."""
        owned = np.arange(self.owned.start, self.owned.stop, self.owned.step, dtype=np.int32)
        return np.concatenate([owned, self.ghosts])


class FunctionSpace(ufl.FunctionSpace):
    """Continuous ("P") or discontinuous ("DG") Lagrange functions of a shape. Collective.

    A rank's unknowns are those it owns and then its ghosts, as `halo` says. Components of the
    same element are interleaved, which keeps what a node couples close together.
    """

    def __init__(
        self, mesh: Mesh, family: str = "P", degree: int = 1, shape: Sequence[int] = ()
    ) -> None:
        if not isinstance(family, str):
            raise InputError('give the family and the degree apart: FunctionSpace(mesh, "P", 1)')
        if family.lower() not in _CONTINUOUS + _DISCONTINUOUS:
            raise InputError(f"unknown element family {family!r}: use 'P' or 'DG'")
        discontinuous = family.lower() in _DISCONTINUOUS
        if degree < (not discontinuous):
            raise InputError(f"no {family!r} element has degree {degree}; degree 0 needs 'DG'")
        nodes = lagrange_nodes(mesh, degree, discontinuous)
        element = basix.ufl.blocked_element(nodes.element, tuple(shape)) if shape else nodes.element
        self._begin(mesh, element, *_lay_out(mesh, [nodes] * math.prod(shape)))

    def _begin(
        self,
        mesh: Mesh,
        element: Any,
        components: list[Component],
        halo: Halo,
        root: "FunctionSpace | None" = None,
    ) -> None:
        super().__init__(mesh, element)
        self.mesh, self.scalars, self.halo, self._root = mesh, components, halo, root
        self.shape: tuple[int, ...] = tuple(element.reference_value_shape)
        self._subspaces: dict[int, FunctionSpace] = {}

    @property
    def root(self) -> "FunctionSpace":
        """The space whose unknowns these are: this one, unless it came from `sub`."""
        return self._root or self

    @property
    def component_indices(self) -> list[int]:
        """Which of the root's components this space has."""
        return [self.root.scalars.index(component) for component in self.scalars]

    def dim(self) -> int:
        """The number of unknowns on all ranks together."""
        return sum(component.nodes.halo.total for component in self.scalars)

    def sub(self, index: int) -> "FunctionSpace":
        """A factor of a mixed space or a component of a vector one, sharing its unknowns."""
        elements = self.ufl_element().sub_elements
        if not 0 <= index < len(elements):
            raise InputError(f"the space has {len(elements)} subspaces, so none is number {index}")
        if index not in self._subspaces:
            sizes = [element.reference_value_size for element in elements]
            components = self.scalars[sum(sizes[:index]) : sum(sizes[: index + 1])]
            space = self._subspaces[index] = FunctionSpace.__new__(FunctionSpace)
            space._begin(self.mesh, elements[index], components, self.halo, self.root)
        return self._subspaces[index]

    def collapse(self) -> "FunctionSpace":
        """The same functions with unknowns of their own. Collective."""
        space = FunctionSpace.__new__(FunctionSpace)
        layout = _lay_out(self.mesh, [component.nodes for component in self.scalars])
        space._begin(self.mesh, self.ufl_element(), *layout)
        return space

    @cached_property
    def columns(self) -> list[slice]:
        """Where each component stands in a row of `dofmap`."""
        return _columns(self.ufl_element(), 0)

    @cached_property
    def dofmap(self) -> NDArray[np.int32]:
        """The unknowns of each cell, in the element's order."""
        if len(self.root.scalars) == 1:
            return self.scalars[0].nodes.of_cells
        dofmap = np.empty((len(self.mesh.piece), self.ufl_element().dim), dtype=np.int32)
        for component, columns in zip(self.scalars, self.columns, strict=True):
            dofmap[:, columns] = component.unknowns[component.nodes.of_cells]
        return dofmap

    @cached_property
    def touches_ghosts(self) -> NDArray[np.bool_]:
        """For each local cell, whether another rank owns one of its unknowns."""
        groups = {component.nodes for component in self.scalars}
        return np.any([nodes.of_cells.max(axis=1) >= nodes.halo.owned for nodes in groups], axis=0)

    @cached_property
    def scratch(self) -> NDArray[np.float64]:
        """Two arrays over the local unknowns, for use within one call."""
        return np.zeros((2, self.halo.size))

    @property
    def block_size(self) -> int:
        """How many unknowns each node has, if all nodes have the same; else 1."""
        step = self.root.scalars[0].owned.step
        return step if step == len(self.root.scalars) else 1

    def spread(self, per_component: Sequence[float] | NDArray) -> NDArray[np.float64]:
        """An array over the local unknowns that gives each its component's number."""
        values = np.zeros(self.halo.size)
        for component, value in zip(self.scalars, per_component, strict=True):
            values[component.owned] = values[component.ghosts] = value
        return values

    def wrap(self, array: NDArray[np.float64] | None = None) -> PETSc.Vec:
        """A PETSc vector on the owned part of the array, or on new zeros. Collective."""
        owned = np.zeros(self.halo.owned) if array is None else array[: self.halo.owned]
        sizes = (self.halo.owned, self.halo.total)
        return PETSc.Vec().createWithArray(owned, sizes, self.block_size, self.mesh.comm)


class VectorFunctionSpace(FunctionSpace):
    """Vectors of `dim` components, by default one for each coordinate. Collective."""

    def __init__(
        self, mesh: Mesh, family: str = "P", degree: int = 1, dim: int | None = None
    ) -> None:
        super().__init__(mesh, family, degree, (mesh.gdim if dim is None else dim,))


class MixedSpace(FunctionSpace):
    """The product of spaces on one mesh; `sub(i)` gives them back. Collective."""

    def __init__(self, *spaces: FunctionSpace) -> None:
        if not spaces or any(space.mesh is not spaces[0].mesh for space in spaces):
            raise InputError("a mixed space needs one or more spaces, all on the same mesh")
        element = basix.ufl.mixed_element([space.ufl_element() for space in spaces])
        nodes = [component.nodes for space in spaces for component in space.scalars]
        self._begin(spaces[0].mesh, element, *_lay_out(spaces[0].mesh, nodes))


def _columns(element: Any, start: int) -> list[slice]:
    if not element.is_mixed:
        size = element.reference_value_size
        return [slice(start + k, start + element.dim, size) for k in range(size)]
    starts = np.cumsum([start, *(sub.dim for sub in element.sub_elements)]).tolist()
    return [
        c for sub, s in zip(element.sub_elements, starts, strict=False) for c in _columns(sub, s)
    ]


def _lay_out(mesh: Mesh, nodes: list[Nodes]) -> tuple[list[Component], Halo]:
    widths = {group: nodes.count(group) for group in nodes}
    starts = sum(group.halo.starts * width for group, width in widths.items())
    assert isinstance(starts, np.ndarray)
    _check_indexable(int(starts[-1]))
    begin = dict.fromkeys(widths, starts[:-1])  # each group's first unknown on each rank
    for before, after in zip(widths, list(widths)[1:], strict=False):
        begin[after] = begin[before] + np.diff(before.halo.starts) * widths[before]

    owned, numbers = [], []
    for index, group in enumerate(nodes):
        width, within, halo = widths[group], nodes[:index].count(group), group.halo
        first = int(begin[group][mesh.comm.rank] - starts[mesh.comm.rank]) + within
        owned.append(slice(first, first + width * halo.owned, width))
        ranks = holders(halo.starts, halo.ghost_numbers)
        numbers.append(
            begin[group][ranks] + (halo.ghost_numbers - halo.starts[ranks]) * width + within
        )
    ghost_numbers = np.sort(np.concatenate(numbers))
    halo = nodes[0].halo if len(nodes) == 1 else Halo(mesh.comm, starts, ghost_numbers)
    ghosts = [(halo.owned + np.searchsorted(ghost_numbers, n)).astype(np.int32) for n in numbers]
    return [Component(*parts) for parts in zip(nodes, owned, ghosts, strict=True)], halo


def _check_indexable(unknowns: int) -> None:
    if unknowns > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{unknowns:,} unknowns are more than this PETSc can number: "
            "use one configured --with-64-bit-indices"
        )
