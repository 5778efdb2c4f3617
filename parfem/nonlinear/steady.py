"""Steady problems, and the steps of a hand-written time loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from parfem.fem.boundary import DirichletBC
from parfem.fem.function import Function
from parfem.fem.lowering import as_expression
from parfem.fem.quadrature import with_quadrature
from parfem.fem.space import FunctionSpace
from parfem.linear.options import Options
from parfem.nonlinear.newton import Newton
from parfem.nonlinear.outcome import NoConvergence
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.system import System
from parfem.parallel.errors import InputError, SolverError
from parfem.parallel.stopping import NEVER, Interrupter

Conditions = DirichletBC | Sequence[DirichletBC] | None
DEFAULT_TOLERANCE = 1e-8
_PROBLEMS_KEPT = 4


class SteadyProblem:
    """F(u; v) = 0, prepared for solving again and again as its data change. Collective."""

    def __init__(
        self,
        form: ufl.Form,
        u: Function,
        bcs: Conditions = None,
        tolerance: float = DEFAULT_TOLERANCE,
        options: Options | None = None,
        prefix: str = "",
        interrupter: Interrupter = NEVER,
    ) -> None:
        self.system = System(form, u, bcs, interrupter=interrupter)
        if self.system.order:
            raise InputError("the form has a time derivative of the unknown: use evolve")
        self.newton = Newton(self.system, tolerance, options or {}, stepping=False, prefix=prefix)

    def stage(self) -> Stage:
        """The equations for a correction to the unknown's present values."""
        system = self.system
        system.take_changes()
        first_guess = system.unknowns[0].array[: system.size].copy()
        system.prescribe(float(system.time), [first_guess])
        return Stage(float(system.time), [first_guess], [1.0])

    def solve(self) -> None:
        system, stage = self.system, self.stage()
        increment = np.zeros(system.size)
        first_guess = system.unknowns[0].array.copy()
        try:
            increment = self.newton.solve(stage, increment, increment)
        except NoConvergence as failure:
            system.unknowns[0].array[:] = first_guess
            if self.newton.equations.jacobian.is_stored:
                advice = "every field, on every piece of the mesh, has an equation and a condition"
            else:
                advice = "a solution exists; give a nearer first guess, or step towards it in time"
            raise SolverError(
                f"the steady solve failed: {failure}. "
                f"Check that the data are finite and that {advice}."
            ) from None
        system.load(stage.time, [stage.base[0] + increment], ghosts=True)


def solve(
    equation: ufl.equation.Equation,
    u: Function,
    bcs: Conditions = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    options: Options | None = None,
) -> None:
    """Solve `a == L` or `F == 0` for u, whose values are the first guess. Collective.

    `tolerance` bounds the algebraic error relative to the size of each field, and `options` are
    PETSc's. In a loop, matrices and factors are kept for as long as their data stay the same.
    """
    if not isinstance(equation, ufl.equation.Equation) or not isinstance(u, Function):
        raise InputError("call solve(a == L, u, bcs) or solve(F == 0, u, bcs)")
    bcs = [bcs] if isinstance(bcs, DirichletBC) else list(bcs or ())
    forms = [side for side in (equation.lhs, equation.rhs) if isinstance(side, ufl.Form)]
    key = (
        [(f.signature(), _counts(f.coefficients()), _counts(f.constants())) for f in forms],
        list(map(id, bcs)),
        tolerance,
        dict(options or {}),
    )
    kept = u.space.mesh.cache.setdefault("problems", [])
    index = next((k for k, entry in enumerate(kept) if entry[0] == (u.count(), key)), None)
    if index is None:
        residual, before = _residual(equation, u)
        entry = (u.count(), key), before, SteadyProblem(residual, u, bcs, tolerance, options)
    else:
        entry = kept.pop(index)
    kept[:] = [entry, *kept[: _PROBLEMS_KEPT - 1]]
    _, before, problem = entry
    if before is not None:
        before.assign(u)
    problem.solve()


def _counts(terminals: Sequence[Any]) -> list[int]:
    return [terminal.count() for terminal in terminals]


def _residual(equation: ufl.equation.Equation, u: Function) -> tuple[ufl.Form, Function | None]:
    """The residual, and what stands in it for u's earlier values where `a == L` has u as data."""
    left, right = equation.lhs, equation.rhs
    if not isinstance(left, ufl.Form) or not (isinstance(right, ufl.Form) or right == 0):
        raise InputError("both sides of the equation must be forms, or the right one 0")
    form = left - right if isinstance(right, ufl.Form) and right.integrals() else left
    if len(left.arguments()) < 2:
        return form, None
    trial = left.arguments()[1]
    if trial.ufl_function_space() is not u.space:
        raise InputError("the trial function and the solution must be in the same space")
    held = [f for f in form.coefficients() if getattr(f, "root", None) is u]
    before = Function(u.space) if held else None
    earlier = {f: f.same_part_of(before) for f in held}
    return ufl.replace(form, {trial: u, **earlier}), before


def project(
    value: Any,
    space: FunctionSpace,
    bcs: Conditions = None,
    *,
    quadrature: int | None = None,
) -> Function:
    """The function of the space that is nearest to an expression in L2. Collective."""
    u = Function(space)
    value = as_expression(value)
    if value.ufl_shape != u.ufl_shape:
        raise InputError(f"a value of shape {value.ufl_shape} does not fit shape {u.ufl_shape}")
    form = ufl.inner(u - value, ufl.TestFunction(u.space)) * ufl.dx
    SteadyProblem(with_quadrature(form, quadrature), u, bcs, 1e-12, prefix="mass_").solve()
    return u
