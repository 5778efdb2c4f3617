"""Take steps in time on meshes that follow the solution."""

import gc
import math
from typing import Any, Protocol

import numpy as np

from parfem.adaptivity.cell_errors import misfits
from parfem.adaptivity.estimate import Estimator
from parfem.adaptivity.loop import Goal, counter
from parfem.adaptivity.moving.follower import NOISE, Follower
from parfem.adaptivity.moving.handover import handed_over
from parfem.adaptivity.moving.overlay import Overlay
from parfem.adaptivity.moving.sizes import Errors
from parfem.fem.function import Function
from parfem.mesh.refining.forest import Forest, Leaves
from parfem.nonlinear.residual.scrutiny import Scrutiny
from parfem.parallel.agreement import warn
from parfem.resolution.in_space import Thin
from parfem.stepping.integrator import Integrator, Step
from parfem.stepping.state import State

# Of the run: for so long after its start or a break, a layer may be too thin for any mesh.
_SETTLING = 1e-3
_SURE_TRIES, _MOST_TRIES = 3, 8  # at the initial data
_SMOOTH_GAIN = 2.5  # more than cells of a quarter of the size gain at a jump
_IDLE_LOOKS = 10  # in a row, at data that have just switched: a table may have thousands of kinks
_VOUCHES = 3  # the most by which a step's error may have grown, if its length is to stand
_COLLECTED_EVERY = 4  # meshes


class Host(Protocol):
    """Whoever can state the problem on any mesh. All of it is collective."""

    integrator: Integrator
    scrutiny: Scrutiny

    def pose_on(self, follower: Follower) -> None:
        """State it on the follower's mesh, as yet without solvers."""

    def start(self) -> list[tuple[Function, Any]]:
        """Give u, and its rate if that is given, the initial values; and name each with those."""

    def thin_at_start(self) -> list[Thin]:
        """The initial values that the mesh passes over."""

    def set_up(self) -> None:
        """Make the solvers, which take over from those on an earlier mesh."""

    def begin(self) -> None:
        """From the initial values."""

    def take_up(self, state: State, vouched: State | None) -> None:
        """See `Integrator.go_on_from`."""

    def estimator(self) -> Estimator: ...


