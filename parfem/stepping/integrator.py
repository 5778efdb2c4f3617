"""A run in time by the method of lines: steps, frames, breaks and the end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from parfem.balance.ledger import Ledger
from parfem.linear.options import Options, given, names_any
from parfem.linear.petsc_errors import petsc_calls
from parfem.nonlinear.outcome import NoConvergence
from parfem.nonlinear.residual.scrutiny import Scrutiny
from parfem.nonlinear.residual.system import System
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError, SolverError
from parfem.parallel.failure import failure_of
from parfem.resolution.data import Namer
from parfem.resolution.in_time import Forcing
from parfem.stepping.books import Books
from parfem.stepping.carried import Carried
from parfem.stepping.crossing import first_crossing
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.keeping import Kept, from_kept
from parfem.stepping.lengths.control import on_ladder
from parfem.stepping.lengths.forcing import has_opaque_data, survey, warn_of_fixed_steps
from parfem.stepping.lengths.stability import Refusal, longest_stable
from parfem.stepping.methods.radau import gains_by_radau
from parfem.stepping.methods.schemes import METHODS, is_explicit, make_scheme, resolved
from parfem.stepping.methods.tableaus import TABLEAUS
from parfem.stepping.petsc_types import EXPLICIT_TYPES, NativeStepper
from parfem.stepping.schedule import Schedule
from parfem.stepping.settings import Settings, configure
from parfem.stepping.state import State
from parfem.stepping.stepper import Stepper

# Steps to frames that could not be interpolated. Algebraic fields, which no step is held to, may
# never allow it, and steps that end at the frames then cost less.
_MOST_DETOURS = 10
_STABILITY_CHECKED_EVERY = 200  # steps, where the operator changes

Step = tuple[State, State]


@dataclass(frozen=True)
class Moment:
    """A time at which the form's functions hold the solution."""

    time: float
    is_frame: bool
    step: float | None  # the length of the step that ended here, if one did


