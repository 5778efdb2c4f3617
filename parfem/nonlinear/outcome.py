"""How a solve ended."""

from dataclasses import dataclass
from enum import Enum, auto

from parfem.linear.operator import Array
from parfem.parallel.errors import SolverError


class Outcome(Enum):
    CONVERGED = auto()
    RESCALE = auto()  # the scales or the linear solver no longer fit the solution
    NOT_FINITE = auto()
    GROWS = auto()
    STALLS = auto()
    LINEAR_FAILED = auto()
    TOO_SLOW = auto()
    SINGULAR = auto()
    PAST_A_POLE = auto()
    OUT_OF_BOUNDS = auto()

    def __str__(self) -> str:
        return _WORDS[self]


_WORDS = {
    Outcome.CONVERGED: "converged",
    Outcome.RESCALE: "met fields of other sizes",
    Outcome.NOT_FINITE: "met NaN or infinity",
    Outcome.GROWS: "diverged",
    Outcome.STALLS: "stalled",
    Outcome.LINEAR_FAILED: "could not solve its linear system",
    Outcome.TOO_SLOW: "did not converge",
    Outcome.SINGULAR: "met a singular Jacobian",
    Outcome.PAST_A_POLE: "passed a pole, where a denominator changes sign",
    Outcome.OUT_OF_BOUNDS: "left the bounds",
}


@dataclass(frozen=True)
class Result:
    """An outcome, which all ranks share, and the last iterate."""

    outcome: Outcome
    increment: Array

    @property
    def converged(self) -> bool:
        return self.outcome is Outcome.CONVERGED


class NoConvergence(SolverError):
    """A solve failed on all ranks. The text says how; the caller adds when, and what to try."""

    def __init__(self, cause: Outcome | str) -> None:
        super().__init__(cause if isinstance(cause, str) else f"Newton's method {cause}")
