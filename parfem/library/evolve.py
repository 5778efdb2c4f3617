"""The library's way to run a form in time."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import ufl

from parfem.balance.ledger import Ledger
from parfem.fem.constraints import Conditions
from parfem.fem.function import Function
from parfem.library.balance import Balance, fill
from parfem.linear.options import Options
from parfem.nonlinear.bounds import Limits
from parfem.nonlinear.residual.scrutiny import Scrutiny
from parfem.nonlinear.residual.system import System
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError
from parfem.stepping.integrator import Integrator, Moment
from parfem.stepping.methods.schemes import is_explicit
from parfem.stepping.schedule import Schedule
from parfem.stepping.settings import DEFAULT_TOLERANCE, Settings


def evolve(
    F: ufl.Form,
    u: Function,
    bcs: Conditions = None,
    *,
    end: float,
    start: float = 0.0,
    step: float | None = None,
    steps: int | None = None,
    every: float | None = None,
    method: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    mass: str = "consistent",
    breaks: Sequence[float] = (),
    until: Callable[[], float] | None = None,
    callback: Callable[[float], object] | None = None,
    allow_unstable: bool = False,
    solver_tolerance: float = 1e-8,
    options: Options | None = None,
    bounds: Limits = None,
    balance: Balance | None = None,
) -> Iterator[float]:
    """Step F(u, Dt(u), Dt(Dt(u)); v) = 0, yielding the time whenever u holds a frame. Collective.

    The run starts from u, and from `Dt(u)` in second-order fields, and its start and end are
    frames. `callback(t)` is called after every step. The run ends early at the time where
    `until()` rises to zero. `bounds` are as in `solve`, and a `balance` is up to date at each
    frame. The other arguments are those of a case file's [time] table.

    Between frames and in the callback, you may change u and any Constant or Function in F.
    """
    if mass not in ("consistent", "lumped"):
        raise InputError(f"mass = {mass!r}: use 'consistent' or 'lumped'")
    schedule = planned(start, end, step, steps, every, breaks, tolerance)
    settings = Settings(
        method, tolerance, solver_tolerance, allow_unstable, steps_to_frames=callback is not None
    )
    system = System(F, u, bcs, mass == "lumped", bounds=bounds, explicit=is_explicit(method))
    ledger = None if balance is None else Ledger(system)
    integrator = Integrator(system, schedule, settings, options or {}, until, ledger)
    return _frames(integrator, callback, balance)


def planned(
    start: float,
    end: float,
    step: float | None,
    steps: int | None,
    every: float | None,
    breaks: Sequence[float],
    tolerance: float,
) -> Schedule:
    if steps is not None and (step is not None or steps < 1):
        raise InputError("give either the step or a positive number of steps")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance = {tolerance}: it is relative, so give one between 0 and 1")
    step = step if steps is None else (end - start) / steps
    return Schedule(start, end, step, every, sorted(breaks))


class Showing:
    """What is done as a program sees each moment of a run. All of it is collective."""

    def __init__(self, integrator: Integrator, scrutiny: Scrutiny, balance: Balance | None) -> None:
        self._integrator, self._scrutiny, self._balance = integrator, scrutiny, balance
        self._system = system = integrator.system
        self._opaque = [(bc, bc.values()) for bc in system.constraints.bcs if bc.expression is None]

    def prepare(self, moment: Moment) -> None:
        integrator, schedule = self._integrator, self._integrator.schedule
        self._shown = [array.copy() for array in self._carried()]
        self._scrutiny.follow_solution((moment.time - schedule.start) / schedule.span)
        if self._balance is not None and integrator.books and moment.is_frame:
            fill(self._balance, integrator.books.budget(integrator.shown))
        if moment.step is not None and integrator.is_finished:
            integrator.look_back()

    def _carried(self) -> list[np.ndarray]:
        system = self._system
        return [u.array[: system.size] for u in system.unknowns[: max(system.order, 1)]]

    def was_edited(self) -> bool:
        comm = self._system.comm
        if any(anywhere(comm, (bc.values() != first).any()) for bc, first in self._opaque):
            raise InputError(
                "a boundary value that is a Python function has changed, and its rate is not "
                "known; write it as a UFL expression in Time(mesh)"
            )
        pairs = zip(self._shown, self._carried(), strict=True)
        is_same = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        return anywhere(comm, not is_same) or self._system.has_changes()


def _frames(
    integrator: Integrator, callback: Callable[[float], object] | None, balance: Balance | None
) -> Iterator[float]:
    system, scrutiny = integrator.system, Scrutiny(integrator.system)
    if system.take_changes():
        integrator.survey_data()
    integrator.look_ahead(scrutiny)
    integrator.state = integrator.state_of_functions(integrator.schedule.start)
    showing = Showing(integrator, scrutiny, balance)
    moments = iter([integrator.begin()])
    while True:
        for moment in moments:
            showing.prepare(moment)
            if callback and moment.step is not None:
                callback(moment.time)
            if moment.is_frame:
                yield moment.time
            if showing.was_edited():
                # What the user changed holds from this moment, even inside a fixed step.
                integrator.take_edits()
                integrator.reached_goal &= moment.step is not None
                break
        if integrator.is_finished:
            return
        moments = integrator.advance()
