"""Choose adaptive steps. PETSc's TSAdapt cannot ask a TSPYTHON scheme for its error."""

import math

import numpy as np

from parfem.linear.operator import Array
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.methods.schemes import Scheme
from parfem.stepping.state import State

_SAFETY, _LEAST_RATIO = 0.9, 0.1
# Steps come from a ladder with this many rungs to a doubling. So they stay the same for long
# stretches, which keeps matrices, and round-off does not make them differ between rank counts.
_RUNGS = 4
# A field that decays is followed down to this share of the largest size it had.
_DEEPEST_DECAY = 1e-6


class Controller:
    """Holds each step's estimated error to `tolerance` times the size of each field."""

    def __init__(self, dynamics: Dynamics, scheme: Scheme, tolerance: float) -> None:
        self.dynamics, self.scheme, self.tolerance = dynamics, scheme, tolerance
        self._counted = dynamics.orders > 0
        self._counted[dynamics.system.prescribed] = False

    def measure(self, old: State, new: State, error: Array, floors: Array) -> tuple[float, Array]:
        """The error as a multiple of what is allowed, and the fields' new floors. Collective."""
        errors, before, after = self.dynamics.system.fields.rms(
            error * self._counted, old.values[0], new.values[0]
        )
        # A field that starts from nothing has no size yet but the one it is heading for.
        is_new = np.maximum(before, floors) <= 1e-3 * after
        floors = np.maximum(floors, np.where(is_new, 1, _DEEPEST_DECAY) * after)
        sizes = self.dynamics.solver().equations.floored(np.maximum.reduce([before, after, floors]))
        return float((errors / np.where(sizes > 0, sizes, np.inf)).max() / self.tolerance), floors

    def propose(self, step: float, excess: float, planned: float) -> float:
        """The next step. The last was `step`, cut down from `planned` to land on a time."""
        wanted = step * _SAFETY * max(excess, 1e-12) ** (-1 / self.scheme.error_order)
        most = max(step * self.scheme.growth, planned if self.scheme.growth > 2 else 0)
        wanted = min(max(wanted, _LEAST_RATIO * step), most)
        rung = on_ladder(wanted)
        # Rounding down must not undo what little a multistep method may grow.
        return max(rung, min(wanted, planned)) if excess <= 1 and wanted > step > rung else rung


def on_ladder(step: float) -> float:
    return 2 ** (math.floor(_RUNGS * math.log2(step) + 1e-9) / _RUNGS)
