"""Choose adaptive steps. PETSc's TSAdapt cannot ask a TSPYTHON scheme for its error."""

import math
from dataclasses import dataclass, replace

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
_NOTHING = 1e-10  # of a field's size after the first step: it began with round-off at most
_STEEPEST = 1e3  # relative error of g over that of u; g = u - u0 may have no size of its own
_TRUSTED_GROWTH = 2  # of a field's size in one step


@dataclass(frozen=True)
class Verdict:
    excess: float  # the error as a multiple of what is allowed
    error: Array  # against the size of each field, once that is multiplied by `weights`
    weights: Array
    old: State  # with what the attempt has shown of the sizes of fields that have none yet
    new: State


class Controller:
    """Holds each step's estimated error to `tolerance` times the size of each field.

    The sizes are those of the accepted state, so a wild step cannot excuse itself.
    """

    def __init__(self, dynamics: Dynamics, scheme: Scheme, tolerance: float) -> None:
        self.dynamics, self.scheme, self.tolerance = dynamics, scheme, tolerance
        self._counted = dynamics.orders[: dynamics.system.size] > 0
        self._counted[dynamics.system.prescribed] = False

    def judge(self, old: State, new: State, error: Array) -> Verdict:
        """Collective."""
        dynamics = self.dynamics
        if dynamics.carried.conserves:
            # The estimate has its order only in what is stored; a stage's equations take it to U.
            return self._with_storage(self._measure(old, new, dynamics.damped(error)))
        verdict = self._measure(old, new, error[: dynamics.system.size])
        if verdict.excess > 1 and not old.has_rates:
            # Data that disagree with the boundary values or a constraint put an error there that
            # no step makes smaller, but that an L-stable one damps (Shampine's filter).
            return self._measure(old, new, dynamics.damped(error))
        return verdict

    def _measure(self, old: State, new: State, error: Array) -> Verdict:
        equations, error = self.dynamics.solver().equations, error * self._counted
        errors, before, after = equations.fields.rms(error, old.values[0], new.values[0])
        young = np.array(old.young or (before <= _NOTHING * after) & (old.steps == 0))
        floors = np.array(old.floors or 0 * before)
        if not (old.steps or equations.jacobian.is_stored):
            floors *= young  # a first attempt that ran away has set them
        # A field that starts from nothing has no size yet but the one it is heading for. Nor can
        # a step of linear equations run away.
        is_trusted = young | equations.jacobian.is_stored
        is_new = is_trusted & (np.maximum(before, floors) <= 1e-3 * after) & np.isfinite(after)
        floors = np.where(is_new, after, floors)
        trusted = np.where(is_trusted, after, np.minimum(after, _TRUSTED_GROWTH * before))
        sizes = equations.floored(np.maximum.reduce([before, trusted, floors]))
        weights = 1 / np.where(sizes > 0, sizes, np.inf)
        stays_young = young & (
            (after > _TRUSTED_GROWTH * before) | (after == 0) | (after < 1e-3 * sizes)
        )
        kept = np.where(young & ~stays_young, np.minimum(floors, after), floors)
        excess = float((errors * weights).max()) / self.tolerance
        return Verdict(
            math.inf if math.isnan(excess) else excess,
            error,
            weights,
            old.but(floors=floors.tolist()),
            new.but(
                floors=np.maximum(kept, _DEEPEST_DECAY * after).tolist(),
                young=stays_young.tolist(),
            ),
        )

    def _with_storage(self, verdict: Verdict) -> Verdict:
        """Where g is steep, an error that is small in a field may be large in what it stores."""
        dynamics, carried, new = self.dynamics, self.dynamics.carried, verdict.new
        if verdict.excess > 1:
            return verdict
        values = new.values[0][: carried.system.size]
        if bounds := carried.system.bounds:
            wrong = bounds.clipped(values + verdict.error)
        else:
            wrong = values + verdict.error
        stored, shifted = (carried.stored(dynamics.inside(new.time), v) for v in (values, wrong))
        assert stored is not None and shifted is not None
        change = np.nan_to_num(shifted - stored)
        errors, *sizes = carried.system.fields.rms(
            change, stored, verdict.old.values[0][carried.storage]
        )
        # No tighter than a field's own floor, where it decays or has only begun to grow.
        lifted = np.max(sizes, axis=0) / np.maximum(
            carried.system.fields.rms(values)[0] * verdict.weights, 1e-300
        )
        excess = float((errors / np.where(lifted > 0, lifted, np.inf)).max() / self.tolerance)
        return replace(verdict, excess=min(max(verdict.excess, excess), _STEEPEST * verdict.excess))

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
