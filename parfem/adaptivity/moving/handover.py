"""Carry the state of a run over to another mesh, with what each field stores unchanged."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parfem.adaptivity.moving.overlay import Overlay
from parfem.linear.operator import Array
from parfem.stepping.carried import Carried
from parfem.stepping.crossing import rise
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.state import State

_MOST_SWEEPS = 8
_ROUND_OFF = 1e-13
_MOST_SHIFT = 3.0  # times the leeway; what that leaves over shows in the balance


def handed_over(state: State, source: Dynamics, target: Dynamics, overlay: Overlay) -> State:
    """The state with its history. Its highest rates have to be solved for anew. Collective."""
    old, new, levels = source.carried, target.carried, [(state.time, state.values), *state.earlier]
    arrays = [array for _, values in levels for array in values]
    moved, leeway = overlay.carried(old.system.space, new.system.space, arrays)
    leeway[new.system.prescribed] = 0
    padded = (np.pad(array, (0, new.size - new.system.size)) for array in moved)
    found = [(time, [next(padded) for _ in values]) for time, values in levels]
    keeper = _Keeper(old, new, state.values[0], leeway)
    for (time, before), (_, after) in zip(levels, found, strict=True):
        inside = source.inside(time)
        new.system.prescribe(inside, after)
        keeper.restore(inside, before[0], after[0])
        if new.conserves:
            after[0][new.storage] = new.stored(inside, after[0])
    return state.but(values=found[0][1], earlier=found[1:], has_rates=False)


class _Keeper:
    """Shifts each field within its leeway, which moves a front by a fraction of a cell."""

    def __init__(self, old: Carried, new: Carried, values: Array, leeway: Array) -> None:
        self._old, self._new, self._leeway = old, new, leeway
        self._accounts = new.ledger.accounts if new.ledger else []
        self._slots = [account.first for account in self._accounts]
        scalars = old.system.space.scalars
        sums = old.system.comm.allreduce(np.array([values[c.owned].sum() for c in scalars]))
        self._means = sums / [component.nodes.halo.total for component in scalars]

    def _contents(self, carried: Carried, time: float, values: Array) -> Array:
        return carried.system.comm.allreduce(carried.contents(time, values))

    def restore(self, time: float, before: Array, after: Array) -> None:
        """Shift the values `after`, and give them the balance's totals."""
        old, new, comm, slots = self._old, self._new, self._new.system.comm, self._slots
        if not slots:
            return
        # What the quadrature changes in a uniform field is no gain or loss, and no front's fault.
        was, now = (self._contents(c, time, c.system.space.spread(self._means)) for c in (old, new))
        held = self._contents(old, time, before)
        self._shift(time, after, (held + np.nan_to_num(now - was))[slots])
        booked = self._contents(new, time, after)
        booked[slots] = (held + np.nan_to_num(now - was))[slots]
        totals = comm.allreduce(before[old.totals]) + held - booked
        after[new.totals] = totals * (comm.rank == 0)

    def _shift(self, time: float, values: Array, wanted: Array) -> None:
        system, first = self._new.system, values[: self._new.system.size].copy()
        shifts = np.zeros(len(system.space.scalars))

        def excess(index: int, shift: float) -> float:
            shifts[self._accounts[index].component] = shift
            shifted = first + system.space.spread(shifts)[: system.size] * self._leeway
            values[: system.size] = system.bounds.clipped(shifted) if system.bounds else shifted
            return float(
                self._contents(self._new, time, values)[self._slots[index]] - wanted[index]
            )

        for _ in range(_MOST_SWEEPS):  # what one field stores may depend on another
            before = shifts.copy()
            for index, account in enumerate(self._accounts):
                noise = _ROUND_OFF * abs(wanted[index])
                excess(index, _root(partial(excess, index), shifts[account.component], noise))
            if len(self._accounts) == 1 or (shifts == before).all():
                return


def _root(function: Callable[[float], float], start: float, noise: float) -> float:
    """That of a monotone function; `start` if none is within reach."""
    if not abs(first := function(start)) > noise:
        return start
    sign = -math.copysign(1, first)
    reaches = (side * _MOST_SHIFT * share for share in (1e-3, 0.03, 1) for side in (1, -1))
    far = next(((x, y) for x in reaches if (y := sign * function(x)) > 0), None)
    return rise(lambda x: sign * function(x), (start, -abs(first)), far, 0, noise) if far else start