class Integrator:
    """Steps a system on from the values in its functions, or from `state`. All of it is collective.

    `until` is a number that is not negative once the run should end; it is called with the
    functions loaded. With a `ledger` the run keeps its `books`. It may take over from an
    `earlier` one, which stepped the same equations on another mesh.
    """

    def __init__(
        self,
        system: System,
        schedule: Schedule,
        settings: Settings,
        options: Options,
        until: Callable[[], float] | None = None,
        ledger: Ledger | None = None,
        namer: Namer | None = None,
        earlier: "Integrator | None" = None,
    ) -> None:
        if settings.method not in METHODS:
            raise InputError(f"unknown method {settings.method!r}: use one of {', '.join(METHODS)}")
        self.system, self.settings, self.until = system, settings, until
        self.method = resolved(settings.method, system.order)
        self.ts = ts = PETSc.TS().create(system.comm)
        self._shown = np.zeros(system.size)
        ts.setType(PETSc.TS.Type.PYTHON)
        ts.setSolution(system.space.wrap(self._shown))
        self.schedule, tolerance = configure(ts, schedule, settings.tolerance, options)
        self._first_step = ts.getTimeStep()
        native = ts.getType() != PETSc.TS.Type.PYTHON
        if tolerance and not (native or settings.steps_to_frames or has_opaque_data(system)):
            self.schedule = replace(self.schedule, passes_frames=True)
        if self.method == "auto" and gains_by_radau(system, tolerance):
            self.method = "radau5"
        explicit = ts.getType() in EXPLICIT_TYPES if native else is_explicit(self.method)
        if explicit and not system.order:
            raise InputError(f"{self.method} needs a time derivative; use an implicit method")
        self._carried = Carried(system, not (explicit or native), ledger)
        self.dynamics = Dynamics(
            system, settings.solver_tolerance, options, explicit, self._carried
        )
        self.books = None
        if ledger and ledger.size:
            is_exact = not (native or system.bounds or (explicit and system.storage))
            self.books = Books(self.dynamics, ledger, is_exact)
        self._tolerance, self._namer, self._given_breaks = tolerance, namer, self.schedule.breaks
        if earlier:
            self.forcing: Forcing = earlier.forcing
            self.schedule = earlier.schedule
        else:
            self.survey_data()
        self.stepper: Stepper | NativeStepper
        if native:
            self.method, self.order = f"PETSc's {ts.getType()}", 1
            self.stepper = NativeStepper(ts, self.dynamics, tolerance, options)
            self._ends_with_rates = True
        else:
            scheme = make_scheme(self.method, self.dynamics, tolerance)
            self.stepper = Stepper(ts, self.dynamics, scheme, tolerance, self.books)
            self.order, self._ends_with_rates = scheme.order, scheme.ends_with_rates
        if earlier:
            self.stepper.take_over(earlier.stepper)
            self.dynamics.solver().take_over(earlier.dynamics.solver())
        self._views = given("ts_view", options) is not None
        self._is_monitored = native or names_any(("ts_",), options)
        self.reached_goal = False
        self.state = self.state_of_functions(self.schedule.start)

    def survey_data(self) -> None:
        """Find the times at which the data switch or are quick, for their present constants."""
        schedule = replace(self.schedule, breaks=self._given_breaks)
        self.forcing = survey(self.system, schedule, self._tolerance, self._namer)
        if self._tolerance is not None:  # fixed steps are the user's own choice
            self.schedule = replace(
                schedule, breaks=sorted([*schedule.breaks, *self.forcing.switches])
            )

    def state_of_functions(self, time: float) -> State:
        """A fresh start from the unknown and, for second-order fields, its rate."""
        system = self.system
        values = [np.zeros(self._carried.size) for _ in range(self.dynamics.levels)]
        for array, unknown in zip(values[: max(system.order, 1)], system.unknowns, strict=False):
            array[: system.size] = unknown.array[: system.size]
        self.dynamics.window = self.schedule.window(time)
        inside = self.dynamics.inside(time)
        if self.books:
            values[0][self._carried.totals] = -self._carried.contents(inside, values[0])
        self._carried.prescribe(inside, values)
        return State(time, values, since=time)

    @property
    def is_finished(self) -> bool:
        exhausted = self.state.steps >= self.ts.getMaxSteps()
        return self.reached_goal or exhausted or self.schedule.is_over(self.state.time)

    def _planned_step(self) -> float:
        return self.schedule.step or self.state.next_step or on_ladder(self._first_step)

    def begin(self, kept: Kept | None = None) -> Moment:
        """Make the first state consistent and load it. Refuse a step that would blow up."""
        resumed = None
        if kept is not None:
            resumed = from_kept(kept, self._carried)
            resumed = resumed.restarted() if kept.restarts else resumed
            self.state = resumed if resumed.has_rates else self._across_break(resumed)
            self.ts.setStepNumber(resumed.steps)
        state = self.state
        self.dynamics.window = self.schedule.window(state.time)
        if anywhere(
            self.system.comm,
            not all(
                np.isfinite(v[: self.system.size]).all()
                for v in state.values[: max(self.system.order, 1)]
            ),
        ):
            raise self._failure("the initial or boundary values hold NaN or infinity")
        if self.system.bounds:
            first = state.values[0][: self.system.size]
            self.system.bounds.refuse_outside(first, slice(None), "initial or prescribed")
        if failure := failure_of(
            self.system.comm, lambda: self._start(resumed is None), NoConvergence
        ):
            cause = self.dynamics.solver().explain(failure)
            raise self._failure(f"in finding the first rates, {cause}")
        self.reached_goal = self.until is not None and bool(self.until() >= 0)
        self._monitor()
        return Moment(state.time, True, None)

    def go_on_from(self, state: State, vouched: State | None) -> None:
        """In place of `begin`, with a state from another mesh, and maybe its step there."""
        self.stepper.vouched = None if self.dynamics.explicit else vouched
        self.state, self.dynamics.window = state, self.schedule.window(state.time)
        self.ts.setStepNumber(state.steps)
        self._check_explicit(SolverError)

    def warn_of_steps(self) -> None:
        """Of data that fixed steps will pass over."""
        if self.schedule.step:
            warn_of_fixed_steps(self.system, self.forcing, self.schedule.step, self.stepper.rule)

    def look_ahead(self, scrutiny: Scrutiny) -> None:
        """Warn of data that the steps or the quadrature will pass over."""
        self.warn_of_steps()
        scrutiny.look_at_data([*dict.fromkeys([*self.forcing.peak_times, self.schedule.end])])

    def look_back(self) -> None:
        """Warn of what the run has ended with."""
        solver = self.dynamics.solver()
        solver.warn_of_bounds()
        if self.books and not solver.held_by_bounds:
            self.books.warn(self.state)

    def _start(self, is_new: bool) -> None:
        self._check_explicit(InputError)
        if is_new:
            self.state = self.stepper.ready(self.state, self._planned_step())
        self._show(self.state)

    def _check_explicit(self, refusal: Refusal) -> None:
        if not self.dynamics.explicit:
            return
        step, state = self._planned_step(), self.state
        if not self.dynamics.has_rates_of_its_own(state, step):
            raise InputError(
                f"{self.method} is explicit, and cannot keep a constraint such as div(u) = 0 or "
                "a mass that vanishes somewhere: use an implicit method"
            )
        if self.method in TABLEAUS and not self.settings.allow_unstable:
            stable = longest_stable(self.dynamics, self.method, self.schedule, state, step, refusal)
            self.stepper.longest = min(stable, self.ts.getStepLimits()[1])

    def propose(self) -> Step:
        """The next step, which is not taken until `advance` is given it."""
        if self.dynamics.is_constrained and self.stepper.detours > _MOST_DETOURS:
            self.schedule = replace(self.schedule, passes_frames=False)
        old, schedule = self.state, self.schedule
        try:
            if schedule.is_break(old.time) and old.steps:
                old = self._across_break(old)
            self.dynamics.window = schedule.window(old.time)
            is_due = old.steps and old.steps % _STABILITY_CHECKED_EVERY == 0
            if is_due and not self.system.has_constant_jacobian:
                self._check_explicit(SolverError)
            return old, self._step(old)
        except NoConvergence as failure:
            cause = str(failure)
        raise self._failure(cause)

    def advance(self, step: Step | None = None) -> Iterator[Moment]:
        """Take one step. Yield the frames inside it and then its end, each with its solution."""
        (old, new), schedule = step or self.propose(), self.schedule
        try:
            if self.until is not None:
                new = self._up_to_goal(self.until, old, new)
            for state in self._frames_within(old, new):
                self._show(state)
                yield Moment(state.time, True, None)
            new = self.books.after_step(old, new) if self.books else new
            self._show(new)
        except NoConvergence as failure:
            cause = str(failure)
        else:
            self.state = new.but(steps=old.steps + 1)
            self._monitor()
            is_frame = self.is_finished or schedule.ends_frame(old.time, new.time)
            yield Moment(new.time, is_frame, new.time - old.time)
            return
        raise self._failure(cause)

    def _frames_within(self, old: State, new: State) -> Iterator[State]:
        times = self.schedule.frames_within(old.time, new.time)
        return map(self.stepper.within(old, new), times) if times else iter(())

    def take_edits(self) -> None:
        """Go on from what the user has made of the state that was shown, and of the data."""
        shown, carried, system = self.shown, self._carried, self.system
        inside = self.dynamics.inside(shown.time)
        totals = shown.values[0][carried.totals] + (
            carried.contents(inside, shown.values[0]) if self.books else 0
        )
        if system.take_changes() and self.forcing.has_signals:
            self.survey_data()
        values = self.state_of_functions(shown.time).values
        if self.books:
            values[0][carried.totals] += totals  # an edit is no gain or loss
        self.state = self.state.restarted().but(time=shown.time, values=values)
        self.dynamics.forget()

    def _across_break(self, state: State) -> State:
        self.dynamics.forget()
        self.dynamics.window = self.schedule.window(state.time)
        values = [array.copy() for array in state.values]
        self._carried.prescribe(self.dynamics.inside(state.time), values)
        return state.restarted().but(values=values)

    def _step(self, old: State) -> State:
        stop, step = self.schedule.next_stop(old.time), self._planned_step()
        near = max(self.schedule.slack, 1e-9 * step)
        if self.schedule.step and abs(stop - old.time - step) > near:
            step = stop - old.time
        if not self.schedule.step:
            step = self.forcing.longest_step(old.time, step)
        new = self.stepper.advance(old, stop, step)
        return new.but(time=stop) if abs(new.time - stop) <= near else new

    def _up_to_goal(self, until: Callable[[], float], old: State, new: State) -> State:
        """The state at which the goal is first met; else `new`."""

        def distance(state: State) -> float:
            self._show(state)
            return float(until())

        def after(step: float) -> State:
            kept = {"next_step": new.next_step, "floors": new.floors, "young": new.young}
            return self.stepper.redo(old, step).but(**kept)

        inner = self._frames_within(old, new) if self.schedule.passes_frames else ()
        met = next((state for state in inner if distance(state) >= 0), None)
        end = after(met.time - old.time).but(time=met.time) if met else new
        crossing = first_crossing(distance, after, old, end, self.schedule.slack)
        self.reached_goal |= crossing is not None
        return crossing or end

    def show_state(self, state: State | None = None) -> Moment:
        """Go back to an accepted state, after a step was proposed or abandoned."""
        self.state = state or self.state
        self._show(self.state)
        return Moment(self.state.time, not self.state.steps, None)

    def _show(self, state: State) -> None:
        """Load a state into the form's functions."""
        self.shown, values = state, state.values
        is_unsolved = self.dynamics.is_constrained and not state.has_rates
        needed = self.settings.wants_rates or (is_unsolved and self.settings.wants_algebraic)
        if needed and not (state.has_rates and self._ends_with_rates):
            try:
                values = self.dynamics.with_rates(state, self._planned_step()).values
            except NoConvergence:
                # A run may start where the rates are not defined. Show that they are not.
                values = [values[0], *(np.full(len(v), np.nan) for v in values[1:])]
        self.system.load(self.dynamics.inside(state.time), values, ghosts=True)

    def _monitor(self) -> None:
        if not self._is_monitored:
            return
        self._shown[:] = self.state.values[0][: self.system.size]
        self.ts.setTime(self.state.time)
        with petsc_calls():
            self.ts.monitor(self.state.steps, self.state.time, self.ts.getSolution())
            if self._views and self.is_finished:
                self.ts.view()

    def _failure(self, cause: str) -> SolverError:
        """Load the last accepted state, and give the error to raise. Collective."""
        self.system.load(self.dynamics.inside(self.state.time), self.state.values, ghosts=True)
        cure = "The mesh may not resolve a front there: refine it, or raise solver.quadrature"
        if self.schedule.step:
            cure = f"Try a shorter step, or leave the step out so that it adapts. {cure}"
        return SolverError(
            f"the solver failed at t = {self.state.time:.9g}: {cause}. {cure}. Check too that the "
            "solution does not blow up, and that no sqrt, log, power or division meets a value "
            "outside its domain."
        )
