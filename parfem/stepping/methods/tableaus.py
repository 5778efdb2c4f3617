"""Runge-Kutta methods as data."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tableau:
    """The lower triangle of a Butcher matrix with one value, `diagonal`, on its diagonal.

    Stage 0 is always the slope that the step starts with; a method that has no use for it gives
    it no weight. Unless `weights` are given, the last stage is the result, and its slope starts
    the next step. `embedded` are the weights of a method of order `embedded_order`.
    """

    order: int
    diagonal: float
    rows: tuple[tuple[float, ...], ...]  # stages 1, 2, ..., without the diagonal
    embedded: tuple[float, ...]
    embedded_order: int
    weights: tuple[float, ...] | None = None

    @property
    def result_weights(self) -> tuple[float, ...]:
        return self.weights or (*self.rows[-1], self.diagonal)

    @property
    def uses_first_slope(self) -> bool:
        return any(row[0] for row in self.rows)

    def amplification(self, z: complex) -> complex:
        """What a step multiplies the solution of u' = lambda u by, for z = lambda * step."""
        stages = [1 + 0 * z]
        for row in self.rows:
            known = sum(a * stage for a, stage in zip(row, stages, strict=True))
            stages.append((1 + z * known) / (1 - z * self.diagonal))
        return 1 + z * sum(b * s for b, s in zip(self.result_weights, stages, strict=True))


def _alexander() -> Tableau:
    """Three stages, L-stable: the diagonal is the root of 6g^3 - 18g^2 + 9g - 1 near 0.436."""
    angle = math.atan(math.sqrt(2) / 4) / 3
    g = 1 + (math.sqrt(6) * math.sin(angle) - math.sqrt(2) * math.cos(angle)) / 2
    last = (0, -(6 * g * g - 16 * g + 1) / 4, (6 * g * g - 20 * g + 5) / 4)
    embedded = (0, g / (1 - g), (1 - 2 * g) / (1 - g), 0)
    return Tableau(3, g, ((0,), (0, (1 - g) / 2), last), embedded, 2)


TABLEAUS = {
    "backward-euler": Tableau(1, 1, ((0,),), (1 / 2, 1 / 2), 1),
    "crank-nicolson": Tableau(2, 1 / 2, ((1 / 2,),), (0, 1), 1),
    "midpoint": Tableau(2, 1 / 2, ((0,),), (1 / 2, 1 / 2), 1, weights=(0, 1)),
    "sdirk3": _alexander(),
    # Hairer and Wanner's L-stable method of five stages.
    "sdirk4": Tableau(
        4,
        1 / 4,
        (
            (0,),
            (0, 1 / 2),
            (0, 17 / 50, -1 / 25),
            (0, 371 / 1360, -137 / 2720, 15 / 544),
            (0, 25 / 24, -49 / 48, 125 / 16, -85 / 12),
        ),
        (0, 59 / 48, -17 / 96, 225 / 32, -85 / 12, 0),
        3,
    ),
    # The implicit half of Kennedy and Carpenter's ARK4(3)6L[2]SA. Its stages are of second
    # order, so it loses less than sdirk4 does to moving boundary values and to constraints.
    "auto": Tableau(
        4,
        1 / 4,
        (
            (1 / 4,),
            (8611 / 62500, -1743 / 31250),
            (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
            (
                15267082809 / 155376265600,
                -71443401 / 120774400,
                730878875 / 902184768,
                2285395 / 8070912,
            ),
            (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
        ),
        (
            4586570599 / 29645900160,
            0,
            178811875 / 945068544,
            814220225 / 1159782912,
            -3700637 / 11593932,
            61727 / 225920,
        ),
        3,
    ),
    "forward-euler": Tableau(1, 0, ((1,),), (1 / 2, 1 / 2), 1),
    "heun": Tableau(2, 0, ((1,), (1 / 2, 1 / 2)), (1, 0, 0), 1),
    "rk4": Tableau(
        4, 0, ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)), (0, 1, 0, 0, 0), 2
    ),
}