class Pursuit:
    """It begins on the mesh of u, whose cells are these `leaves`. All of it is collective."""

    def __init__(self, host: Host, u: Function, forest: Forest, leaves: Leaves, goal: Goal) -> None:
        self._host, self._goal = host, goal
        self._degree = max(1, *(component.nodes.degree for component in u.space.scalars))
        self.follower = Follower(
            forest, u.space.mesh, leaves, counter(u), goal.max_unknowns, goal.fraction
        )
        self._estimator: Estimator | None = None
        self._unseen: list[float] | None = None  # times at which to look at the data
        self._meshes, self._has_warned = 0, False
        self._is_closing_in, self._thin_tries, self._idle_looks = False, 0, 0

    def fit_initial_data(self) -> None:
        tolerance, before = self._goal.tolerance or NOISE, math.inf
        for tries in range(_MOST_TRIES):
            errors = self._initial_errors()
            error = max((own.total for own in errors), default=0)
            is_patient = tries < _SURE_TRIES and not self.follower.is_full()
            if error <= tolerance or (error * _SMOOTH_GAIN > before and not is_patient):
                break
            self._adapt(errors, tolerance)
            before = error
        else:
            self._host.start()
        self.follower.start_anew()

    def judged(self, step: Step) -> bool:
        """Whether the mesh serves a proposed step. If not, the host has moved to another."""
        errors, tolerance = self._errors_of(step[1]), self._tolerance_for(step)
        system, follower = self._host.integrator.system, self.follower
        is_linear = not (system.rest or system.storage)
        follower.has_point_source = system.has_point_source
        # While thin data are being closed in on, the estimate cannot see them.
        thin = self._thin_in(step) if self._is_closing_in else []
        serves = not thin and follower.accepts(errors, tolerance, is_linear)
        if serves and not (thin := self._thin_in(step)):
            self._review(step[1].time, errors.total, tolerance)
            self._thin_tries = 0
            return True
        wanted = [*map(self._errors_at, thin), errors]
        (self._go_on if step[0].steps else self._start_again)(step, wanted, tolerance)
        return False

    def _thin_in(self, step: Step) -> list[Thin]:
        """Data that begin with the step, and that finer cells may yet resolve."""
        host, (old, new) = self._host, step
        is_due = not old.steps or host.integrator.schedule.is_break(old.time)
        if not is_due or self._idle_looks >= _IDLE_LOOKS:
            return []
        found = host.scrutiny.thin_in_data([host.integrator.dynamics.inside(new.time)])
        found += [] if old.steps else host.thin_at_start()
        self._idle_looks = 0 if found else self._idle_looks + 1
        self._is_closing_in, self._thin_tries = bool(found), self._thin_tries + bool(found)
        if self._thin_tries <= _MOST_TRIES:
            return found
        host.scrutiny.warn_of(found)
        self._is_closing_in, self._idle_looks = False, _IDLE_LOOKS
        return []

    def _errors_at(self, thin: Thin) -> Errors:
        mesh = self.follower.mesh
        marks = np.isin(np.arange(mesh.owned_cells), thin.cells)
        return Errors.of(mesh, marks / mesh.comm.allreduce(np.count_nonzero(marks)), self._degree)

    def _initial_errors(self) -> list[Errors]:
        found = (misfits(function, value) for function, value in self._host.start())
        mesh, order = self.follower.mesh, self._degree + 1
        return [Errors.of(mesh, own.squares()[0], order) for own in found if own]

    def _errors_of(self, state: State) -> Errors:
        dynamics = self._host.integrator.dynamics
        dynamics.system.load(dynamics.inside(state.time), state.values, ghosts=True)
        self._estimator = self._estimator or self._host.estimator()
        return Errors.of(self.follower.mesh, self._estimator.squares()[0], self._degree)

    def _tolerance_for(self, step: Step) -> float:
        schedule = self._host.integrator.schedule
        since = step[1].time - max(schedule.start, schedule.window(step[0].time)[0])
        slack = math.sqrt(max(_SETTLING * schedule.span / since, 1))
        return slack * self._goal.tolerance if self._goal.tolerance else NOISE

    def _adapt(self, errors: list[Errors], tolerance: float, is_carried: bool = False) -> None:
        self.follower.adapt(errors, tolerance, is_carried)
        self._host.pose_on(self.follower)
        self._estimator, self._meshes = None, self._meshes + 1
        if self._meshes % _COLLECTED_EVERY == 0:
            gc.collect()  # meshes and their forms refer to each other

    def _start_again(self, _: Step, errors: list[Errors], tolerance: float) -> None:
        self._adapt([*self._initial_errors(), *errors], tolerance)
        self._host.start()
        self._host.set_up()
        self._host.begin()

    def _go_on(self, step: Step, errors: list[Errors], tolerance: float) -> None:
        host, follower = self._host, self.follower
        is_sound = len(errors) == 1 and errors[0].total <= _VOUCHES * follower.latest
        state, vouched = step[0], step[1] if follower.steps and is_sound else None
        if vouched and state.next_step:
            state = state.but(next_step=vouched.time - state.time)
        mesh, leaves, source = follower.mesh, follower.leaves, host.integrator.dynamics
        self._adapt([self._errors_of(state), *errors], tolerance, True)
        host.set_up()
        overlay = Overlay(mesh, leaves, follower.mesh, follower.leaves)
        host.take_up(handed_over(state, source, host.integrator.dynamics, overlay), vouched)

    def _review(self, time: float, error: float, tolerance: float) -> None:
        integrator, goal = self._host.integrator, self._goal
        if self._unseen is None:
            times = {*integrator.forcing.peak_times, integrator.schedule.end}
            self._unseen = sorted(t for t in times if t >= integrator.state.time)
        passed = math.inf if integrator.schedule.is_over(time) else time - integrator.schedule.slack
        if due := [t for t in self._unseen if t < passed]:
            self._host.scrutiny.look_at_data(due)
            del self._unseen[: len(due)]
        if goal.tolerance and error > tolerance and not self._has_warned:
            self._has_warned = True
            cause = "the solution is singular there; smooth the data, or raise the tolerance"
            if self.follower.is_full():
                cause = f"max_unknowns = {goal.max_unknowns} allows no more; raise it"
            warn(
                integrator.system.comm,
                f"at t = {time:.6g} the relative error estimate is {error:.3g}, above the "
                f"tolerance {goal.tolerance:g}: {cause}",
            )
