"""All that a time step starts from, which is also all that a checkpoint needs."""

from dataclasses import dataclass, field
from typing import Any

from parfem.linear.operator import Array


@dataclass(frozen=True)
class State:
    """Its arrays are laid out as `Carried` says, and are never written to once it is made."""

    time: float
    values: list[Array]  # U, U' and, for equations of second order, U''
    has_rates: bool = False  # false at the start and after a break, apart from a given velocity
    earlier: list[tuple[float, list[Array]]] = field(default_factory=list)  # latest first
    steps: int = 0
    next_step: float | None = None
    floors: list[float] | None = None  # the least size that each field counts as having
    young: list[bool] | None = None  # the fields that are still growing from nothing
    since: float | None = None  # from when the balance counts
    moved: list[float] | None = None  # for each account of the balance, since then

    def but(self, **changes: Any) -> "State":
        """As `dataclasses.replace`, which is too slow for a small problem's steps."""
        other = object.__new__(State)
        vars(other).update(vars(self), **changes)
        return other

    def restarted(self) -> "State":
        """The same values, with nothing that is only right for smooth data."""
        return self.but(has_rates=False, earlier=[])
