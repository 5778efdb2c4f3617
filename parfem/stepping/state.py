"""All that a time step starts from, which is also all that a checkpoint needs."""

from dataclasses import dataclass, field, replace
from typing import Any

from parfem.linear.operator import Array


@dataclass(frozen=True)
class State:
    """Its arrays are over the owned unknowns, and are never written to once it is made."""

    time: float
    values: list[Array]  # U, U' and, for equations of second order, U''
    has_rates: bool = False  # false at the start and after a break, apart from a given velocity
    earlier: list[tuple[float, list[Array]]] = field(default_factory=list)  # latest first
    steps: int = 0
    next_step: float | None = None
    floors: list[float] | None = None  # the least size that each field counts as having

    def restarted(self) -> "State":
        """The same values, with nothing that is only right for smooth data."""
        return replace(self, has_rates=False, earlier=[])

    def to_storage(self) -> tuple[dict[str, Array], dict[str, Any]]:
        levels = [self.values, *(values for _, values in self.earlier)]
        arrays = {
            f"u{d}_{k}": array for k, level in enumerate(levels) for d, array in enumerate(level)
        }
        return arrays, {
            "times": [self.time, *(time for time, _ in self.earlier)],
            "has_rates": self.has_rates,
            "steps": self.steps,
            "next_step": self.next_step,
            "floors": self.floors,
        }

    @classmethod
    def from_storage(cls, arrays: dict[str, Array], scalars: dict[str, Any]) -> "State":
        (time, values), *earlier = (
            (time, [arrays[name] for name in sorted(arrays) if name.endswith(f"_{k}")])
            for k, time in enumerate(scalars["times"])
        )
        rest = (scalars[name] for name in ("steps", "next_step", "floors"))
        return cls(time, values, scalars["has_rates"], earlier, *rest)
