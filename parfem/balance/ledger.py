"""The rates at which each field is stored, comes in and is made, from sums of the residual."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import NDArray

from parfem.balance.accounts import (
    Account,
    Statement,
    Wall,
    find_accounts,
    is_on_surface,
    summed,
    tested_components,
)
from parfem.fem.assemble import CompiledIntegral, compile_integrals
from parfem.fem.entities import exterior_facets
from parfem.fem.forms.coordinates import integral as over_body
from parfem.fem.forms.plain import written_out
from parfem.linear.operator import Array, Operator, image
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.residual.terms import REST
from parfem.parallel.agreement import anywhere

_CANCELLED = 1e-13  # of a column's entries: a sum this small is the round-off of a flux


@dataclass(frozen=True)
class _Sum:
    """A linear function of an array, that adds to one total."""

    slot: int
    columns: NDArray | slice
    weights: Array

    @classmethod
    def of(cls, slot: int, weights: Array) -> "_Sum":
        columns = np.flatnonzero(weights)
        is_dense = len(columns) > len(weights) / 8
        return (
            cls(slot, slice(len(weights)), weights)
            if is_dense
            else cls(slot, columns, weights[columns])
        )

    def __call__(self, array: Array) -> float:
        return self.weights.dot(array[self.columns])


@dataclass(frozen=True)
class _Transfer:
    """An integral that the sum of the rows counts against the source, and where it belongs."""

    integral: CompiledIntegral
    source: int
    slot: int
    sign: int


class Ledger:
    """Totals are arrays of `size` with this rank's share, which a time scheme integrates.

    What a state itself shows, such as the integral of a field under a constant mass, is not
    integrated, but given by `contents`. All of it is collective.
    """

    def __init__(self, system: System, statements: Mapping[str, Statement] | None = None) -> None:
        self.system, self.accounts = system, find_accounts(system, statements or {})
        self.size = self.accounts[-1].slots.stop if self.accounts else 0
        self.labels = [
            [account.name, name]
            for account in self.accounts
            for name in ("stored", "source", *(f"on {wall.name}" for wall in account.walls))
        ]
        self._fields = [account.field for account in self.accounts]
        self._stored_slots = [account.first for account in self.accounts]
        self._stored = np.array(self._stored_slots, dtype=int)
        walls = [(slot, wall.rows) for a in self.accounts for slot, wall in _with_slots(a)]
        self.prescribed = [(slot, rows) for slot, rows in walls if anywhere(system.comm, len(rows))]
        self._rows = np.concatenate([np.zeros(0, int), *(rows for _, rows in walls)])
        self._slots = np.repeat([slot for slot, _ in walls], [len(r) for _, r in walls]).astype(int)
        self._transfers = [t for account in self.accounts for t in self._transfers_of(account)]
        read = [c for t in self._transfers for c in t.integral.kernel.coefficients]
        self._read = [(d, u) for d, u in enumerate(system.unknowns) if any(c is u for c in read)]
        self._revision = -1

    def _transfers_of(self, account: Account) -> Iterator[_Transfer]:
        system, mesh, source = self.system, self.system.space.mesh, account.first + 1
        on_walls = []
        for kind, integral in system.terms:
            is_on_walls = integral.integral_type() == "exterior_facet" and not kind.has_rate
            is_on_walls &= not is_on_surface(system, account.component)
            is_absorbed = kind.role == REST and kind.has_rate
            if not (is_on_walls or is_absorbed):
                continue
            if account.component not in tested_components(system, integral.integrand()):
                continue
            integrand = summed(integral.integrand(), system, account.component)
            term = integral.reconstruct(
                integrand=integrand if kind.factor is None else kind.factor * integrand
            )
            if is_on_walls:
                on_walls.append(term)
            else:
                yield from (
                    _Transfer(c, source, account.first, 1) for c in compile_integrals([term], 0)
                )
        if account.drift is not None:
            outflow = ufl.dot(account.drift, ufl.FacetNormal(mesh))
            on_walls += written_out(over_body(outflow, mesh.ds())).integrals()
        for term in on_walls:
            subdomain = term.subdomain_id()
            keys = ["all"] if subdomain == "everywhere" else mesh.subdomain_keys(subdomain)
            within = mesh.select(mesh.tdim - 1, keys, ["boundary"])[: mesh.owned_cells]
            for compiled in compile_integrals([term], 0):
                for slot, wall in _with_slots(account):
                    chosen = np.zeros_like(within)
                    chosen[wall.facets] = within[wall.facets]
                    if anywhere(mesh.comm, chosen.any()):
                        part = CompiledIntegral(mesh, compiled.kernel, exterior_facets(chosen))
                        yield _Transfer(part, source, slot, -1)

    def _sum_operators(self) -> None:
        """Sum the rows of the stored operators, so that each total is one short product."""
        system = self.system
        if self._revision == system.revision:
            return
        self._revision = system.revision
        self._contents: list[_Sum] = []
        self._linear: list[tuple[int, _Sum]] = []  # with the number of the operator
        for number, (derivative, stored) in enumerate(system.operators if self.accounts else []):
            noise = _CANCELLED * stored.value.magnitudes(np.ones(system.space.halo.size))
            for account in self.accounts:
                rows = system.space.scalars[account.component].owned
                whole = self._summed_rows(stored.value, rows)
                whole[abs(whole) < noise] = 0
                walls = {
                    slot: (own, self._summed_rows(stored.value, own))
                    for slot, own in self.prescribed
                    if account.slots.start <= slot < account.slots.stop
                }
                if derivative == system.order == 1 and stored.is_constant:
                    whole = self._keep_as_contents(account, whole, walls)
                sums = [_Sum.of(slot, weights) for slot, (_, weights) in walls.items()]
                sums.append(
                    _Sum.of(account.first, whole)
                    if derivative
                    else _Sum.of(account.first + 1, -whole)
                )
                self._linear += [(number, found) for found in sums if len(found.weights)]

    def _summed_rows(self, operator: Operator, rows: NDArray | slice) -> Array:
        chosen = np.zeros(self.system.size)
        chosen[rows] = 1
        return image(operator, chosen, transposed=True)

    def _keep_as_contents(
        self, account: Account, mass: Array, walls: dict[int, tuple[NDArray, Array]]
    ) -> Array:
        """The part of a mass that must be integrated: that of other fields' prescribed values.

        A scheme is given the rates of prescribed values, whose integrals are not quite their
        changes. What a wall's own unknowns gain has come through it.
        """
        foreign = np.zeros(len(mass))
        foreign[self.system.prescribed] = mass[self.system.prescribed]
        for slot, (rows, weights) in walls.items():
            own = np.zeros(len(mass))
            own[rows], foreign[rows] = mass[rows], 0
            weights -= own
            self._contents.append(_Sum.of(slot, own))
        self._contents.append(_Sum.of(account.first, mass - foreign))
        return foreign

    def rates(self, time: float, values: Sequence[Array]) -> Array:
        """The rates of the totals at U, U', ..., which the system's last residual was of."""
        system, rates = self.system, np.zeros(self.size)
        if not self.size:
            return rates
        self._sum_operators()
        parts = [system.loads(time)] * system.has_loads + [system.rest_part] * bool(system.rest)
        held = system.storage_part[self._rows]
        for part in parts:
            sums = system.fields.local_sums(part)
            for account in self.accounts:
                rates[account.first + 1] -= sums[account.field]
            held += part[self._rows]
        if len(held):
            rates += np.bincount(self._slots, held, self.size)
        factors = system.factors(time)
        for number, linear in self._linear:
            rates[linear.slot] += factors[number] * linear(values[system.operators[number][0]])
        for derivative, unknown in self._read:
            unknown.array[: system.size] = values[derivative][: system.size]
            unknown.update_ghosts()
        for transfer in self._transfers:
            total = np.zeros(2)
            transfer.integral.add_into(total, None)
            rates[transfer.source] += total.sum()
            rates[transfer.slot] += transfer.sign * total.sum()
        return rates

    def contents(self, values: Array, stored: Array | None) -> Array:
        """What U, and the vector of what is stored, add to the totals."""
        self._sum_operators()
        contents = np.zeros(self.size)
        for linear in self._contents:
            contents[linear.slot] += linear(values)
        if stored is not None:
            contents[self._stored] += self.system.fields.local_sums(stored)[self._fields]
        return contents

    def gross(self, values: Array, stored: Array | None) -> Array:
        """As what is stored in `contents`, by account, but with no part cancelling another."""
        self._sum_operators()
        gross = np.zeros(self.size)
        for linear in self._contents:
            if linear.slot in self._stored_slots:
                gross[linear.slot] += abs(linear.weights * values[linear.columns]).sum()
        if stored is not None:
            gross[self._stored] += self.system.fields.local_sums(abs(stored))[self._fields]
        return gross[self._stored]


def _with_slots(account: Account) -> Iterator[tuple[int, Wall]]:
    return enumerate(account.walls, account.first + 2)
