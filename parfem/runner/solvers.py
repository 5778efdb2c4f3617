"""Set the solvers up as a case asks, apart from all files."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from parfem.balance.ledger import Ledger
from parfem.case.model.build import Model
from parfem.case.schema import TimeSection
from parfem.nonlinear.residual.scrutiny import Scrutiny
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.steady import SteadyProblem, project
from parfem.parallel.stopping import NEVER, Interrupter
from parfem.resolution.in_space import Thin
from parfem.stepping.integrator import Integrator
from parfem.stepping.methods.schemes import is_explicit
from parfem.stepping.methods.space_time import SpaceTime
from parfem.stepping.schedule import Schedule
from parfem.stepping.settings import Settings

if TYPE_CHECKING:
    from parfem.library.modes import Mode

_NEED_RATES = ("dt", "dtt", "reaction")


def set_initial_values(model: Model) -> None:
    """Collective."""
    time, u = model.case.time, model.u
    for function, value in model.initial_data():
        if time and time.initial == "project":
            # The rates of the prescribed values are put in later, with those of every step.
            bcs = model.bcs if function is u else None
            value = project(value, u.space, bcs, quadrature=model.case.solver.quadrature)
        function.interpolate(value)
    model.start_reductions()


def scrutiny(model: Model, system: System) -> Scrutiny:
    """One that has looked at the initial values of a run in time. Collective."""
    found = Scrutiny(system, model.name_of)
    found.warn_of(thin_at_start(model, found))
    return found


def thin_at_start(model: Model, scrutiny: Scrutiny) -> list[Thin]:
    """The initial values that the mesh passes over. Collective."""
    time = model.case.time
    values, is_projected = (
        model.initial_values() if time else [],
        bool(time and time.initial == "project"),
    )
    return [
        thin
        for k, value in enumerate(values)
        for thin in scrutiny.thin_in_initial(value, k, is_projected)
    ]


def steady_problem(model: Model, interrupter: Interrupter = NEVER) -> SteadyProblem:
    """Collective."""
    solver = model.case.solver
    return SteadyProblem(
        model.residual,
        model.u,
        model.bcs,
        solver.tolerance,
        solver.petsc,
        interrupter=interrupter,
        bounds=model.bounds,
    )


def modes(model: Model, interrupter: Interrupter = NEVER) -> "list[Mode]":
    """Collective."""
    from parfem.library.modes import find_modes

    asked, solver = model.case.modes, model.case.solver
    assert asked is not None
    with model.case.blamed("modes"):
        return find_modes(
            model.residual,
            model.u,
            model.bcs,
            asked.count,
            asked.near,
            solver.tolerance,
            solver.petsc,
            model.bounds,
            interrupter,
        )


def transient_system(model: Model, time: TimeSection, interrupter: Interrupter = NEVER) -> System:
    """Collective."""
    with model.case.blamed("time", "mass"):
        return System(
            model.residual,
            model.u,
            model.bcs,
            time.mass == "lumped",
            interrupter,
            model.bounds,
            is_explicit(time.method),
        )


def _schedule(model: Model, time: TimeSection) -> Schedule:
    step = (time.end - time.start) / time.steps if time.steps else time.step
    # Data may jump at the very end too, and the last step must see them from before.
    at_ends = [t for t in time.breaks if t in (time.start, time.end)]
    return Schedule(
        time.start, time.end, step, model.case.output.every, sorted([*model.breaks, *at_ends])
    )


def integrator(
    model: Model,
    time: TimeSection,
    system: System,
    ledger: Ledger | None = None,
    earlier: Integrator | None = None,
) -> Integrator:
    """Collective."""
    case, monitors = model.case, model.monitors
    shown = [*case.names.monitors.values()]
    shown += [
        node
        for key, node in case.formulas.items()
        if (key[0] == "define" and key[1] in model.outputs) or key == ("time", "until")
    ]
    reached = list(case.names.reach(*shown))
    read = {*model.outputs, *(node.value for node in reached if node.kind == "name")}
    settings = Settings(
        time.method,
        time.tolerance,
        case.solver.tolerance,
        time.allow_unstable,
        wants_rates=any(case.names.is_built_in(node, *_NEED_RATES) for node in reached),
        wants_algebraic=any(
            not order and name in read for name, order in model.time_orders.items()
        ),
    )
    until: Callable[[], float] | None = None
    if monitors.until:

        def until() -> float:
            return monitors.distance(monitors.evaluate(system.residual))

    with case.blamed("time"):
        return Integrator(
            system,
            _schedule(model, time),
            settings,
            case.solver.petsc,
            until,
            ledger,
            model.name_of,
            earlier,
        )


def space_time(model: Model, time: TimeSection, system: System) -> SpaceTime:
    """Collective."""
    case = model.case
    if model.monitors.until:
        raise case.error(("time", "until"), "space-time solves up to end at once; remove this")
    with case.blamed("time", "method"):
        return SpaceTime(
            system, _schedule(model, time), time.degree, case.solver.tolerance, case.solver.petsc
        )


def solve_to_the_end(model: Model) -> tuple[dict[str, float], int]:
    """Leave the last solution in the model; return its monitors and the steps taken. Collective."""
    set_initial_values(model)
    time, steps = model.case.time, 0
    if time is None:
        problem = steady_problem(model)
        problem.solve()
        system = problem.system
    elif time.method == "space-time":
        system = transient_system(model, time)
        whole = space_time(model, time, system)
        whole.solve()
        steps = sum(moment.step is not None for moment in whole.moments())
    else:
        system = transient_system(model, time)
        stepping = integrator(model, time, system)
        with model.case.blamed("time", "step"):
            stepping.begin()
        while not stepping.is_finished:
            steps += sum(moment.step is not None for moment in stepping.advance())
    with np.errstate(all="ignore"):
        return model.monitors.evaluate(system.residual), steps
