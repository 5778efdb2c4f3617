"""First guesses for a solve, extrapolated from the same solve in earlier steps."""

import numpy as np

from parfem.solvers.fields import Fields
from parfem.solvers.system import Array

_MOST_TERMS = 7


class Extrapolation:
    """Continues a sequence by backward differences, with as many as would have served best last.

    Rough data or the solver's own errors make high differences grow, and the order falls.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self._differences: list[Array] = []
        self._terms = 0

    def predict(self) -> Array | None:
        if not self._terms:
            return None
        return sum(self._differences[1 : self._terms], self._differences[0])

    def learn(self, value: Array, sizes: Array) -> None:
        """Take the next member; `sizes` make the fields comparable. Collective."""
        differences = [value]
        for old in self._differences[: min(self._terms + 1, _MOST_TERMS)]:
            differences.append(differences[-1] - old)
        self._differences = differences
        # Difference k is the error that k terms would have left.
        errors = (self._fields.rms(*differences) / sizes).max(axis=1)
        self._terms = int(np.argmin(errors))

    def rescale(self, ratio: float) -> None:
        """The step has changed by this ratio, which leaves only the last member of use."""
        self._differences = [ratio * value for value in self._differences[:1]]
        self._terms = min(self._terms, 1)
