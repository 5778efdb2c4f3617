"""Radau IIA: L-stable collocation, which stiffness and moving boundary values cost little order."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from parfem.linear.operator import Array
from parfem.nonlinear.newton import Effort
from parfem.nonlinear.outcome import NoConvergence
from parfem.nonlinear.residual.system import System
from parfem.resolution.in_time import Rule
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.methods.collocation import Collocation, lagrange_weights
from parfem.stepping.methods.coupled_stages import CoupledStages
from parfem.stepping.state import State

if TYPE_CHECKING:
    from parfem.stepping.methods.schemes import Attempt, Scheme

_PLAIN_TOLERANCE = 1e-3  # from which the estimate, of a lower order, overstates the error
_TIGHT = 1e-9  # the tolerance from which its longer steps outweigh their cost


def gains_by_radau(system: System, tolerance: float | None) -> bool:
    """Where prescribed values move, a diagonal method's steps are those of a lower order."""
    is_tight = tolerance is not None and tolerance <= _TIGHT
    return is_tight and system.constraints.moves and not system.bounds


class Radau:
    """The `reserve` solves one stage at a time, with all of Newton's fallbacks.

    It takes a step that has no first slope to estimate its error by, and one that nothing else can.
    """

    growth, ends_with_rates = 4.0, True

    def __init__(
        self, dynamics: Dynamics, order: int, reserve: "Scheme", tolerance: float | None
    ) -> None:
        stages = (order + 1) // 2
        self.order, self.error_order = order, stages + 1
        self._dynamics, self._reserve, self._method = dynamics, reserve, Collocation(stages)
        self._stages = CoupledStages(dynamics, self._method)
        self.rule: Rule = (self._method.shares.tolist(), self._method.butcher[-1].tolist())
        # As Hairer and Wanner do, so that the error at the end falls in step with the tolerance.
        tightness = min((tolerance or 1) / _PLAIN_TOLERANCE, 1)
        self._trust = tightness ** (1 - self.error_order / order)
        self._last: tuple[Array, float, Array] | None = None  # the end, the step and its changes

    def needs_rates(self, estimating: bool) -> bool:
        return False

    def attempt(self, state: State, step: float, estimating: bool) -> "Attempt":
        dynamics = self._dynamics
        if not (estimating and not state.has_rates):
            if dynamics.effort is not Effort.ALL and not dynamics.system.bounds:
                return self._collocate(state, step, estimating)
            with suppress(NoConvergence):
                return self._collocate(state, step, estimating)
        return self._reserve.attempt(state, step, estimating)

    def _guess(self, state: State, step: float) -> Array:
        """The last step's polynomial, carried on."""
        shares = self._method.shares
        if self._last is None or self._last[0] is not state.values[0]:
            return np.zeros((len(shares), self._dynamics.system.size))
        _, before, changes = self._last
        weights = lagrange_weights(np.r_[0, shares], 1 + shares * step / before)
        return weights[:, 1:] @ changes - changes[-1]

    def _collocate(self, state: State, step: float, estimating: bool) -> "Attempt":
        method, size, guess = self._method, self._dynamics.system.size, self._guess(state, step)
        last, self._last = self._last, None  # after a failure, the guess is the state itself
        levels = self._stages.solve(state, step, guess)
        values, error = [level[-1].copy() for level in levels], None
        own = values[0], step, levels[0][:, :size] - state.values[0][:size]
        self._last = own if self._dynamics.remembers else last
        if estimating:
            first_slope = lagrange_weights(method.shares, np.zeros(1))[0] @ levels[1]
            error = self._trust * step / method.shift * (state.values[1] - first_slope)
        return state.but(time=state.time + step, values=values, has_rates=True), error
