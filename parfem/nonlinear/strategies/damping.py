"""Newton steps that are shortened until they make progress, by two measures of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from parfem.linear.operator import Array
from parfem.nonlinear.outcome import Outcome, Result
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.strategies.guard import Guard
from parfem.parallel.agreement import anywhere

_MOST_RELEASES = 2000  # iterations that only move the edge of what the bounds hold
_WORST_STALL = 1e-3
_NARROW, _MOST_JUMPS = 1e-5, 4


@dataclass(frozen=True)
class _Trial:
    share: float  # of Newton's update
    increment: Array
    residual: Array
    is_clipped: bool


class _Line:
    """The states along one Newton update. All of it is collective."""

    def __init__(
        self, guard: Guard, stage: Stage, start: Array, residual: Array, update: Array
    ) -> None:
        self.guard, self.stage, self.start = guard, stage, start
        self.residual, self.update = residual, update
        self.sizes = guard.sizes(stage, start, update)
        self.length = guard.length(update, self.sizes)
        self._origin = guard.values(stage, start)
        self._corrections: dict[float, Array | None] = {}

    def trial(self, share: float) -> _Trial | None:
        guard, free = self.guard, self.start + share * self.update
        increment = guard.within_bounds(self.stage, free)
        residual = guard.residual(self.stage, increment, self._origin)
        if residual is None:
            return None
        is_clipped = (
            increment is not free and guard.length(increment - free, self.sizes) > guard.tolerance
        )
        return _Trial(share, increment, residual, is_clipped)

    def correction(self, trial: _Trial) -> Array | None:
        """The update that the same Jacobian would make next."""
        if trial.share not in self._corrections:
            residual = trial.residual.copy()
            residual[self.guard.pinned(self.stage, trial.increment, residual)] = 0
            self._corrections[trial.share] = self.guard.correction(residual)
        return self._corrections[trial.share]

    def slope(self, residual: Array) -> float:
        """That of the energy along the line, if the equations have one."""
        equations = self.guard.equations
        scaled = self.update / np.where(equations.columns == 0, np.inf, equations.columns)
        return self.guard.system.comm.allreduce(float(scaled @ (equations.rows * residual)))


class _Damped(ABC):
    """Newton's method with a new Jacobian for each update. All of it is collective."""

    most_iterations: int

    def __init__(self, guard: Guard) -> None:
        self.guard, self.tolerance = guard, guard.tolerance

    @abstractmethod
    def _search(self, line: _Line) -> _Trial | None: ...

    def solve(self, stage: Stage, start: Array) -> Result:
        guard, left = self.guard, self.most_iterations
        if (residual := guard.residual(stage, start)) is None:
            return Result(Outcome.NOT_FINITE, start)
        for _ in range(_MOST_RELEASES):
            if fault := guard.linearize(stage, start, residual):
                return Result(fault, start)
            pinned = guard.pinned(stage, start, residual)
            if (update := guard.correction(residual)) is None:
                return Result(Outcome.LINEAR_FAILED, start)
            line = _Line(guard, stage, start, residual, update)
            if line.length < _WORST_STALL and guard.is_round_off(residual):
                return Result(Outcome.CONVERGED, start)
            if (trial := self._search(line)) is None:
                return Result(Outcome.STALLS, start)
            start, residual = trial.increment, trial.residual
            released = np.setdiff1d(pinned, guard.pinned(stage, start, residual))
            releases = anywhere(guard.system.comm, len(released))
            if trial.share == 1 and self._is_done(line, trial, released):
                return Result(Outcome.CONVERGED, start)
            left -= not (releases and trial.share == 1)
            if not left:
                break
        return Result(Outcome.TOO_SLOW, start)

    def _is_done(self, line: _Line, trial: _Trial, released: Array) -> bool:
        guard, pulled = self.guard, np.zeros(len(trial.residual))
        # The Jacobian holds these still, so what they would do shows in their residuals alone.
        pulled[released] = (trial.residual * guard.equations.row_weights)[released]
        if trial.is_clipped or guard.equations.fields.rms(pulled).max() > 1e-4 * self.tolerance:
            return False
        if guard.equations.imbalance(line.stage, trial.residual, self.tolerance) > 1:
            return False
        if line.length > 1e4 * self.tolerance or (correction := line.correction(trial)) is None:
            return False
        left = guard.length(correction, line.sizes)
        return left <= min(1e-3 * self.tolerance, line.length / 2) or line.length < 1e-15


class DampedSteps(_Damped):
    """Progress is a shorter next update (Deuflhard), however the residual grows on the way."""

    name = "damped steps"
    most_iterations = 60
    least_share = 1e-5

    def _search(self, line: _Line) -> _Trial | None:
        guard, share = self.guard, 1.0
        while share >= self.least_share:
            trial = line.trial(share)
            if trial is None or (correction := line.correction(trial)) is None:
                share /= 2
                continue
            # Meeting a bound bends the line, so the next update says nothing of this one.
            if (
                trial.is_clipped
                or guard.length(correction, line.sizes) <= (1 - share / 4) * line.length
            ):
                return trial
            bend = guard.length(correction - (1 - share) * line.update, line.sizes)
            share = float(np.clip(share**2 * line.length / (2 * bend), share / 10, share / 2))
        return None


class Descent(_Damped):
    """Goes to where the residual stops pushing along the update, which no kink or size misleads."""

    name = "a line search"
    most_iterations = 150

    def solve(self, stage: Stage, start: Array) -> Result:
        self._jumps = 0
        return super().solve(stage, start)

    def _search(self, line: _Line) -> _Trial | None:
        first = line.slope(line.residual)
        if not first < 0:
            return None
        short: _Trial | None = None
        share, long = 1.0, 1.0
        for _ in range(60):
            trial = line.trial(share)
            slope = np.inf if trial is None else line.slope(trial.residual)
            if abs(slope) <= -first / 2 or (slope < 0 and share == 1):
                return trial
            if slope < 0:
                short = trial
            else:
                long = share
            if short and trial is None and short.share > long / 2:
                break
            if short and short.share > (1 - _NARROW) * long:
                # The residual jumps here, and may have no root at all.
                self._jumps += 1
                return short if self._jumps < _MOST_JUMPS else None
            # The right share may be many decades off, as where the Jacobian nearly vanishes.
            share = (short.share * long) ** 0.5 if short else min(long / 2, long**2)
        return short
