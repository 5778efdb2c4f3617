"""A rough inverse of a form on one field, which follows the form. All of it is collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from parfem.fem.space import FunctionSpace
from parfem.linear.blocks.local import LocalInverse
from parfem.linear.field_norms import Fields
from parfem.linear.matrix_free.cost import has_degrees_to_coarsen
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.matrix_free.quick import by_few_points
from parfem.linear.multigrid.bottom import bottom_solver
from parfem.linear.multigrid.cycle import attach
from parfem.linear.multigrid.hierarchy import DRIFT, Hierarchy, Upwinding
from parfem.linear.operator import Array
from parfem.linear.selection import Traits, stiffness_of
from parfem.linear.shells import shell_matrix
from parfem.parallel.agreement import anywhere

Held = NDArray[np.bool_]
Form = Callable[[FunctionSpace], list[ufl.Integral]]
_MASS_DOMINATES = 20  # the stiffness up to which incomplete factors beat a cycle


@dataclass(frozen=True)
class Problem:
    """A form of either sign, on a space of one field."""

    form: Form  # on a scalar space, the mean over the components
    space: FunctionSpace
    has_mass: bool = True
    upwinding: Upwinding | None = None  # if it is advected


class Inverse:
    """By incomplete factors where the mass dominates, and else by one cycle of multigrid."""

    def __init__(self, problem: Problem, traits: Traits, prefix: str) -> None:
        self._problem, self._space = problem, problem.space
        self._comm, self._is_advected = problem.space.mesh.comm, problem.upwinding is not None
        own = replace(traits, fields=Fields(self._space), symmetric=False, constraints=())
        own = replace(own, skewness=1.0 * self._is_advected)
        self._solver_for = partial(bottom_solver, own, prefix, True)
        self._made_for: tuple[NDArray, Held] | None = None
        self._hierarchy: Hierarchy | None = None
        self._local: LocalInverse | None = None
        self._solve: Callable[[PETSc.Vec, PETSc.Vec], None]
        self._whole = self._scalar = _operator(problem.form, self._space)
        if problem.has_mass and self._space.shape:
            self._scalar = _operator(problem.form, self._space.sub(0).collapse())
        # Its diagonal tells how far the flow goes in a step.
        upwinding = problem.upwinding if problem.has_mass else None
        self._upwinded = _operator(upwinding, self._scalar.space) if upwinding else None

    def update(self, held: Held, shift: Array | None = None) -> None:
        """Catch up with the form, to which a diagonal may be added."""
        count = len(self._space.scalars)
        if self._problem.has_mass:
            self._scalar.changed(None if shift is None else shift.reshape(-1, count).mean(axis=1))
            if self._local and self._serves(self._scalar.diagonal(), held):
                return
            if self._stiffness() <= _MASS_DOMINATES:
                self._made_for = self._scalar.diagonal().astype(np.float32), held
                self._local = None  # for its memory
                self._local = LocalInverse(self._scalar.matrix(), held.reshape(-1, count))
                return
        if self._local:
            self._local = self._made_for = None
        self._whole.changed(shift)
        if self._hierarchy or not self._serves(self._whole.diagonal(), held):
            self._prepare_cycle(self._whole, held)

    def _stiffness(self) -> float:
        scalar = self._scalar
        stiffness = stiffness_of(scalar, Fields(scalar.space))
        if self._upwinded and stiffness <= _MASS_DOMINATES:
            self._upwinded.changed()
            added, own = Fields(scalar.space).sums(self._upwinded.diagonal(), scalar.diagonal())
            stiffness *= 1 + abs(float(added[0] / own[0]))
        return stiffness

    def _serves(self, diagonal: Array, held: Held) -> bool:
        """Advection can turn about and leave the diagonal as it was."""
        if self._made_for is None or self._is_advected:
            return False
        ratios = diagonal / self._made_for[0]
        is_near = ((ratios < DRIFT) & (ratios > 1 / DRIFT)).all()
        return not anywhere(self._comm, not (is_near and np.array_equal(held, self._made_for[1])))

    def _prepare_cycle(self, operator: FormOperator, held: Held) -> None:
        diagonal, self._made_for = operator.diagonal(), None
        mean = self._comm.allreduce(diagonal.sum()) / self._space.dim()
        if not (mean and math.isfinite(mean)):
            return
        self._made_for, self._free = (diagonal.astype(np.float32), held), 1.0 * ~held
        scale = math.copysign(2.0 ** -math.frexp(mean)[1], mean)
        self._rows, self._vectors = scale * self._free, (self._space.wrap(), self._space.wrap())
        kept = np.where(diagonal == 0, 1.0, abs(scale * diagonal))
        operator.constrain(self._rows, self._free, held * kept)
        if not has_degrees_to_coarsen(self._space.ufl_element()):
            self._solve = self._solver_for(operator.matrix()).solve
        elif self._hierarchy is None:
            self._hierarchy = Hierarchy(operator, self._solver_for, self._problem.upwinding)
            cycle = PETSc.PC().create(self._comm)
            cycle.setOperators(shell_matrix(self._space, None))
            attach(cycle, self._hierarchy)
            self._solve = cycle.apply
        elif self._is_advected:
            self._hierarchy.forget()

    def apply(self, right: Array, out: Array) -> None:
        """The result is zero where held, and NaN if the form has no finite diagonal."""
        if self._local:
            self._local.apply(right, out)
        elif self._made_for is None:
            out[:] = np.nan
        else:
            np.multiply(right, self._free, out=self._vectors[0].array_w)
            self._solve(*self._vectors)
            np.multiply(self._vectors[1].array_r, self._rows, out=out)


def _operator(form: Form, space: FunctionSpace) -> FormOperator:
    return FormOperator(by_few_points(form(space), space), space)
