"""The arithmetic of convergence studies, in which each level halves the mesh size or the step."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Roache's factor of safety on an error that is estimated from three levels.
_SAFETY = 1.25


def observed_orders(errors: Sequence[float], noise: float = 0.0) -> list[float]:
    """The order between each two successive levels that are above the noise."""
    return [math.log2(a / b) for a, b in itertools.pairwise(errors) if min(a, b) > noise]


def observed_order(errors: Sequence[float], noise: float = 0.0) -> float | None:
    """The order between the last two levels above the noise; None if there are not two."""
    orders = observed_orders(errors, noise)
    return orders[-1] if orders else None


def from_differences(
    differences: Sequence[float], expected: float, noise: float = 0.0
) -> list[float]:
    """Richardson's estimate of each level's error, from the differences between levels.

    It assumes the observed order, but no more than the expected one, to stay on the safe side.
    """
    order = observed_order(differences, noise)
    ratio = 2.0 ** max(min(expected if order is None else order, expected), 0.25)
    return [*(d * ratio / (ratio - 1) for d in differences), differences[-1] / (ratio - 1)]


def extrapolated(values: Sequence[float], expected: float) -> tuple[float, float]:
    """The limit of a monitor's values, and a bound on that limit's error."""
    changes = np.diff(values)
    last = float(changes[-1])
    if len(changes) < 2 or not changes[-2] * last > 0:
        return values[-1], _SAFETY * float(abs(changes[-2:]).max())
    # A monitor may converge up to twice as fast as the field.
    ratio = min(max(changes[-2] / last, 2**0.25), 4.0**expected)
    correction = last / (ratio - 1)
    return values[-1] + correction, _SAFETY * abs(correction)


@dataclass(frozen=True)
class ErrorModel:
    """error = c1 k^p + c2 h^q, with the step k and the mesh size h as shares of the case's own."""

    c1: float
    p: float
    c2: float
    q: float

    @classmethod
    def fit(cls, samples: Sequence[tuple[float, float, float]], p: float, q: float) -> "ErrorModel":
        """The model nearest, in relative terms, to samples (k, h, error)."""
        k, h, error = np.array([s for s in samples if s[2] > 0], dtype=float).reshape(-1, 3).T
        terms = np.stack([k**p, h**q], axis=1) / error[:, None]
        scales = np.where(terms.any(axis=0), abs(terms).max(axis=0, initial=0), 1)
        c1, c2 = np.linalg.lstsq(terms / scales, np.ones(len(error)), rcond=None)[0] / scales
        return cls(max(float(c1), 0), p, max(float(c2), 0), q)

    def error(self, k: float, h: float) -> float:
        return self.c1 * k**self.p + self.c2 * h**self.q

    @property
    def dominant(self) -> str:
        return "time" if self.c1 > self.c2 else "space"
