"""What all strategies share: states that they may step to, and the size of a step."""

from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from parfem.linear.operator import Array
from parfem.nonlinear.outcome import Outcome, Result
from parfem.nonlinear.poles import Poles
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.tangent import Tangent
from parfem.parallel.agreement import anywhere

_REDUCTIONS = {False: 1e-5, True: 3e-3}  # of each linear solve, and of a dear one by blocks
_ROUND_OFF = 1e-14


class Guard:
    """Keeps iterates finite, within the bounds and on one side of each pole. All is collective."""

    def __init__(self, tangent: Tangent, poles: Poles, tolerance: float) -> None:
        self.tangent, self.equations, self.tolerance = tangent, tangent.equations, tolerance
        self.system, self._poles = tangent.equations.system, poles

    def values(self, stage: Stage, increment: Array) -> Array:
        values = stage.base[0] + stage.weights[0] * increment
        self.system.prescribe(stage.time, [values])
        if stage.lag is not None:
            values[self.system.prescribed] -= stage.lag
        return values

    def within_bounds(self, stage: Stage, increment: Array) -> Array:
        if not (bounds := self.system.bounds):
            return increment
        values = self.values(stage, increment)
        shift = bounds.clipped(values) - values
        shift[self.system.prescribed] = 0
        return increment + shift / stage.weights[0]

    def residual(self, stage: Stage, increment: Array, origin: Array | None = None) -> Array | None:
        """None if it is not finite, or if the way from the values `origin` passes a pole."""
        residual = self.equations.residual(stage, increment)
        if anywhere(self.system.comm, not np.isfinite(residual).all()):
            return None
        if origin is not None and self._poles.lie_between(origin, self.values(stage, increment)):
            return None
        return residual

    def pinned(self, stage: Stage, increment: Array, residual: Array) -> NDArray:
        """The unknowns that a bound holds against their equations."""
        if not (bounds := self.system.bounds):
            return np.zeros(0, dtype=int)
        signs = self.equations.fields.spread(self.equations.signs)[: len(residual)]
        values, push = self.values(stage, increment), -signs * residual
        near = 4e-16 * (abs(stage.base[0]) + abs(values))
        return np.flatnonzero(bounds.resisting(values, push, near))

    def linearize(
        self, stage: Stage, increment: Array, residual: Array, damping: float = 0
    ) -> Outcome | None:
        """Make the Jacobian at an iterate; what is wrong with it, if anything."""
        if self.system.bounds:
            stage = replace(stage, pinned=self.pinned(stage, increment, residual))
        is_finite = self.tangent.prepare(stage, increment, damping)
        self.tangent.is_outdated = True
        self.tangent.iterations += 1
        if not is_finite:
            return Outcome.NOT_FINITE
        is_singular = self.equations.is_singular or self.equations.has_empty_rows
        return Outcome.SINGULAR if is_singular and not damping else None

    def correction(self, residual: Array) -> Array | None:
        """Newton's update for a residual, by the last Jacobian; None if no solver finds it."""
        linear = self.tangent.linear
        assert linear is not None
        while True:
            update = -self.tangent.solve(residual, _REDUCTIONS[linear.choice.by_blocks])
            self.tangent.linear_iterations += linear.ksp.getIterationNumber()
            failed = linear.ksp.getConvergedReason() < 0 or not np.isfinite(update).all()
            if not anywhere(self.system.comm, failed):
                linear.note_success(False)
                return update
            if linear.choice.reach == "exact" or not linear.fall_back("failed"):
                return None

    def sizes(self, stage: Stage, increment: Array, update: Array) -> Array:
        """The size of each field, before or after an update."""
        values, equations = self.values(stage, increment), self.equations
        sizes = equations.floored(equations.fields.rms(values, values + update).max(axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    def length(self, update: Array, sizes: Array) -> float:
        return float(np.linalg.norm(self.equations.fields.rms(update)[0] / sizes))

    def is_round_off(self, residual: Array) -> bool:
        equations = self.equations
        weighted = residual * equations.row_weights * (equations.rows != 0)
        return bool(equations.fields.rms(weighted).max() < _ROUND_OFF)


class Strategy(Protocol):
    name: str

    def __init__(self, guard: Guard) -> None: ...

    def solve(self, stage: Stage, start: Array) -> Result:
        """Solve from a start at which the residual is finite. Collective."""
