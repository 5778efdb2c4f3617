"""An integrand as FFCx has taken it apart, in terms that no longer depend on FFCx."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Span:
    """The places offset, offset + stride, ... of one component in an element's unknowns."""

    offset: int
    stride: int
    count: int

    @property
    def places(self) -> range:
        return range(self.offset, self.offset + self.stride * self.count, self.stride)


@dataclass(frozen=True, eq=False)
class Basis:
    """One derivative of one component of the test or trial functions."""

    span: Span
    side: int  # of an interior facet
    values: NDArray[np.float64]  # [permutation][facet][point][function]; an axis of 1 is constant


@dataclass(frozen=True)
class Term:
    """A scalar factor times one basis for each argument of the form."""

    factor: str  # C
    varies: bool  # from point to point
    bases: tuple[Basis, ...]
    component: int  # of an expression


@dataclass(frozen=True)
class Pointwise:
    """The C code that finds the terms' factors from `coordinate_dofs`, `w` and `c`."""

    per_cell: str
    per_point: str  # in a loop over `iq`
    functions: frozenset[tuple[str, int]]  # the C library's, with their numbers of arguments
    weights: NDArray[np.float64]
    terms: list[Term]
    coefficients: list[tuple[int, int]]  # of each: its index in the original, its offset in `w`
    reads: list[tuple[int, Span]]  # what is read of each entry in `coefficients`
