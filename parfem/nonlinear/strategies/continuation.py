"""Raise the loads and the prescribed values gradually."""

from dataclasses import replace

import numpy as np

from parfem.linear.operator import Array
from parfem.nonlinear.outcome import Outcome, Result
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.strategies.damping import DampedSteps
from parfem.nonlinear.strategies.guard import Guard

_LEAST_STRIDE = 1e-4
_MOST_STRIDES = 150


class _Corrector(DampedSteps):
    """It gives up early, since a shorter stride is cheaper, and keeps to the branch."""

    most_iterations = 8
    least_share = 0.3


class Continuation:
    """Follows the states whose residual is a shrinking share of the start's. Collective.

    The prescribed values move from those that the stage lags by to their own.
    """

    name = "gradual loading"

    def __init__(self, guard: Guard) -> None:
        self._guard, self._corrector = guard, _Corrector(guard)
        self._corrector.tolerance = 1e-2

    def solve(self, stage: Stage, start: Array) -> Result:
        guard, left, stride = self._guard, 1.0, 0.5
        lag = np.zeros(len(guard.system.prescribed)) if stage.lag is None else stage.lag
        first = guard.equations.raw_residual(stage, start)

        def partial(share: float) -> Stage:
            return replace(stage, lag=share * lag, offset=share * first)

        for _ in range(_MOST_STRIDES):
            stride = min(stride, left)
            if fault := guard.linearize(partial(left), start, stride * first):
                return Result(fault, start)
            update = guard.correction(stride * (first + guard.equations.pull / left))
            if update is None:
                return Result(Outcome.LINEAR_FAILED, start)
            ahead, origin = partial(left - stride), guard.values(partial(left), start)
            guess = guard.within_bounds(ahead, start + update)
            result = Result(Outcome.NOT_FINITE, start)
            if guard.residual(ahead, guess, origin) is not None:
                result = self._corrector.solve(ahead, guess)
            if result.converged:
                start, left, stride = result.increment, left - stride, 2 * stride
                if left <= 0:
                    return DampedSteps(guard).solve(replace(stage, lag=None), start)
            elif (stride := stride / 4) < _LEAST_STRIDE:
                break
        return Result(Outcome.STALLS, start)
