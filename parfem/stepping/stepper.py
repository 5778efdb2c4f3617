"""Take one accepted step through PETSc's TS, with our schemes as its TSPYTHON type."""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from petsc4py import PETSc

from parfem.linear.operator import Array
from parfem.linear.petsc_errors import petsc_calls
from parfem.nonlinear.newton import Effort
from parfem.nonlinear.outcome import NoConvergence
from parfem.parallel.agreement import anywhere, notice
from parfem.stepping.books import Books
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.interpolant import Interpolant, history_for
from parfem.stepping.lengths.control import Controller, Verdict, on_ladder
from parfem.stepping.lengths.crawl import Crawl
from parfem.stepping.methods.schemes import Attempt, Scheme
from parfem.stepping.state import State

_AFTER_FAILURE = 0.25
_MOST_REJECTIONS = 60
_FELT_EXCESS = 1e-6  # of a field's size
_SHORTEST_PART, _MOST_PARTS = 2.0**-20, 2000  # of a fixed step
# After so many failures of Newton's method in a row, a shorter step alone is not the cure.
_EFFORTS = (*[Effort.LEAST] * 2, *[Effort.SOME] * 4, Effort.ALL, Effort.SOME)


def equal_step(remaining: float, longest: float) -> float:
    """The step that covers what remains in equal parts, so that no sliver is left."""
    return remaining / max(math.ceil(remaining / longest * (1 - 1e-9)), 1)


