"""What every time scheme asks of a system: implicit stages, and the rates of a state."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from parfem.fem.sparsity import routines_for
from parfem.linear.operator import Array
from parfem.linear.options import Options, names_any
from parfem.linear.solver import LinearSolver
from parfem.nonlinear.newton import Effort, Newton
from parfem.nonlinear.outcome import NoConvergence
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.stage import Stage
from parfem.stepping.carried import Carried, StepEnd
from parfem.stepping.guess import Extrapolation
from parfem.stepping.methods.lumped import LumpedRates, has_diagonal_mass
from parfem.stepping.state import State

# The share of a step by which a constrained system is moved to find its rates.
_NUDGE = 1e-4


class Dynamics:
    """All of it is collective.

    A second-order field is carried as U and U' but solved for as one unknown, so no system doubles.
    """

    def __init__(
        self, system: System, tolerance: float, options: Options, explicit: bool, carried: Carried
    ) -> None:
        self.system, self.explicit, self.carried = system, explicit, carried
        self._tolerance, self._options = tolerance, options
        self.orders = np.ones(carried.size)
        self.orders[: system.size] = system.space.spread(system.component_orders)[: system.size]
        self.is_second_order = system.order == 2
        self.is_constrained = bool((system.component_orders == 0).any())
        self.levels = max(system.order, 1) + 1
        self.window = (-math.inf, math.inf)  # keeps stages on one side of a break
        self.effort = Effort.ALL  # before a failed solve is left to a shorter step
        self.remembers = True  # false during a step that is off the run's path
        self._guesses: dict[object, tuple[float, Extrapolation]] = {}
        self._routines = routines_for(system.space)
        self._unit: float | None = None
        self._implicit: Newton | None = None
        self._rate_solver: Newton | None = None
        is_plain = explicit and not names_any(("snes_", "ksp_", "pc_"), options)
        self.lumped = LumpedRates(carried) if is_plain and has_diagonal_mass(system) else None

    def implicit(self) -> Newton:
        """The solver of implicit stages. Collective."""
        if self._implicit is None:
            self._implicit = Newton(
                self.system, self._tolerance, self._options, True, conserves=self.carried.conserves
            )
        return self._implicit

    def rate_solver(self) -> Newton:
        """The solver for the rates of a given state. Collective."""
        if self._rate_solver is None:
            options, prefix = (self._options, "") if self.explicit else ({}, "mass_")
            self._rate_solver = Newton(self.system, self._tolerance, options, True, True, prefix)
        return self._rate_solver

    def needs_no_solver(self) -> bool:
        """Whether it is large, and a division gives every rate. Collective."""
        lumped = self.lumped
        return bool(lumped and self.system.is_matrix_free and lumped.has_mass_everywhere())

    def solver(self) -> Newton:
        """The one that does the steps. Collective."""
        return self.rate_solver() if self.explicit else self.implicit()

    def inside(self, time: float) -> float:
        return min(max(time, self.window[0]), self.window[1])

    def state_part(self, values: Sequence[Array]) -> list[Array]:
        """Of U, U', U'' those that are integrated in time: U, and U' of second-order fields."""
        if self.lumped:
            return list(values[: self.system.order])  # it ignores what would be cleared
        return [values[0], values[1] * (self.orders == 2)] if self.is_second_order else [values[0]]

    def slope_part(self, values: Sequence[Array]) -> list[Array]:
        """The time derivative of `state_part`."""
        return self.state_part(values[1:])

    def combined(
        self, weights: Sequence[float] | Array, parts: Sequence[list[Array]]
    ) -> list[Array]:
        """The weighted sum of lists of arrays."""
        used = [(weight, part) for weight, part in zip(weights, parts, strict=True) if weight]
        factors = np.array([weight for weight, _ in used], dtype=float)
        columns = zip(*(part for _, part in used), strict=True)
        return [self._routines.combination(factors, arrays) for arrays in columns]

    def forget(self) -> None:
        self._guesses.clear()

    @contextmanager
    def trying(self, effort: Effort) -> Iterator[None]:
        before, self.effort = self.effort, effort
        try:
            yield
        finally:
            self.effort = before

    def implicit_stage(
        self,
        time: float,
        known: list[Array],
        step: float,
        last: Array,
        slot: object,
        near: Array | None = None,
        end: StepEnd | None = None,
    ) -> list[Array]:
        """U, U', ... with state_part = known + step * slope_part. The rest is as in `solve`."""
        return self.solve(self._implicit_equations(time, known, step), last, step, slot, near, end)

    def _implicit_equations(self, time: float, known: list[Array], step: float) -> Stage:
        zero = np.zeros(self.carried.size)
        base = (
            [known[0] + step * known[1], known[1], zero] if self.is_second_order else [*known, zero]
        )
        return Stage(self.inside(time), base, [step**-d for d in range(self.levels)])

    def solve(
        self,
        stage: Stage,
        last: Array,
        step: float,
        slot: object,
        near: Array | None = None,
        end: StepEnd | None = None,
    ) -> list[Array]:
        """Solve from `near`, corrected as solves in the same `slot` of earlier steps were.

        `last` is a U that has been solved for, to fall back on. A stage that a step's `end` is
        extrapolated from conserves up to that end.
        """
        own, size = self.carried.for_unknowns(stage, end), self.system.size
        safe = (last[:size] - own.base[0]) / own.weights[0]
        plain = safe if near is None else (near[:size] - own.base[0]) / own.weights[0]
        values = self._solve(self.implicit(), own, plain, safe, step, slot)
        self.last_stage = own, values
        return values if self.carried.is_empty else self.carried.completed(stage, values, True)

    def _solve(
        self, newton: Newton, stage: Stage, plain: Array, safe: Array, step: float, slot: object
    ) -> list[Array]:
        system = self.system
        plain[system.prescribed] = safe[system.prescribed] = 0
        is_guessed = slot is not None and self.remembers and newton.tangent.gains_from_guesses
        guess = self._guess(step, slot) if is_guessed else None
        correction = guess.predict() if guess else None
        start = plain if correction is None else plain + correction
        increment = newton.solve(stage, start, safe, correction is not None, self.effort)
        if guess and newton.tangent.gains_from_guesses:
            guess.learn(increment - plain, newton.equations.sizes)
        if not self.carried.is_empty and (system.rest or system.storage):
            newton.equations.evaluate_once(stage, increment)
        values = newton.equations.state(stage, increment)
        system.prescribe(stage.time, values)
        return values

    def damped(self, error: Array) -> Array:
        """What an implicit stage like the last leaves in U of an error in the state."""
        (stage, values), newton, size = self.last_stage, self.implicit(), self.system.size
        error = error * (self.orders > 0)
        inertia = (
            stage.weights[1] * error[self.carried.storage] if stage.storing else np.zeros(size)
        )
        if self.system.has_mass:
            rates = [
                v + w * error[:size] for v, w in zip(values[1:], stage.weights[1:], strict=True)
            ]
            for sign, base in ((1, [values[0], *rates]), (-1, values)):
                inertia += sign * newton.equations.residual(
                    replace(stage, base=base), np.zeros(size)
                )
        return newton.tangent.solve(inertia, 1e-3)

    def _guess(self, step: float, slot: object) -> Extrapolation:
        last, guess = self._guesses.get(slot) or (step, Extrapolation(self.system.fields))
        if not math.isclose(last, step, rel_tol=1e-9):
            guess.rescale(step / last)
        self._guesses[slot] = step, guess
        return guess

    def _rate_equations(self, time: float, known: list[Array], step: float) -> tuple[Stage, Stage]:
        """The stage, and its part for the unknowns."""
        # One unit of time for the whole run, so that the mass matrix is set up once.
        self._unit = self._unit or step
        base = [*known, np.zeros(self.carried.size)]
        stage = Stage(self.inside(time), base, [self._unit**-d for d in range(self.levels)])
        return stage, replace(stage, base=[array[: self.system.size] for array in base])

    def prepare_implicit(self, state: State, step: float) -> LinearSolver:
        """Make the Jacobian of a backward Euler step, at the state."""
        stage = self._implicit_equations(state.time, self.state_part(state.values), step)
        increment = (state.values[0] - stage.base[0])[: self.system.size]
        return self.implicit().prepare(self.carried.for_unknowns(stage), increment)

    def prepare_rates(self, state: State, step: float) -> LinearSolver:
        """Make the Jacobian by which the state's rates are found."""
        _, own = self._rate_equations(state.time, self.state_part(state.values), step)
        return self.rate_solver().prepare(own, np.zeros(self.system.size))

    def rates(
        self,
        time: float,
        known: list[Array],
        step: float,
        near: Sequence[Array],
        slot: object = None,
    ) -> list[Array]:
        """U, U', ... for a state_part, which may change. Algebraic fields are solved for."""
        if self.lumped and (values := self.lumped(self.inside(time), known)):
            return values
        stage, own = self._rate_equations(time, known, step)
        highest = [near[d] * (self.orders == d) / stage.weights[d] for d in range(1, self.levels)]
        plain = sum(highest[1:], highest[0])[: self.system.size]
        values = self._solve(self.rate_solver(), own, plain, plain, step, slot)
        return values if self.carried.is_empty else self.carried.completed(stage, values, False)

    def with_rates(self, state: State, step: float) -> State:
        """The state with the rates, and values of algebraic fields, that the equations give it."""
        known = [array.copy() for array in self.state_part(state.values)]
        with self.trying(Effort.ALL):
            values = self._exact_rates(state, known, step) or self._nudged_rates(state, known, step)
        return state.but(values=values, has_rates=True)

    def has_rates_of_its_own(self, state: State, step: float) -> bool:
        """False where a constraint holds none of the highest derivatives, as div(u) = 0 does."""
        system, orders = self.system, self.system.component_orders
        if (
            system.constraints.follow_globals
            and orders[system.space.global_components].min() < system.order
        ):
            return False  # the rates of prescribed values would need that of a global unknown
        if self.needs_no_solver():
            return True
        newton = self.rate_solver()
        if newton.tangent.linear is None:
            self.prepare_rates(state, step)
        return not newton.equations.has_empty_rows

    def _exact_rates(self, state: State, known: list[Array], step: float) -> list[Array] | None:
        try:
            if self.has_rates_of_its_own(state, step):
                return self.rates(state.time, known, step, state.values)
        except NoConvergence:
            if self.explicit or not (
                self.is_constrained or self.system.rest or self.system.storage
            ):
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
