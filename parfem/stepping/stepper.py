"""Take one accepted step through PETSc's TS, with our schemes as its TSPYTHON type."""

import math
import weakref
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from parfem.linear.operator import Array
from parfem.linear.petsc_errors import petsc_calls
from parfem.nonlinear.outcome import NoConvergence
from parfem.stepping.control import Controller, on_ladder
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.methods.schemes import Scheme
from parfem.stepping.state import State

_AFTER_FAILURE = 0.25
_MOST_REJECTIONS = 60


def equal_step(remaining: float, longest: float) -> float:
    """The step that covers what remains in equal parts, so that no sliver is left."""
    return remaining / max(math.ceil(remaining / longest * (1 - 1e-9)), 1)


class Stepper:
    """Fixed steps, or adaptive ones if given a tolerance. All of it is collective."""

    def __init__(
        self, ts: PETSc.TS, dynamics: Dynamics, scheme: Scheme, tolerance: float | None
    ) -> None:
        self.ts, self.dynamics, self.scheme = ts, dynamics, scheme
        self.controller = None if tolerance is None else Controller(dynamics, scheme, tolerance)
        self.longest = ts.getStepLimits()[1]
        self.rejections = 0
        dynamics.persists = tolerance is None
        ts.setPythonContext(_Context(self))

    def advance(self, state: State, stop: float, step: float) -> State:
        """One step towards `stop`: of this length if fixed, else of this or less."""
        self._task, self._failure = (state, stop, step), None
        self.ts.setTime(state.time)
        with petsc_calls():
            self.ts.step()
        if self._failure:
            raise self._failure
        return self._result

    def redo(self, state: State, step: float) -> State:
        """The state a given step on, off the run's path."""
        dynamics = self.dynamics
        persisted, dynamics.persists, dynamics.remembers = dynamics.persists, True, False
        try:
            return self.scheme.attempt(self.ready(state, step), step, False)[0]
        finally:
            dynamics.persists, dynamics.remembers = persisted, True

    def ready(self, state: State, step: float) -> State:
        """The state with its rates, if the scheme needs them."""
        if state.has_rates or not self.scheme.needs_rates(self.controller is not None):
            return state
        return self.dynamics.with_rates(state, step)

    def step_for_ts(self) -> None:
        state, stop, step = self._task
        try:
            state = self.ready(state, step)
            if self.controller is None:
                self._result = self.scheme.attempt(state, step, False)[0]
            else:
                self._result = self._adapt(self.controller, state, stop, min(step, self.longest))
        except BaseException as error:  # raised through PETSc, it would come with a stack trace
            self._failure = error
            return
        self.ts.setTime(self._result.time)
        self.ts.setTimeStep(self._result.next_step or step)

    def _adapt(self, controller: Controller, state: State, stop: float, planned: float) -> State:
        floors = np.array(state.floors or np.zeros(len(self.dynamics.system.fields)))
        why = ""
        for _ in range(_MOST_REJECTIONS):
            step = equal_step(stop - state.time, planned)
            if step < 16 * math.ulp(state.time) and step < stop - state.time:
                break
            try:
                new, error = self.scheme.attempt(state, step, True)
            except NoConvergence as failure:
                why, planned = str(failure), on_ladder(_AFTER_FAILURE * step)
            else:
                assert error is not None
                excess, floors = controller.measure(state, new, error, floors)
                if excess > 1 and not state.has_rates:
                    excess = controller.measure(state, new, self._smoothed(error), floors)[0]
                planned = controller.propose(step, excess, planned)
                if excess <= 1:
                    return replace(new, next_step=planned, floors=floors.tolist())
                why = "the error stayed above the tolerance"
            self.rejections += 1
            self.dynamics.forget()
        raise NoConvergence(
            f"{why or 'the error stayed above the tolerance'} at steps down to {planned:.3g}"
        )

    def _smoothed(self, error: Array) -> Array:
        """The estimate without what an L-stable step has damped anyway (Shampine's filter).

        Data that disagree with the boundary values or a constraint put an error there which no
        step makes smaller.
        """
        dynamics = self.dynamics
        return dynamics.damped(error * (dynamics.orders > 0))


class _Context:
    """What PETSc holds on to. It must not keep the stepper, which holds the TS, alive."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = weakref.proxy(stepper)

    def step(self, ts: PETSc.TS) -> None:
        self._stepper.step_for_ts()