class Stepper:
    """Fixed steps, or adaptive ones if given a tolerance. All of it is collective."""

    def __init__(
        self,
        ts: PETSc.TS,
        dynamics: Dynamics,
        scheme: Scheme,
        tolerance: float | None,
        books: Books | None,
    ) -> None:
        self.ts, self.dynamics, self.scheme, self.rule = ts, dynamics, scheme, scheme.rule
        self.controller = None if tolerance is None else Controller(dynamics, scheme, tolerance)
        self.longest = ts.getStepLimits()[1]
        self.rejections = self.detours = 0
        self.vouched: State | None = None  # the end of the next step, as another mesh has had it
        self._books, self._crawl = books, Crawl(dynamics.system.comm, ts.getMaxTime())
        self._has_divided = False
        ts.setPythonContext(_Context(self))

    def take_over(self, other: Any) -> None:
        """From the stepper of the same run on another mesh."""
        self.rejections, self._crawl = other.rejections, other._crawl
        self._has_divided = other._has_divided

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
        self.dynamics.remembers, self.detours = False, self.detours + 1
        try:
            return self._fixed(self.ready(state, step), step)
        finally:
            self.dynamics.remembers = True

    def within(self, old: State, new: State) -> Callable[[float], State]:
        """The state at times inside a step: interpolated if that is accurate, else stepped to."""
        if self.controller:
            interpolant = Interpolant(self.dynamics, self.scheme, old, new)
            if interpolant.is_within(self.controller.tolerance):
                return interpolant.at
        return lambda time: self.redo(old, time - old.time).but(time=time)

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
                self._result = self._fixed(state, step)
            else:
                self._result = self._adapt(self.controller, state, stop, min(step, self.longest))
        except BaseException as error:  # raised through PETSc, it would come with a stack trace
            self._failure = error
            return
        self.ts.setTime(self._result.time)
        self.ts.setTimeStep(self._result.next_step or step)

    def _attempt(self, state: State, step: float, effort: Effort, estimating: bool) -> Attempt:
        system = self.dynamics.system
        with self.dynamics.trying(effort):
            new, error = self.scheme.attempt(state, step, estimating)
        # A new state that is no stage has not been solved for within the bounds.
        if system.bounds and (self.dynamics.explicit or not self.scheme.ends_with_rates):
            values = new.values[0][: system.size]
            excess = system.bounds.excess(values, self.dynamics.solver().equations.sizes)
            values[:] = system.bounds.clipped(values)
            if anywhere(system.comm, (excess > _FELT_EXCESS).any()):
                self.dynamics.solver().held_by_bounds = system.fields.where_largest(excess)
        return new, error

    def _fixed(self, state: State, step: float) -> State:
        """The step as asked if Newton's method can take it, and else in parts."""
        with suppress(NoConvergence):
            return self._attempt(state, step, Effort.SOME, False)[0]
        self.dynamics.forget()
        is_linear = self.dynamics.solver().equations.jacobian.is_stored
        if not is_linear and (new := self._in_parts(state, step)):
            if not self._has_divided:
                self._has_divided = True
                notice(
                    self.dynamics.system.comm,
                    f"Newton's method could not take the step from t = {state.time:.6g}, which "
                    "was taken in shorter parts, as later ones may be",
                )
            return new
        try:
            return self._attempt(state, step, Effort.ALL, False)[0]
        except NoConvergence as error:
            failure = error
        explained = self.dynamics.solver().explain(failure)
        raise NoConvergence(explained if is_linear else f"{explained}. Shorter steps failed too")

    def _in_parts(self, state: State, step: float) -> State | None:
        end, done, part = state.time + step, 0.0, 0.5
        for _ in range(_MOST_PARTS):
            part = min(part, 1 - done)
            try:
                # A multistep method could not follow such changes of its step.
                state = self._attempt(state.but(earlier=[]), part * step, Effort.SOME, False)[0]
                done, part = done + part, 2 * part
            except NoConvergence:
                part /= 4
            self.dynamics.forget()
            if done >= 1:
                return state.but(time=end, earlier=[])
            if part < _SHORTEST_PART:
                break
        return None

    def _adapt(self, controller: Controller, state: State, stop: float, planned: float) -> State:
        solver = self.dynamics.solver()
        failures, culprit = 0, lambda: "the error stays above the tolerance"
        for _ in range(_MOST_REJECTIONS):
            vouched, self.vouched = self.vouched, None
            step = equal_step(stop - state.time, planned)
            if step < 16 * math.ulp(state.time) and step < stop - state.time:
                break
            failed = failures
            try:
                effort = _EFFORTS[min(failures, len(_EFFORTS) - 1)]
                if solver.has_fallen_back:
                    effort = max(effort, Effort.SOME)
                new, error = self._attempt(state, step, effort, True)
            except NoConvergence as failure:
                failures, planned = failures + 1, on_ladder(_AFTER_FAILURE * step)
                culprit = partial(solver.explain, failure)
            else:
                assert error is not None
                verdict = controller.judge(state, new, error)
                state, culprit = verdict.old, partial(self._blame_error, verdict)
                planned = controller.propose(step, verdict.excess, planned)
                # The estimate would be that of the ripples of a transfer, which the step damps.
                is_vouched = vouched and math.isclose(vouched.time - state.time, step, rel_tol=1e-6)
                if vouched and is_vouched and math.isfinite(verdict.excess):
                    verdict, planned = replace(verdict, excess=0.0), vouched.next_step or planned
                if verdict.excess <= 1:
                    if not (leaking := self._books and self._books.leaking(state, new)):
                        self._crawl.count(state.time, False, culprit)
                        return verdict.new.but(next_step=planned, earlier=self._past(state, new))
                    culprit = partial(str, f"the balance of {leaking} does not close")
                    planned = on_ladder(_AFTER_FAILURE * step)
            self._crawl.count(state.time, failures > failed, culprit)
            self.rejections += 1
            self.dynamics.forget()
        raise NoConvergence(f"at steps down to {planned:.3g}, {culprit()}")

    def _past(self, old: State, new: State) -> list[tuple[float, list[Array]]]:
        if new.earlier and new.earlier[0][0] == old.time:  # a multistep method keeps its own
            return new.earlier
        history = [(old.time, self.dynamics.state_part(old.values)), *old.earlier]
        return history[: history_for(self.dynamics, self.scheme)]

    def _blame_error(self, verdict: Verdict) -> str:
        fields = self.dynamics.system.fields
        error = verdict.error * fields.spread(verdict.weights)[: len(verdict.error)]
        return f"the error is largest in {fields.where_largest(error)}"


class _Context:
    """What PETSc holds on to. It must not keep the stepper, which holds the TS, alive."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = weakref.proxy(stepper)

    def step(self, ts: PETSc.TS) -> None:
        self._stepper.step_for_ts()
