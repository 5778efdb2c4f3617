"""Solve a stage by whole Newton steps, or else by one strategy after another."""

from collections.abc import Iterator
from dataclasses import replace
from enum import IntEnum

import numpy as np

from parfem.linear.operator import Array
from parfem.linear.options import Options
from parfem.linear.solver import LinearSolver
from parfem.nonlinear.equations import StageEquations
from parfem.nonlinear.full_steps import FullSteps
from parfem.nonlinear.outcome import NoConvergence, Outcome, Result
from parfem.nonlinear.poles import Poles
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.strategies.continuation import Continuation
from parfem.nonlinear.strategies.damping import DampedSteps, Descent
from parfem.nonlinear.strategies.guard import Guard, Strategy
from parfem.nonlinear.strategies.pseudo_time import PseudoTime
from parfem.nonlinear.strategies.starts import carried_in, nudged
from parfem.nonlinear.tangent import Tangent
from parfem.parallel.agreement import anywhere, notice, warn

FALLBACKS: tuple[type[Strategy], ...] = (DampedSteps, Descent, Continuation, PseudoTime)


class Effort(IntEnum):
    """How many fallbacks a solve tries, where its caller may have a shorter time step to try."""

    LEAST = 0
    SOME = 2
    ALL = len(FALLBACKS)


# No shorter time step would escape these.
_NOT_THE_STEPS_FAULT = (Outcome.OUT_OF_BOUNDS, Outcome.PAST_A_POLE, Outcome.SINGULAR)
_FELT_FORCE = 1e-6  # of a row's terms: what a bound must hold back for the user to hear of it


