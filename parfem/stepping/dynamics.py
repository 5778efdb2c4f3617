"""What every time scheme asks of a system: implicit stages, and the rates of a state."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parfem.linear.operator import Array
from parfem.linear.options import Options
from parfem.nonlinear.newton import Newton
from parfem.nonlinear.outcome import NoConvergence
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.system import System
from parfem.stepping.guess import Extrapolation
from parfem.stepping.state import State

# The share of a step by which a constrained system is moved to find its rates.
_NUDGE = 1e-4


class Dynamics:
    """All of it is collective.

    A second-order field is carried as U and U' but solved for as one unknown, so no system doubles.
    """

    def __init__(self, system: System, tolerance: float, options: Options, explicit: bool) -> None:
        self.system, self.explicit = system, explicit
        self._tolerance, self._options = tolerance, options
        self.orders = system.space.spread(system.component_orders)[: system.size]
        self.is_second_order = system.order == 2
        self.is_constrained = bool((system.component_orders == 0).any())
        self.levels = max(system.order, 1) + 1
        self.window = (-math.inf, math.inf)  # keeps stages on one side of a break
        self.persists = True  # whether a failed solve is tried again, or left to a smaller step
        self.remembers = True  # false during a step that is off the run's path
        self._guesses: dict[object, tuple[float, Extrapolation]] = {}
        self._unit: float | None = None
        self._implicit: Newton | None = None
        self._rate_solver: Newton | None = None

    def implicit(self) -> Newton:
        """The solver of implicit stages. Collective."""
        if self._implicit is None:
            self._implicit = Newton(self.system, self._tolerance, self._options, stepping=True)
        return self._implicit

    def rate_solver(self) -> Newton:
        """The solver for the rates of a given state. Collective."""
        if self._rate_solver is None:
            options, prefix = (self._options, "") if self.explicit else ({}, "mass_")
            self._rate_solver = Newton(self.system, self._tolerance, options, True, True, prefix)
        return self._rate_solver

    def solver(self) -> Newton:
        """The one that does the steps. Collective."""
        return self.rate_solver() if self.explicit else self.implicit()

    def inside(self, time: float) -> float:
        return min(max(time, self.window[0]), self.window[1])

    def state_part(self, values: Sequence[Array]) -> list[Array]:
        """Of U, U', U'' those that are integrated in time: U, and U' of second-order fields."""
        return [values[0], values[1] * (self.orders == 2)] if self.is_second_order else [values[0]]

    def slope_part(self, values: Sequence[Array]) -> list[Array]:
        """The time derivative of `state_part`."""
        return self.state_part(values[1:])

    def forget(self) -> None:
        self._guesses.clear()

    def implicit_stage(
        self, time: float, known: list[Array], step: float, near: Array, slot: object
    ) -> list[Array]:
        """U, U', ... with state_part = known + step * slope_part; U is expected to be `near`."""
        return self.solve(self.implicit_equations(time, known, step), near, step, slot)

    def implicit_equations(self, time: float, known: list[Array], step: float) -> Stage:
        zero = np.zeros(self.system.size)
        base = (
            [known[0] + step * known[1], known[1], zero] if self.is_second_order else [*known, zero]
        )
        return Stage(self.inside(time), base, [step**-d for d in range(self.levels)])

    def solve(self, stage: Stage, near: Array, step: float, slot: object) -> list[Array]:
        """Solve from `near`, corrected as solves in the same `slot` of earlier steps were."""
        return self._solve(
            self.implicit(), stage, (near - stage.base[0]) / stage.weights[0], step, slot
        )

    def _solve(
        self, newton: Newton, stage: Stage, plain: Array, step: float, slot: object
    ) -> list[Array]:
        plain[self.system.prescribed] = 0
        guess = self._guess(step, slot) if slot is not None and self.remembers else None
        correction = guess.predict() if guess else None
        start = plain if correction is None else plain + correction
        increment = newton.solve(
            stage, start, plain if self.persists else None, correction is not None
        )
        if guess and newton.tangent.gains_from_guesses:
            guess.learn(increment - plain, newton.equations.sizes)
        values = newton.equations.state(stage, increment)
        self.system.prescribe(stage.time, values)
        self._last = stage, values
        return values

    def damped(self, error: Array) -> Array:
        """What an implicit stage like the last leaves of an error in the state."""
        (stage, values), newton, zero = self._last, self.implicit(), np.zeros(len(error))
        rates = [
            v + weight * error for v, weight in zip(values[1:], stage.weights[1:], strict=True)
        ]
        shifted, unshifted = (
            newton.equations.residual(replace(stage, base=base), zero)
            for base in ([values[0], *rates], values)
        )
        return newton.tangent.solve(shifted - unshifted, 1e-3)

    def _guess(self, step: float, slot: object) -> Extrapolation:
        last, guess = self._guesses.get(slot) or (step, Extrapolation(self.system.fields))
        if not math.isclose(last, step, rel_tol=1e-9):
            guess.rescale(step / last)
        self._guesses[slot] = step, guess
        return guess

    def rate_equations(self, time: float, known: list[Array], step: float) -> Stage:
        # One unit of time for the whole run, so that the mass matrix is set up once.
        self._unit = self._unit or step
        base = [*known, np.zeros(self.system.size)]
        return Stage(self.inside(time), base, [self._unit**-d for d in range(self.levels)])

    def rates(
        self,
        time: float,
        known: list[Array],
        step: float,
        near: Sequence[Array],
        slot: object = None,
    ) -> list[Array]:
        """U, U', ... for a given state_part. Fields without a time derivative are solved for."""
        stage = self.rate_equations(time, known, step)
        highest = [near[d] * (self.orders == d) / stage.weights[d] for d in range(1, self.levels)]
        plain = sum(highest[1:], highest[0])
        return self._solve(self.rate_solver(), stage, plain, step, slot)

    def with_rates(self, state: State, step: float) -> State:
        """The state with the rates, and values of algebraic fields, that the equations give it."""
        known = self.state_part(state.values)
        persisted, self.persists = self.persists, True
        try:
            values = self._exact_rates(state, known, step) or self._nudged_rates(state, known, step)
        finally:
            self.persists = persisted
        return replace(state, values=values, has_rates=True)

    def has_rates_of_its_own(self, state: State, step: float) -> bool:
        """False where a constraint holds none of the highest derivatives, as div(u) = 0 does."""
        newton = self.rate_solver()
        if newton.tangent.linear is None:
            stage = self.rate_equations(state.time, self.state_part(state.values), step)
            newton.prepare(stage, np.zeros(self.system.size))
        return not newton.equations.has_empty_rows

    def _exact_rates(self, state: State, known: list[Array], step: float) -> list[Array] | None:
        try:
            if self.has_rates_of_its_own(state, step):
                return self.rates(state.time, known, step, state.values)
        except NoConvergence:
            if self.explicit or not self.is_constrained:
                raise
        return None

    def _nudged_rates(self, state: State, known: list[Array], step: float) -> list[Array]:
        """Two tiny backward Euler steps: one to meet the constraints, one to see the rates."""
        values, nudge = state.values, _NUDGE * step
        for count in (1, 2):
            values = self.implicit_stage(state.time + count * nudge, known, nudge, values[0], None)
            known = self.state_part(values)
        for level, slope in enumerate(self.slope_part(values)):
            values[level] = values[level] - 2 * nudge * slope * (self.orders > level)
        values[1:] = [rate * (self.orders > 0) for rate in values[1:]]
        self.system.prescribe(self.inside(state.time), values)
        return values
