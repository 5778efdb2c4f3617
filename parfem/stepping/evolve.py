"""The library's way to run a form in time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import ufl

from parfem.fem.function import Function
from parfem.linear.options import Options
from parfem.nonlinear.steady import Conditions
from parfem.nonlinear.system import System
from parfem.parallel.agreement import anywhere
from parfem.parallel.errors import InputError
from parfem.stepping.integrator import DEFAULT_TOLERANCE, Integrator, Settings
from parfem.stepping.schedule import Schedule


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
) -> Iterator[float]:
    """Step F(u, Dt(u), Dt(Dt(u)); v) = 0, yielding the time whenever u holds a frame. Collective.

    The run starts from u, and from `Dt(u)` in second-order fields, and its start and end are
    frames. `callback(t)` is called after every step. The run ends early at the time where
    `until()` rises to zero. The other arguments are those of a case file's [time] table.

    Between frames and in the callback, you may change u and any Constant or Function in F.
    """
    if mass not in ("consistent", "lumped"):
        raise InputError(f"mass = {mass!r}: use 'consistent' or 'lumped'")
    if steps is not None and (step is not None or steps < 1):
        raise InputError("give either the step or a positive number of steps")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance = {tolerance}: it is relative, so give one between 0 and 1")
    step = step if steps is None else (end - start) / steps
    schedule = Schedule(start, end, step, every, sorted(breaks))
    settings = Settings(method, tolerance, solver_tolerance, allow_unstable)
    system = System(F, u, bcs, lumped=mass == "lumped")
    return _frames(Integrator(system, schedule, settings, options or {}, until), callback)


def _frames(integrator: Integrator, callback: Callable[[float], object] | None) -> Iterator[float]:
    system = integrator.system
    carried = system.unknowns[: max(system.order, 1)]
    system.take_changes()
    integrator.state = integrator.state_of_functions(integrator.schedule.start)
    opaque = [(bc, bc.values()) for bc in system.constraints.bcs if bc.expression is None]
    moments = iter([integrator.begin()])
    while True:
        for moment in moments:
            shown = [function.array[: system.size].copy() for function in carried]
            if callback and moment.step is not None:
                callback(moment.time)
            if moment.is_frame:
                yield moment.time
            if any(anywhere(system.comm, (bc.values() != first).any()) for bc, first in opaque):
                raise InputError(
                    "a boundary value that is a Python function has changed, and its rate is not "
                    "known; write it as a UFL expression in Time(mesh)"
                )
            now = (function.array[: system.size] for function in carried)
            edited = anywhere(
                system.comm,
                not all(
                    np.array_equal(*pair, equal_nan=True) for pair in zip(shown, now, strict=True)
                ),
            )
            if system.take_changes() or edited:
                # What the user changed holds from this moment, even inside a fixed step.
                fresh, old = integrator.state_of_functions(moment.time), integrator.state
                integrator.state = replace(old.restarted(), time=fresh.time, values=fresh.values)
                integrator.reached_goal &= moment.step is not None
                integrator.dynamics.forget()
                break
        if integrator.is_finished:
            return
        moments = integrator.advance()
