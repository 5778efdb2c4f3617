"""First guesses for a solve, extrapolated from the same solve in earlier steps."""

import math

import numpy as np
from mpi4py import MPI

from parfem.fem.sparsity import routines_for
from parfem.linear.field_norms import Fields
from parfem.linear.operator import Array

_MOST_TERMS = 10
_FADING = 0.7  # the weight of earlier steps in the fit
_MOST_GROWTH = 3.0  # a wild guess could lead Newton's method to another root
_RUN = 256  # as in differences.c


class Extrapolation:
    """Continues a sequence by the blend of its backward differences that has served best lately.

    Difference k is the error that extrapolation from k members would have left. Rough data and the
    solver's own errors make high differences grow, and the blend then leans on low ones.
    Making one is collective.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields, self._size = fields, fields.space.halo.owned
        self._member = np.zeros(-(-self._size // _RUN) * _RUN)
        self._differences = np.zeros((_MOST_TERMS + 1, len(self._member)))  # in `_units`
        self._count = 0
        self._sizes = np.ones(len(fields))
        self._units = np.ones(self._size)
        self._fresh, self._products = np.zeros((2, (_MOST_TERMS + 1) ** 2))
        self._fitted = 0  # how many differences the products are of
        self._found, self._weights = np.zeros(_MOST_TERMS + 1), np.zeros(0)
        bound, vectors = routines_for(fields.space).bound, (self._member, self._differences)
        self._advance = bound("next_differences", len(self._member), *vectors, self._fresh)
        self._weigh = bound(
            "weigh_differences", self._fresh, self._products, self._found, _MOST_GROWTH
        )

    def predict(self) -> Array | None:
        if not any(self._weights.tolist()):
            return None
        blend = (self._weights @ self._differences[: len(self._weights)])[: self._size]
        blend *= self._units
        return blend

    @np.errstate(all="ignore")  # sizes can leap out of range, and the fit then starts anew
    def learn(self, value: Array, sizes: Array) -> None:
        """Take the next member; `sizes` make the fields comparable. Collective."""
        if not all(0.5 < ratio < 2 for ratio in (sizes / self._sizes).tolist()):
            units = self._fields.spread(sizes)[: self._size]
            self._differences[: self._count, : self._size] *= self._units / units
            self._products *= (self._sizes / sizes).min() ** 2
            self._sizes, self._units = sizes, units
        self._count = min(self._count, _MOST_TERMS) + 1
        np.divide(value, self._units, out=self._member[: self._size])
        count, comm = self._count, self._fields.space.mesh.comm
        self._advance(count)
        comm.Allreduce(MPI.IN_PLACE, self._fresh[: count**2])
        self._weigh(count, _FADING if count == self._fitted else 0.0)
        # Unlike processors round differently, and all ranks must agree on whether there is a guess.
        comm.Bcast(self._found)
        self._count = self._fitted = 0 if math.isnan(self._found[0]) else count
        self._weights = self._found[: max(self._count - 1, 0)]

    def rescale(self, ratio: float) -> None:
        """The step has changed by this ratio, which leaves only the last member of use."""
        self._count = min(self._count, 1)
        self._differences[: self._count] *= ratio
        self._weights = np.clip(self._weights[:1], 0, 1)
