"""The solution inside a step, from its two ends and the steps before."""

import numpy as np

from parfem.linear.operator import Array
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.methods.schemes import Scheme
from parfem.stepping.state import State

# Times the tolerance: what the last term may add, since the error is well below that term.
_LAST_TERM = 3
_TERM_BEFORE = 0.1  # what the last is taken to be at least, as at a crest it vanishes by chance


def _has_slopes(dynamics: Dynamics, scheme: Scheme) -> bool:
    """The rates of algebraic fields are of too low an order to use."""
    return scheme.ends_with_rates and not dynamics.is_constrained


def history_for(dynamics: Dynamics, scheme: Scheme) -> int:
    """How many earlier states an interpolant needs."""
    return max(scheme.order - 2, 1) if _has_slopes(dynamics, scheme) else scheme.order


class Interpolant:
    """A polynomial of one degree more than the method's order. All of it is collective.

    Its last datum is always an earlier state, so what that adds shows whether the rest is right.
    """

    def __init__(self, dynamics: Dynamics, scheme: Scheme, old: State, new: State) -> None:
        self._dynamics, self._new, self._step = dynamics, new, new.time - old.time
        data = [(s.time, 0, dynamics.state_part(s.values)) for s in (new, old)]
        ends = [s for s in (new, old) if s.has_rates and _has_slopes(dynamics, scheme)]
        data += [(s.time, 1, dynamics.slope_part(s.values)) for s in ends]
        data = [*data[: scheme.order + 1], *((time, 0, part) for time, part in old.earlier)]
        self._data, self._is_whole = data[: scheme.order + 2], len(data) >= scheme.order + 2

    def _powers(self, time: float, derivative: int, count: int) -> Array:
        share, degrees = (time - self._new.time) / self._step + 0.5, np.arange(count)
        if derivative:
            return degrees * share ** np.maximum(degrees - 1, 0) / self._step
        return share**degrees

    def _weights(self, time: float, derivative: int, count: int) -> Array:
        """Those of the first `count` data, and zeros."""
        conditions = np.array([self._powers(t, d, count) for t, d, _ in self._data[:count]])
        weights = np.linalg.solve(conditions.T, self._powers(time, derivative, count))
        return np.pad(weights, (0, len(self._data) - count))

    def is_within(self, tolerance: float) -> bool:
        if not self._is_whole:
            return False
        dynamics, count, system = self._dynamics, len(self._data), self._dynamics.system
        middle = self._new.time - self._step / 2
        weights = np.diff([self._weights(middle, 0, count - k) for k in range(3)], axis=0)
        last, before = (dynamics.combined(w, [p[:1] for *_, p in self._data])[0] for w in weights)
        term = np.maximum(abs(last), _TERM_BEFORE * abs(before) * (count > 4))
        term[system.prescribed] = 0
        terms, *sizes = system.fields.rms(term, *(part[0] for *_, part in self._data[:2]))
        floors = np.array(self._new.floors or 0 * terms)
        size = dynamics.solver().equations.floored(np.maximum.reduce([*sizes, floors]))
        return bool((terms <= _LAST_TERM * tolerance * size).all())

    def at(self, time: float) -> State:
        dynamics, parts = self._dynamics, [part for *_, part in self._data]
        state, slopes = (
            dynamics.combined(self._weights(time, d, len(parts)), parts) for d in (0, 1)
        )
        values = [state[0], slopes[0]]
        if dynamics.is_second_order:
            values = [state[0], np.where(dynamics.orders == 2, state[1], slopes[0]), slopes[1]]
        system = dynamics.system
        if system.bounds:
            values[0][: system.size] = system.bounds.clipped(values[0][: system.size])
        system.prescribe(dynamics.inside(time), values)
        return self._new.but(time=time, values=values, earlier=[])
