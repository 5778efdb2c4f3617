"""What a system's data do in a run, as far as its steps must know."""

from ufl.algorithms.analysis import extract_constants

from parfem.fem.forms.constant import TimeFunction
from parfem.nonlinear.residual.system import System
from parfem.parallel.agreement import notice, on_root, warn
from parfem.resolution.data import Namer
from parfem.resolution.in_time import Forcing, Rule
from parfem.resolution.signals import find_signals
from parfem.stepping.schedule import Schedule

_FOR_FIXED_STEPS = 1e-4


def survey(
    system: System, schedule: Schedule, tolerance: float | None, namer: Namer | None
) -> Forcing:
    """With no tolerance, for fixed steps. Collective."""
    signals = find_signals(system.form, system.constraints.given, system.unknowns[0], namer)
    inner = [time for time in schedule.breaks if schedule.start < time < schedule.end]
    known = [schedule.start, *inner, schedule.end]
    forcing = Forcing(signals, known, schedule.slack, tolerance or _FOR_FIXED_STEPS)
    forcing.agree(system.comm)
    for name in dict.fromkeys(forcing.unfinished):
        notice(
            system.comm,
            f"{name} has too many pulses, waves or switches to find each one, so steps may pass "
            "over some. Solve a shorter span of time, or see that a fixed step resolves them",
        )
    return forcing


def has_opaque_data(system: System) -> bool:
    """Whether a Python function of the time is among them, whose pulses no survey can find."""
    values = [bc.expression for bc in system.constraints.given if bc.expression is not None]
    constants = [c for holder in (system.form, *values) for c in extract_constants(holder)]
    return any(type(constant) is TimeFunction for constant in constants)


def warn_of_fixed_steps(system: System, forcing: Forcing, step: float, rule: Rule) -> None:
    """Collective."""
    for message in on_root(system.comm, lambda: list(dict.fromkeys(forcing.missed_by(step, rule)))):
        warn(system.comm, message)
