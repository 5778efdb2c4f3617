"""Steps by one of PETSc's own TS types, for users who name one with -ts_type."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from parfem.linear.options import Options, in_force
from parfem.linear.petsc_errors import breaks_down, petsc_calls
from parfem.nonlinear.outcome import NoConvergence
from parfem.nonlinear.stage import Stage
from parfem.parallel.errors import InputError
from parfem.resolution.in_time import Rule
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.state import State
from parfem.stepping.stepper import equal_step

EXPLICIT_TYPES = ("euler", "rk", "ssp")
_IMPLICIT_TYPES = ("beuler", "theta", "cn", "alpha", "bdf", "arkimex", "rosw")


class NativeStepper:
    """As `Stepper`, with TSAdapt in control and an exact Jacobian at every call. Collective.

    What PETSc keeps of earlier steps is not in the state, so a resumed run restarts the method.
    """

    rejections = detours = 0
    vouched: State | None = None
    rule: Rule = ([0, 1], [1 / 2, 1 / 2])

    def __init__(
        self, ts: PETSc.TS, dynamics: Dynamics, tolerance: float | None, options: Options
    ) -> None:
        kinds = (*_IMPLICIT_TYPES, *EXPLICIT_TYPES)
        if dynamics.is_second_order or ts.getType() not in kinds:
            raise InputError(
                f"-ts_type {ts.getType()} cannot step this problem: for equations of first order "
                f"in time there are {', '.join(kinds)}; or leave it out and choose a method"
            )
        if dynamics.system.bounds:
            raise InputError("-ts_type cannot keep bounds; leave it out and choose a method")
        if feature := dynamics.system.beyond_a_matrix():
            raise InputError(f"-ts_type cannot step {feature}; leave it out and choose a method")
        self.ts, self.dynamics, self.tolerance = ts, dynamics, tolerance
        self.system, self.longest = dynamics.system, math.inf
        self._options: dict[str, Any] = {"ts_adapt_type": "none"} if tolerance is None else {}
        self._options |= {"snes_rtol": 1e-10, "snes_stol": 1e-10, "ksp_rtol": 1e-8, **options}
        self._latest: State | None = None
        self._solution = ts.getSolution()

    def take_over(self, other: Any) -> None:
        """PETSc's history cannot be carried to another mesh."""

    def ready(self, state: State, step: float) -> State:
        return state if state.has_rates else self.dynamics.with_rates(state, step)

    def _set_up(self, state: State, step: float) -> None:
        ts, this = self.ts, weakref.proxy(self)
        if self.dynamics.explicit:
            ts.setRHSFunction(lambda _, t, u, f: this._slope(t, u, f), self.system.space.wrap())
        else:
            newton = self.dynamics.implicit()
            linear = self.dynamics.prepare_implicit(state, step)
            self._options = linear.choice.options | self._options
            matrix = newton.equations.operator.matrix().as_petsc()
            ts.setIFunction(lambda _, *given: this._residual(*given), self.system.space.wrap())
            ts.setIJacobian(lambda _, *given: this._jacobian(*given[:4]), matrix, matrix)
            ts.getSNES().setKSP(linear.ksp)
            ts.setMaxSNESFailures(1 if self.tolerance is None else -1)
        ts.setErrorIfStepFails(False)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        with in_force(self._options), petsc_calls():
            ts.setFromOptions()

    def _slope(self, time: float, u: PETSc.Vec, slope: PETSc.Vec) -> None:
        known = [np.concatenate([u.array_r, self._start.values[0][self.system.size :]])]
        slope.array_w[:] = self.dynamics.rates(
            time, known, self.ts.getTimeStep(), self._start.values
        )[1][: self.system.size]

    def _residual(self, time: float, u: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        if self.ts.getType() == "arkimex" and time == self._start.time:
            # Its explicit first stage takes the mass matrix for the identity, and wants -U' here.
            out.array_w[:] = -self._start.values[1][: self.system.size]
            out.array[self.system.prescribed] = 0
            return
        equations = self.dynamics.implicit().equations
        stage = Stage(self.dynamics.inside(time), [u.array_r, rate.array_r], [1.0, 1.0])
        out.array_w[:] = equations.rows * equations.residual(stage, np.zeros(self.system.size))

    def _jacobian(self, time: float, u: PETSc.Vec, rate: PETSc.Vec, shift: float) -> None:
        equations = self.dynamics.implicit().equations
        stage = Stage(self.dynamics.inside(time), [u.array_r, rate.array_r], [1.0, shift])
        equations.columns = 1.0 * (equations.columns != 0)  # PETSc's unknown is not scaled
        if not equations.is_exact(stage):
            equations.linearize(stage, np.zeros(self.system.size), False)

    def advance(self, state: State, stop: float, step: float) -> State:
        ts = self.ts
        if self._latest is None:
            self._set_up(self.ready(state, step), step)
        continues = self._latest is not None and state.values is self._latest.values
        if not (continues and state.has_rates):
            self._solution.array_w[:] = state.values[0][: self.system.size]
            ts.restartStep()
        self._start = self.ready(state, step)
        ts.setTime(state.time)
        ts.setTimeStep(equal_step(stop - state.time, step))
        if self.tolerance is not None:
            fields = self.system.fields
            moved = state.values[0] + (stop - state.time) * self._start.values[1]
            sizes = fields.rms(state.values[0], moved)
            sizes = np.where(sizes[0] > 0, sizes[0], np.where(sizes[1] > 0, sizes[1], 1e-300))
            ts.setTolerances(
                self.tolerance, self.system.space.wrap(fields.spread(self.tolerance * sizes))
            )
        with in_force(self._options):
            failed = breaks_down(self.system.comm, ts.step)
        if failed or ts.getConvergedReason() < 0 or ts.getTime() <= state.time:
            raise NoConvergence(f"PETSc's {ts.getType()} could not take a step")
        values, size = [array.copy() for array in self._start.values], self.system.size
        values[0][:size] = self._solution.array_r
        self.system.prescribe(self.dynamics.inside(ts.getTime()), values)
        new = state.but(time=ts.getTime(), values=values, next_step=ts.getTimeStep())
        rates = self.dynamics.with_rates(new, step).values[1]
        # PETSc's stages are not ours to see, so the balance's totals go by the trapezoidal rule.
        values[0][size:] += (new.time - state.time) / 2 * (rates + self._start.values[1])[size:]
        self._latest = new.but(values=[values[0], rates], has_rates=True)
        return self._latest

    def within(self, old: State, new: State) -> Callable[[float], State]:
        return lambda time: self.redo(old, time - old.time).but(time=time)

    def redo(self, state: State, step: float) -> State:
        stop, count = state.time + step, self.ts.getStepNumber()
        state = state.but(values=list(state.values))
        while stop - state.time > 1e-9 * step:
            state = self.advance(state, stop, step)
        self.ts.setStepNumber(count)
        return state
