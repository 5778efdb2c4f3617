"""The product of a bilinear form with a vector, from the cells. All of it is collective."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.fem.assemble import CompiledIntegral, compile_integrals
from parfem.fem.forms.lowering import NodalCoefficient
from parfem.fem.space import FunctionSpace
from parfem.kernels.kernel import Entities


def with_arguments(
    integrals: Iterable[ufl.Integral], space: FunctionSpace, test: object, trial: object
) -> list[ufl.Integral]:
    """The integrals of a bilinear form on the space, with these in place of its arguments."""
    arguments = {ufl.TestFunction(space): test, ufl.TrialFunction(space): trial}
    return [i.reconstruct(integrand=ufl.replace(i.integrand(), arguments)) for i in integrals]


def cells_of(entities: Entities) -> NDArray[np.int32]:
    listed = entities.cells
    return np.arange(entities.count, dtype=np.int32) if listed is None else listed.ravel()


def by_need_of_ghosts(entities: Entities, space: FunctionSpace) -> list[Entities]:
    """Cells that have only owned unknowns, and the others."""
    cells = cells_of(entities)
    if space.halo.size == space.halo.owned:
        return [entities, Entities.of_cells(0)]
    waits = space.touches_ghosts[cells]
    return [Entities.of_cells(cells[~waits]), Entities.of_cells(cells[waits])]


class FormAction:
    """Takes `x` to `y`, which are the space's scratch arrays."""

    def __init__(
        self, integrals: Iterable[ufl.Integral], space: FunctionSpace, transposed: bool = False
    ) -> None:
        self._space, (self.x, self.y) = space, space.scratch
        pair = ufl.TestFunction(space), NodalCoefficient(space, self.x)
        linear = with_arguments(integrals, space, *(pair[::-1] if transposed else pair))
        self._early: list[CompiledIntegral] = []
        self._late: list[CompiledIntegral] = []
        for integral in compile_integrals(linear, 1):
            if integral.is_over_cells:
                early, late = by_need_of_ghosts(integral.entities, space)
                self._early.append(replace(integral, entities=early))
                integral = replace(integral, entities=late)
            self._late.append(integral)

    def __call__(self) -> None:
        """From the owned part of `x` to that of `y`."""
        self.y[:] = 0
        self._space.halo.update_during(self.x, lambda: self._add(self._early))
        self._add(self._late)

    def _add(self, integrals: list[CompiledIntegral]) -> None:
        for integral in integrals:
            integral.add_into(self.y, self._space.dofmap)
