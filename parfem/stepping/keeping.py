"""A state as the arrays and numbers of a checkpoint, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parfem.linear.operator import Array
from parfem.parallel.agreement import notice
from parfem.stepping.carried import Carried
from parfem.stepping.state import State

_NUMBERS = ("has_rates", "steps", "next_step", "floors", "young")


@dataclass(frozen=True)
class Kept:
    """Arrays over the owned unknowns, and numbers that all ranks share."""

    arrays: dict[str, Array]
    numbers: dict[str, Any]
    restarts: bool = False  # whether the problem has changed since

    @property
    def time(self) -> float:
        return self.numbers["times"][0]

    @property
    def steps(self) -> int:
        return self.numbers["steps"]


def to_keep(state: State, carried: Carried) -> Kept:
    """Collective."""
    system, ledger = carried.system, carried.ledger
    levels = [state.values, *(values for _, values in state.earlier)]
    arrays = {
        f"u{d}_{k}": array[: system.size]
        for k, level in enumerate(levels)
        for d, array in enumerate(level)
    }
    if carried.conserves:
        arrays |= {
            f"storage-{d}": rate[carried.storage] for d, rate in enumerate(state.values) if d
        }
    numbers = {name: getattr(state, name) for name in _NUMBERS}
    numbers["times"] = [state.time, *(time for time, _ in state.earlier)]
    if ledger:
        totals = [
            [system.comm.allreduce(a[carried.totals]).tolist() for a in level] for level in levels
        ]
        contents = system.comm.allreduce(carried.contents(state.time, state.values[0]))
        numbers["balance"] = {
            "labels": ledger.labels,
            "totals": totals,
            "contents": contents.tolist(),
        }
        numbers["balance"] |= {"since": state.since, "moved": state.moved}
    return Kept(arrays, numbers)


def from_kept(kept: Kept, carried: Carried) -> State:
    """The state. What it carries is worked out anew where the checkpoint lacks it. Collective."""
    arrays, numbers, system = kept.arrays, kept.numbers, carried.system
    levels = []
    for k, time in enumerate(numbers["times"]):
        names = sorted(name for name in arrays if name.endswith(f"_{k}"))
        values = [
            np.pad(arrays[name][: system.size], (0, carried.size - system.size)) for name in names
        ]
        if carried.conserves:
            values[0][carried.storage] = carried.stored(time, values[0])
        levels.append((time, values))
    given = {name: numbers[name] for name in _NUMBERS if name in numbers}
    state = State(levels[0][0], levels[0][1], earlier=levels[1:], **given)
    balance = numbers.get("balance", {})
    is_kept = carried.ledger is not None and balance.get("labels") == carried.ledger.labels
    if not carried.is_empty and state.has_rates:
        system.load(state.time, state.values)
        system.residual()
        state.values[1][system.size :] = carried.rates(state.time, state.values)
    for d, rate in enumerate(state.values):
        if carried.conserves and f"storage-{d}" in arrays:
            rate[carried.storage] = arrays[f"storage-{d}"][: system.size]
    if not carried.ledger:
        return state
    if not is_kept:
        if carried.ledger.size:
            notice(
                system.comm,
                f"the balance counts from t = {state.time:.9g}: the checkpoint has none",
            )
        return _counting_anew(state, carried)
    # The case may have changed what a state holds, which is no gain or loss.
    shift = balance["contents"] - system.comm.allreduce(
        carried.contents(state.time, state.values[0])
    )
    for (_, values), totals in zip(levels, balance["totals"], strict=True):
        for d, (array, total) in enumerate(zip(values, totals, strict=True)):
            array[carried.totals] = (total + shift * (d == 0)) * (system.comm.rank == 0)
    return state.but(since=balance["since"], moved=balance["moved"])


def _counting_anew(state: State, carried: Carried) -> State:
    """Totals of zero, with a past that a multistep method can go on from."""
    assert carried.ledger is not None
    zero = -carried.contents(state.time, state.values[0])
    state.values[0][carried.totals] = zero
    for time, values in state.earlier:
        totals = zero + (time - state.time) * state.values[1][carried.totals]
        change = totals + carried.contents(time, values[0])
        for account in carried.ledger.accounts:
            stored, *gains = change[account.slots]
            totals[account.first] -= stored - sum(gains)
        values[0][carried.totals] = totals
    return state.but(since=state.time)