class Newton:
    """All of it is collective. `stepping` says that solves are many, and their errors add up.

    With `highest_only` it solves for the rates of a state. If it `conserves`, its stages say how
    what is stored changes.
    """

    def __init__(
        self,
        system: System,
        tolerance: float,
        options: Options,
        stepping: bool,
        highest_only: bool = False,
        prefix: str = "",
        conserves: bool = False,
    ) -> None:
        self.system, self.tolerance, self._moves_values = system, tolerance, not highest_only
        self.equations = StageEquations(system, highest_only, conserves)
        self.tangent = Tangent(self.equations, options, prefix, stepping)
        self._full_steps = FullSteps(self.tangent, tolerance)
        self._poles = Poles(system)
        self._guard = Guard(self.tangent, self._poles, tolerance)
        self._fallbacks = [strategy(self._guard) for strategy in FALLBACKS]
        self.has_fallen_back = False
        self.held_by_bounds: str | None = None  # where they did in the last solve
        self._stuck_at: tuple[Stage, Array] | None = None

    def take_over(self, other: "Newton") -> None:
        """Go on with the counts and the lessons of the solver on another mesh."""
        self.tangent.take_over(other.tangent)
        self.has_fallen_back, kinds = other.has_fallen_back, list(map(type, other._fallbacks))
        self._fallbacks.sort(key=lambda strategy: kinds.index(type(strategy)))

    def prepare(self, stage: Stage, increment: Array) -> LinearSolver:
        """Make the Jacobian and its solver anew."""
        if not self.tangent.prepare(stage, increment):
            raise NoConvergence(Outcome.NOT_FINITE)
        assert self.tangent.linear is not None
        return self.tangent.linear

    def solve(
        self,
        stage: Stage,
        guess: Array,
        safe: Array,
        may_skip: bool = False,
        effort: Effort = Effort.ALL,
    ) -> Array:
        """The increment, from `guess` if that will do, and else with more care from `safe`.

        With `may_skip`, a guess that is already within the tolerance stands. The stage may lag,
        by what `safe` falls short of the prescribed values.
        """
        with np.errstate(all="ignore"):
            whole, origin = stage, None
            if stage.lag is not None:
                whole = replace(stage, lag=None)
                guess, origin = carried_in(self._guard, stage, safe)
            self.held_by_bounds = None
            first = self._full_steps.solve(whole, guess, may_skip)
            result = self._checked(whole, first, origin, safe)
            if not result.converged:
                self.tangent.is_outdated = True
                result = self._fall_back(stage, guess, safe, first, result.outcome, effort)
            return self.equations.settle(whole, result.increment)

    def _checked(self, stage: Stage, result: Result, origin: Array | None, safe: Array) -> Result:
        """A root counts only within the bounds, and on this side of every pole."""
        guard, bounds = self._guard, self.system.bounds
        if not (result.converged and self._moves_values and (bounds or self._poles)):
            return result
        values = guard.values(stage, result.increment)
        if bounds and bounds.are_passed(values, self.equations.sizes, 1e-3 * self.tolerance):
            return replace(result, outcome=Outcome.OUT_OF_BOUNDS)
        if self._poles.lie_between(guard.values(stage, safe) if origin is None else origin, values):
            return replace(result, outcome=Outcome.PAST_A_POLE)
        return replace(result, increment=guard.within_bounds(stage, result.increment))

    def refuse_strays(self, before: Array, solved: Stage) -> None:
        """Raise unless a stage that others have solved, from these values, counts as a root."""
        zero = np.zeros(self.system.size)
        result = self._checked(solved, Result(Outcome.CONVERGED, zero), before, zero)
        if not result.converged:
            raise NoConvergence(result.outcome)
        solved.base[0][:] += result.increment

    def _fall_back(
        self, stage: Stage, guess: Array, safe: Array, first: Result, fault: Outcome, effort: Effort
    ) -> Result:
        whole, tried = replace(stage, lag=None), [f"Newton's method {fault}"]
        nearest = first.increment
        for strategy, posed, start in self._attempts(stage, guess, safe, fault, effort):
            result = strategy.solve(posed, start)
            if result.converged:
                self._note_success(strategy, fault, whole, result.increment)
                return result
            tried.append(f"{strategy.name} {result.outcome}")
            nearest = result.increment
        if fault is Outcome.PAST_A_POLE and not self.tangent.stepping:
            warn(
                self.system.comm,
                "the only solution found lies beyond a pole, where a denominator has another sign "
                "than at the first guess, and may not be the physical one; give bounds, or an "
                "initial value on the right side",
            )
            return first
        self._stuck_at = whole, nearest
        raise NoConvergence("; ".join(tried))

    def _attempts(
        self, stage: Stage, guess: Array, safe: Array, fault: Outcome, effort: Effort
    ) -> Iterator[tuple[Strategy, Stage, Array]]:
        """The strategies to try, each with its problem and its start."""
        guard, whole = self._guard, replace(stage, lag=None)
        if not self._moves_values:
            return
        if self.equations.jacobian.is_stored and fault is not Outcome.OUT_OF_BOUNDS:
            return
        linear = self.tangent.linear
        if fault is Outcome.LINEAR_FAILED and linear and linear.split and effort < Effort.ALL:
            return
        start = guard.within_bounds(whole, safe if stage.lag is None else guess)
        usable = nudged(guard, whole, start)
        if not effort and fault not in _NOT_THE_STEPS_FAULT and usable is start:
            return
        for strategy in self._fallbacks[: max(effort, Effort.SOME)]:
            if not isinstance(strategy, Continuation) or stage.lag is None:
                if usable is not None:
                    yield strategy, whole, usable
            elif (before := nudged(guard, stage, guard.within_bounds(stage, safe))) is not None:
                yield strategy, stage, before

    def _note_success(
        self, strategy: Strategy, fault: Outcome, stage: Stage, increment: Array
    ) -> None:
        self._fallbacks.sort(key=lambda other: other is not strategy)
        if fault is not Outcome.OUT_OF_BOUNDS and not self.has_fallen_back:
            self.has_fallen_back = True
            when = f" at t = {stage.time:.6g}" if self.tangent.stepping else ""
            notice(self.system.comm, f"Newton's method {fault}{when}; {strategy.name} did better")
        if self.system.bounds:
            residual = self.equations.residual(stage, increment)
            pinned, force = self._guard.pinned(stage, increment, residual), np.zeros(len(residual))
            force[pinned] = abs(residual * self.equations.row_weights)[pinned]
            if anywhere(self.system.comm, (force > _FELT_FORCE).any()):
                self.held_by_bounds = self.equations.fields.where_largest(force)

    def explain(self, failure: NoConvergence) -> str:
        """The last failure, with the field and place of the largest residual. Collective."""
        if self._stuck_at is None:
            return str(failure)
        with np.errstate(all="ignore"):
            residual = self.equations.raw_residual(*self._stuck_at)
            scales = 1.0 if self.tangent.linear is None else self.equations.rows
            place = self.equations.fields.where_largest(scales * residual)
        return f"{failure}. The residual is largest in {place}"

    def warn_of_bounds(self) -> None:
        if self.held_by_bounds:
            warn(
                self.system.comm,
                "the solution ends on its bounds, which hold it against the equations, most of all "
                f"in {self.held_by_bounds}; unless they are an obstacle, refine the mesh there, "
                "or check the equations and the bounds",
            )
