"""What Newton's method falls back on when whole steps fail."""

from collections.abc import Callable
from typing import Protocol

from parfem.linear.operator import Array
from parfem.nonlinear.full_steps import NEAR, FullSteps
from parfem.nonlinear.outcome import Outcome, Result
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.tangent import Tangent

_DAMPED_STEPS = 80


class Strategy(Protocol):
    def solve(self, stage: Stage, start: Array) -> Result:
        """Come near enough to the solution for whole steps. Collective."""


class LineSearch(FullSteps):
    """Steps that are shortened until the residual falls."""

    def __init__(self, tangent: Tangent, tolerance: float) -> None:
        super().__init__(tangent, tolerance, "bt")


class PseudoTime:
    """Pseudo-transient continuation, which also gets past a singular first Jacobian."""

    def __init__(self, tangent: Tangent, tolerance: float) -> None:
        self._tangent = tangent

    def solve(self, stage: Stage, start: Array) -> Result:
        tangent, equations, damping = self._tangent, self._tangent.equations, 1e-2
        residual = equations.raw_residual(stage, start)
        for _ in range(_DAMPED_STEPS):
            if not tangent.prepare(stage, start, damping):
                return Result(Outcome.NOT_FINITE, start)
            trial = start - tangent.solve(equations.residual(stage, start), NEAR)
            left = equations.raw_residual(stage, trial)
            sizes = equations.fields.rms(equations.rows * left, equations.rows * residual)
            new, old = sizes.max(axis=1)
            if not new < 2 * old:
                damping *= 10
                continue
            start, residual = trial, left
            damping *= min(new / old, 0.5)
            if damping < 1e-12:
                break
        tangent.is_outdated = True
        return Result(Outcome.CONVERGED, start)


FALLBACKS: tuple[Callable[[Tangent, float], Strategy], ...] = (LineSearch, PseudoTime)
