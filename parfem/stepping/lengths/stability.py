"""Keep an explicit method to steps at which it does not blow up."""

import math

from parfem.parallel.errors import InputError, SolverError
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.lengths.spectrum import Spectrum, stable_step
from parfem.stepping.methods.tableaus import TABLEAUS
from parfem.stepping.schedule import Schedule
from parfem.stepping.state import State

Refusal = type[InputError | SolverError]
_MARGIN = 0.95


def longest_stable(
    dynamics: Dynamics, method: str, schedule: Schedule, state: State, step: float, refusal: Refusal
) -> float:
    """That of adaptive steps from a state. A fixed step beyond the limit is refused. Collective."""
    spectrum, tableau = Spectrum(dynamics, state, step), TABLEAUS[method]
    fixed, span = schedule.step, schedule.span
    if fixed and spectrum.can_be_rough:
        rough = stable_step(tableau, spectrum.fastest(roughly=True), span)
        if fixed < rough / 2:
            return math.inf
    limit = stable_step(tableau, spectrum.fastest(), span)
    if fixed and min(fixed, span) > limit * (1 + 1e-9):
        raise refusal(
            f"{method} would blow up from t = {state.time:.6g} with the step {step:.6g}: "
            f"the largest stable step is {_rounded_down(limit)}. Shorten the step, use an "
            "implicit method, or set allow_unstable"
        )
    return _MARGIN * limit


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return f"{math.floor(value / unit) * unit:.4g}"
