"""The balance of a run in time: what the totals of its states come to."""

import numpy as np
from mpi4py import MPI

from parfem.balance.budget import INEXACT, Budget, term_sizes
from parfem.balance.ledger import Ledger
from parfem.linear.operator import Array
from parfem.stepping.dynamics import Dynamics
from parfem.stepping.state import State

_LEAK = 1e-3  # of what has moved, that one step may leave unaccounted for
_UNSEEN = 1e-120  # as in a pulse's far tail, where the squares in the solver's norms underflow


class Books:
    """All of it is collective. `is_exact` says that the method closes them at any step."""

    def __init__(self, dynamics: Dynamics, ledger: Ledger, is_exact: bool) -> None:
        self._dynamics, self._carried, self._ledger = dynamics, dynamics.carried, ledger
        self.is_exact = is_exact
        self._last: tuple[Array, list[float], list[float]] | None = None

    def _stored(self, values: Array) -> Array | None:
        return values[self._carried.storage] if self._carried.conserves else None

    def _step(self, old: State, new: State) -> tuple[list[float], list[float]]:
        """By account, what a step leaves unaccounted for, and what has moved up to its end."""
        if self._last is None or self._last[0] is not new.values[0]:
            ledger, change = self._ledger, new.values[0] - old.values[0]
            totals = change[self._carried.totals] + ledger.contents(change, self._stored(change))
            both = np.concatenate([totals, ledger.gross(change, self._stored(change))])
            ledger.system.comm.Allreduce(MPI.IN_PLACE, both)
            sums = both.tolist()
            parts = [sums[account.slots] for account in ledger.accounts]
            left = [part[0] - sum(part[1:]) for part in parts]
            before = old.moved or [0.0] * len(parts)
            moved = [
                max(gross, *map(abs, part)) + earlier
                for gross, part, earlier in zip(sums[ledger.size :], parts, before, strict=True)
            ]
            self._last = new.values[0], left, moved
        return self._last[1:]

    def after_step(self, old: State, new: State) -> State:
        return new.but(moved=self._step(old, new)[1])

    def leaking(self, old: State, new: State) -> str | None:
        """A field whose balance the step does not close."""
        if not self.is_exact:
            return None
        left, moved = np.array(self._step(old, new))
        tolerance = self._dynamics.solver().tolerance
        beyond = abs(left) > max(_LEAK, 1e4 * tolerance) * moved + _UNSEEN
        if beyond.any():
            beyond &= abs(left) > 100 * tolerance * self._scales(new, new.time - old.time)
        return self._ledger.accounts[beyond.argmax()].name if beyond.any() else None

    def _scales(self, state: State, duration: float) -> Array:
        ledger, values = self._ledger, state.values[0]
        held = ledger.system.comm.allreduce(ledger.gross(values, self._stored(values)))
        return np.where(held > 0, held, duration * term_sizes(ledger, self._dynamics.solver()))

    def warn(self, state: State) -> None:
        """Of what the balance up to a state shows."""
        if self.is_exact:
            self.budget(state).warn("tighten solver.tolerance")
        elif self._ledger.system.bounds:
            self.budget(state).warn(
                "the bounds have held the field, so refine the mesh or the step"
            )
        else:
            cure = "shorten the step, or use an implicit time.method, which conserves at any step"
            self.budget(state).warn(cure, INEXACT)

    def budget(self, state: State) -> Budget:
        """The balance up to a state."""
        values, time = state.values[0], self._dynamics.inside(state.time)
        totals = values[self._carried.totals] + self._carried.contents(time, values)
        assert state.since is not None
        scales = self._scales(state, state.time - state.since)
        moved = np.array(state.moved or 0 * scales)
        return Budget(
            self._ledger, totals, moved, scales, self._dynamics.solver().tolerance, state.since
        )
