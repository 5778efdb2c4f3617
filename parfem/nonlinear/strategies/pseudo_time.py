"""Let the solution settle as it would in time, which leads to a stable root."""

from parfem.linear.operator import Array
from parfem.nonlinear.outcome import Outcome, Result
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.strategies.damping import DampedSteps, Descent
from parfem.nonlinear.strategies.guard import Guard

_MOST_STEPS = 400
# The inverse of the step, against the sizes of the Jacobian's rows.
_FIRST_DAMPING, _LAST_DAMPING = 1e-2, 1e-13


class PseudoTime:
    """Backward Euler steps, each as long as one Newton update can follow. Collective."""

    name = "pseudo-time"

    def __init__(self, guard: Guard) -> None:
        self._guard = guard

    def solve(self, stage: Stage, start: Array) -> Result:
        guard, damping = self._guard, _FIRST_DAMPING
        residual = guard.equations.residual(stage, start)
        for _ in range(_MOST_STEPS):
            if damping < _LAST_DAMPING:
                result = DampedSteps(guard).solve(stage, start)
                return result if result.converged else Descent(guard).solve(stage, start)
            if fault := guard.linearize(stage, start, residual, damping):
                return Result(fault, start)
            if (step := self._step(stage, start, residual)) is None:
                damping *= 8
            else:
                start, residual, misfit = step
                damping /= min(max(0.3 / max(misfit, 1e-3), 1.1), 10)
        return Result(Outcome.TOO_SLOW, start)

    def _step(
        self, stage: Stage, start: Array, residual: Array
    ) -> tuple[Array, Array, float] | None:
        """The next state, its residual, and the share of the step that a second update would be."""
        guard, equations = self._guard, self._guard.equations
        if (update := guard.correction(residual)) is None:
            return None
        ahead = guard.within_bounds(stage, start + update)
        if (left := guard.residual(stage, ahead, guard.values(stage, start))) is None:
            return None
        if guard.is_round_off(left):
            return ahead, left, 0.0
        unsolved = left + equations.inertia * (ahead - start)
        unsolved[guard.pinned(stage, ahead, left)] = 0
        if (second := guard.correction(unsolved)) is None:
            return None
        sizes = guard.sizes(stage, start, update)
        misfit = guard.length(second, sizes) / (guard.length(update, sizes) or 1.0)
        return (ahead, left, misfit) if misfit <= 0.6 else None
