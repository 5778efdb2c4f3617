"""One implicit stage, or one steady solve."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import NDArray

from parfem.linear.operator import Array


@dataclass(frozen=True)
class Storing:
    """The rate of what is stored is `known + weight * S`.

    S is that of the stage's own state, unless the stage lies inside a step and is to conserve up
    to the `end`: the step's last time, the U that it began with, and the stage's share of it.
    """

    known: Array
    weight: float
    end: tuple[float, Array, float] | None = None


@dataclass(frozen=True)
class Stage:
    """Find w such that U^(d) = base[d] + weights[d] w solves the system at `time`.

    The weights are such that w has the units of U.
    """

    time: float
    base: Sequence[Array]
    weights: Sequence[float]
    storing: Storing | None = None
    # For strategies that solve a nearby problem first:
    lag: Array | None = None  # what the prescribed values still fall short by
    offset: Array | None = None  # what is left of the residual
    pinned: NDArray | None = None  # further unknowns that stay as they are
