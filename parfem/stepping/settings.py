"""What a caller asks of a run in time, and what PETSc's options for TS make of that."""

from dataclasses import dataclass, replace

from petsc4py import PETSc

from parfem.linear.options import Options, given, in_force
from parfem.linear.petsc_errors import petsc_calls
from parfem.stepping.schedule import Schedule

DEFAULT_TOLERANCE = 1e-4
# Shares of the run. Steps that nothing limits could pass over what the solution sets off.
_FIRST_STEP, _LONGEST_STEP = 1e-4, 0.1


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    solver_tolerance: float = 1e-8
    allow_unstable: bool = False
    wants_rates: bool = True  # whether Dt(u) and algebraic fields must be right at every moment
    wants_algebraic: bool = True  # whether those fields must be right before the first step
    steps_to_frames: bool = False  # for a caller who acts on the run after each step


def configure(
    ts: PETSc.TS, schedule: Schedule, tolerance: float, options: Options
) -> tuple[Schedule, float | None]:
    """The schedule and the tolerance as the options leave them; none for fixed steps."""
    ts.setMaxTime(schedule.end)
    ts.setMaxSteps(2**31 - 2)
    ts.setTimeStep(schedule.step or _FIRST_STEP * schedule.span)
    ts.setTolerances(rtol=tolerance)
    ts.setStepLimits(0, _LONGEST_STEP * schedule.span)
    # TS would set up a solver of its own from these options, and never use it.
    own = {key: value for key, value in options.items() if "ts_" in key[:4]}
    with in_force(own), petsc_calls():
        ts.setFromOptions()
    adaptor = given("ts_adapt_type", options)
    if adaptor == "none" or (schedule.step is not None and adaptor is None):
        return replace(schedule, end=ts.getMaxTime(), step=ts.getTimeStep()), None
    return replace(schedule, end=ts.getMaxTime(), step=None), ts.getTolerances()[0]
