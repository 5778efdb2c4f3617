"""A rough inverse of a form on one field, which follows the form. All of it is collective."""

import math, os
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import Matrix
from parfem.linear.field_norms import Fields
from parfem.linear.matrix_free.cost import has_degrees_to_coarsen
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.matrix_free.quick import by_few_points
from parfem.linear.multigrid.bottom import bottom_solver, solver_of
from parfem.linear.multigrid.cycle import attach, gauge_of
from parfem.linear.multigrid.hierarchy import DRIFT, Hierarchy
from parfem.linear.operator import Array, StoredOperator
from parfem.linear.selection import Choice, Traits, stiffness_of
from parfem.linear.shells import shell_matrix
from parfem.parallel.agreement import anywhere

Held = NDArray[np.bool_]
_MASS_DOMINATES = 20  # the stiffness up to which a few products beat a cycle
_ROUGHLY = 0.1  # what those leave of the residual


class Inverse:
    """The form may have either sign. If it is `advected`, it is far from symmetric."""

    def __init__(
        self,
        integrals: list[ufl.Integral],
        space: FunctionSpace,
        traits: Traits,
        prefix: str,
        advected: bool = False,
    ) -> None:
        self.space, self._comm, self._advected = space, space.mesh.comm, advected
        self._operator = FormOperator(by_few_points(integrals, space), space)
        self._traits = replace(
            traits, fields=Fields(space), symmetric=False, constraints=(), skewness=1.0 * advected
        )
        self._prefix, self._right, self._solution = prefix, space.wrap(), space.wrap()
        self._made_for: tuple[NDArray, Held] | None = None
        self._hierarchy: Hierarchy | None = None
        self._cycle: PETSc.PC | None = None
        self._solve: Callable[[PETSc.Vec, PETSc.Vec], None]

    def update(self, held: Held, shift: Array | None = None) -> None:
        """Catch up with the form, to which a diagonal may be added."""
        operator = self._operator
        operator.changed(shift)
        diagonal = operator.diagonal()
        if self._serves(diagonal, held):
            return
        self._made_for, self._free = (diagonal.astype(np.float32), held), 1.0 * ~held
        mean = self._comm.allreduce(diagonal.sum()) / self.space.dim()
        if not (mean and math.isfinite(mean)):
            self._made_for = None
            return
        self._scale = math.copysign(2.0 ** -math.frexp(mean)[1], mean)
        if has_degrees_to_coarsen(self.space.ufl_element()):
            self._constrain(diagonal, held)
            self._prepare_forms()
        else:
            stiffness = stiffness_of(StoredOperator(operator.matrix()), self._traits.fields)
            self._constrain(diagonal, held)
            self._prepare_matrix(operator.matrix(), stiffness)

    def _serves(self, diagonal: Array, held: Held) -> bool:
        """Advection can turn about and leave the diagonal as it was."""
        if self._made_for is None or self._advected or self._hierarchy:
            return False
        with np.errstate(all="ignore"):
            ratios = diagonal / self._made_for[0]
        is_near = ((ratios < DRIFT) & (ratios > 1 / DRIFT)).all()
        return not anywhere(self._comm, not (is_near and np.array_equal(held, self._made_for[1])))

    def _constrain(self, diagonal: Array, held: Held) -> None:
        kept = np.where(diagonal == 0, 1.0, abs(self._scale * diagonal))
        self._rows = self._scale * self._free
        self._operator.constrain(self._rows, self._free, held * kept)

    def _prepare_matrix(self, matrix: Matrix, stiffness: float) -> None:
        if stiffness <= _MASS_DOMINATES:
            options = {"ksp_type": "gmres" if self._advected else "cg", "pc_type": "jacobi"}
            choice = Choice("", "local", options | {"ksp_rtol": _ROUGHLY, "ksp_max_it": 20})
            self._solve = solver_of(matrix, choice, f"{self._prefix}mass_").solve
        else:
            self._solve = bottom_solver(self._traits, self._prefix, True, matrix).solve

    def _prepare_forms(self) -> None:
        if self._hierarchy is None:
            solver_for = partial(bottom_solver, self._traits, self._prefix, True)
            self._hierarchy = Hierarchy(self._operator, solver_for, self._advected)
        if self._advected:
            self._hierarchy.forget()
        level = self._hierarchy.finest()
        self.is_local = level.stiffness(self._operator.diagonal()) <= _MASS_DOMINATES
        if self.is_local:
            self._hierarchy.forget()
            self._solve = lambda b, x: level.solve(b.array_r, x.array_w, gauge_of(b), int(os.environ.get("ST",10)), float(os.environ.get("RO",_ROUGHLY)))
            return
        if self._cycle is None:
            self._cycle = PETSc.PC().create(self._comm)
            self._cycle.setOperators(shell_matrix(self.space, None))
            attach(self._cycle, self._hierarchy)
        self._solve = self._cycle.apply

    def apply(self, right: Array, out: Array) -> None:
        """The result is zero where held, and NaN if the form has no finite diagonal."""
        if self._made_for is None:
            out[:] = np.nan
            return
        np.multiply(right, self._free, out=self._right.array_w)
        self._solve(self._right, self._solution)
        np.multiply(self._solution.array_r, self._rows, out=out)
