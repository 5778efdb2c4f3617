"""A balance as the user sees it, and what it gives cause to warn of."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from parfem.balance.accounts import Account, Wall
from parfem.balance.ledger import Ledger
from parfem.linear.operator import Array
from parfem.nonlinear.newton import Newton
from parfem.parallel.agreement import warn

_LEAK = 1e-2  # of what moved, that drift may carry through a wall unremarked
_UNCLOSED = 1e-3
INEXACT = 1e-2  # what may be left over by a method that closes the balance only as it converges
_NOISE = 30  # times the solver's tolerance


class Budget:
    """The totals of all ranks together. Making one is collective.

    By account, `moved` is a lower limit for what has moved, and `scales` are the sizes of the
    terms that the solver's tolerance refers to.
    """

    def __init__(
        self,
        ledger: Ledger,
        totals: Array,
        moved: Array,
        scales: Array,
        tolerance: float,
        since: float | None = None,
    ) -> None:
        self._comm, self._since = ledger.system.comm, {} if since is None else {"since": since}
        self._accounts, self._totals = ledger.accounts, ledger.system.comm.allreduce(totals)
        parts = [self._totals[account.slots] for account in self._accounts]
        self._left = np.array([part[0] - part[1:].sum() for part in parts])
        self._noise = _NOISE * tolerance * scales
        largest = np.maximum(moved, [abs(part).max() for part in parts])
        # Where nothing has moved, there is only the size of the terms to compare with.
        self._moved = np.where(largest > self._noise, largest, np.where(scales > 0, scales, 1.0))

    def entries(self) -> dict[str, dict[str, Any]]:
        """What summary.json holds."""
        return {
            account.name: {
                "stored": float(self._totals[account.first]),
                "boundary": {wall.name: total for wall, total in self._by_wall(account)},
                "source": float(self._totals[account.first + 1]) + 0.0,
                "error": float(left / moved),
                **self._since,
            }
            for account, left, moved in zip(self._accounts, self._left, self._moved, strict=True)
        }

    def _by_wall(self, account: Account) -> Iterator[tuple[Wall, float]]:
        return zip(account.walls, (self._totals[account.slots][2:] + 0.0).tolist(), strict=True)

    def warn(self, cure: str | None, allowed: float = _UNCLOSED) -> None:
        """Of leaks and, given a cure, of errors that the solver's tolerance does not explain."""
        for account, left, moved, noise in zip(
            self._accounts, self._left, self._moved, self._noise, strict=True
        ):
            if cure and not abs(left) <= max(allowed * moved, noise):
                warn(
                    self._comm,
                    f"the balance of {account.name} does not close: {abs(left / moved):.2%} of "
                    f"what moved is {'made' if left > 0 else 'lost'} by the method; {cure}",
                )
        for message in self._leaks():
            warn(self._comm, message)

    def _leaks(self) -> Iterator[str]:
        """Warnings of drift through walls that the user did not name."""
        for account, moved, noise in zip(self._accounts, self._moved, self._noise, strict=True):
            walls = {
                wall.name: total
                for wall, total in self._by_wall(account)
                if account.drifts_itself and not wall.is_named
                if (abs(total) if account.takes_flux else total) > max(_LEAK * moved, noise)
            }
            if walls:
                amounts = ", and ".join(
                    f"{abs(total):.3g} {'in' if total > 0 else 'out'} through {name}"
                    for name, total in walls.items()
                )
                cure = (
                    "To close them, write the drift inside the flux, as in div(k*grad(u) - b*u); "
                    "if they are meant to be open, give them flux = 0"
                    if account.takes_flux
                    else "Give the value that comes in"
                )
                yield (
                    f"drift carries {account.name} through walls that have no condition: "
                    f"{amounts}. {cure}"
                )


def term_sizes(ledger: Ledger, newton: Newton | None) -> Array:
    """By account, the norm of the sizes of the terms in the solver's equations. Collective."""
    fields = ledger.system.fields
    squares = np.zeros(len(fields))
    if newton and newton.tangent.linear:
        weights = newton.equations.row_weights
        squares = fields.local_sums(1 / np.where(weights > 0, weights, np.inf) ** 2).astype(float)
        ledger.system.comm.Allreduce(MPI.IN_PLACE, squares)
    return np.sqrt(squares)[[account.field for account in ledger.accounts]]


def steady_budget(ledger: Ledger, newton: Newton) -> Budget:
    """Per unit of time, for the solution that the system has loaded. It warns. Collective."""
    system = ledger.system
    if system.rest and ledger.size:
        system.residual()
    rates = ledger.rates(float(system.time), [system.unknowns[0].array])
    scales = term_sizes(ledger, newton)
    budget = Budget(ledger, rates, 0 * scales, scales, newton.tolerance)
    has_warned = newton.equations.null_space or system.bounds
    budget.warn(None if has_warned else "tighten solver.tolerance")
    return budget
