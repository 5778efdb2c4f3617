"""When Newton's method has met the tolerance, and how hard each linear solve must work.

The tolerance bounds the error relative to each field's size. Residuals alone cannot tell that, so
they are turned into errors by the amplification that the updates have shown.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parfem.linear.operator import Array
from parfem.nonlinear.equations import StageEquations
from parfem.nonlinear.outcome import Outcome
from parfem.nonlinear.stage import Stage

# Errors add up over many small steps, so a step's error is held to this multiple of the
# tolerance times its own increment, though never to less than a share of the tolerance.
_PER_INCREMENT, _LEAST_SHARE = 1000, 1e-3
_SAFETY = 0.3
_ROUND_OFF = 1e-13
_WORST_STALL = 1e-3
_SLOW = 0.1
_MOST_TRUST = 30  # the factor by which an error may pass the tolerance if a projection misleads


@dataclass
class Experience:
    """What earlier iterations showed."""

    recent: float | None = None  # error over weighted residual, in the last update
    worst: float = 0.0  # the most of that with these weights; 0 if none was seen
    contraction: float = 1e-3  # of the residual, in the last iteration


class Progress:
    """Judges the iterates of one solve. Collective."""

    def __init__(
        self,
        equations: StageEquations,
        stage: Stage,
        experience: Experience,
        tolerance: float,
        stepping: bool,
    ) -> None:
        self.equations, self.stage, self.experience = equations, stage, experience
        self.tolerance, self.stepping = tolerance, stepping
        self.bound = 0.0  # an amplification to assume, where the solver is blind to smooth errors
        self.may_skip = False  # whether the guess may stand as it is
        self.is_projected = False
        self.scales_matter = False
        self.fresh = True  # whether the Jacobian belongs to the last iterate
        self.wants_jacobian = False
        self.reduction = self.loosest = _SLOW
        self.lags = False  # whether the Jacobian, more than the linear solver, has set the pace
        self.stalled_at = 0.0
        self.error, self._leak = math.inf, 0.0
        self._last: tuple[Array, Array] | None = None

    def judge(self, increment: Array, residual: Array) -> Outcome | None:
        """The outcome of the solve, or None if it should go on."""
        equations = self.equations
        previous, before = self._last or (increment, residual)
        first, self._last = self._last is None, (increment, residual)
        # One at a time, for the memory of large runs.
        rms, weights = equations.fields.rms, equations.row_weights
        squares = equations.fields.local_squares
        parts = [
            squares(self.stage.base[0] + self.stage.weights[0] * increment),
            squares(increment),
            squares(weights * residual),
        ]
        if not first:
            parts += [squares(increment - previous), squares(weights * before)]
        sizes, moved, new, *changes = equations.fields.roots(*parts)
        update, old = changes or (moved, new)
        if not math.isfinite(sum(sizes.tolist() + new.tolist())):
            return Outcome.NOT_FINITE
        sizes = equations.floored(np.maximum(sizes, 1e-3 * moved))
        if 0 in sizes.tolist():
            sizes = np.where(sizes > 0, sizes, equations.sizes)
        if _spread([*(sizes / equations.sizes).tolist(), 1]) > 2:
            equations.weigh(sizes)
            weights = equations.row_weights
            new, old = rms(weights * residual, weights * before)
        allowed = allowed_error(self.tolerance, moved, sizes) if self.stepping else self.tolerance
        self._leak = equations.imbalance(self.stage, residual, self.tolerance) * allowed
        if first:
            return self._judge_guess(_most(new), allowed)
        verdict = self._judge_update(_most(update / sizes), _most(old), _most(new), allowed)
        if self.scales_matter and _spread((sizes / equations.column_scales).tolist()) > 100:
            return Outcome.RESCALE
        return verdict

    def _judge_guess(self, residual: float, allowed: float) -> Outcome | None:
        known = self.experience
        amplification = max(known.worst, self.bound, 1)
        if self.is_projected and known.recent:
            # The smooth errors, which the worst amplification belongs to, are projected out.
            amplification = max(3 * known.recent, known.worst / _MOST_TRUST, self.bound, 1)
        if self.may_skip and known.worst and max(amplification * residual, self._leak) <= allowed:
            return Outcome.CONVERGED
        expected = max(3 * known.recent, self.bound) * residual if known.recent else 1.0
        self._aim(max(expected, self.bound * residual), allowed)
        return None

    def _judge_update(
        self, update: float, old: float, new: float, allowed: float
    ) -> Outcome | None:
        if not new:
            return Outcome.CONVERGED
        known, contraction = self.experience, new / old if old else math.inf
        if old > _ROUND_OFF and contraction < 0.5 and update:
            known.recent = update / old
            known.worst = max(known.worst, known.recent)
            known.contraction = contraction
        if contraction < 0.9:
            self.error = max(update * contraction / (1 - contraction), self.bound * new, self._leak)
            if self.error <= allowed:
                return Outcome.CONVERGED
        if contraction > 0.5 and new < _ROUND_OFF and update < _WORST_STALL:
            self.stalled_at = update
            return Outcome.CONVERGED
        if contraction >= 0.9 and self.fresh:
            return Outcome.GROWS if contraction > 1 else Outcome.STALLS
        self.wants_jacobian = contraction > _SLOW
        self.lags |= contraction > max(5 * self.reduction, _SLOW / 4)
        self._aim(min(self.error, 1.0), allowed)
        return None

    def _aim(self, error: float, allowed: float) -> None:
        # Nothing is gained by solving more exactly than the Jacobian fits.
        fits = 0 if self.equations.is_exact(self.stage) else _SAFETY * self.experience.contraction
        needed = _SAFETY * allowed / error if error else _SLOW
        self.reduction = min(max(needed, fits, _ROUND_OFF), self.loosest)


def allowed_error(tolerance: float, moved: NDArray, sizes: NDArray) -> float:
    """That of a time step which has moved fields of these sizes by so much."""
    share = _PER_INCREMENT * _most(moved / sizes) or 1
    return tolerance * min(max(share, _LEAST_SHARE), 1)


def _most(by_field: NDArray) -> float:
    return max(by_field.tolist())  # numpy's takes longer than a small problem's solve


def _spread(ratios: list[float]) -> float:
    return max(ratios) / least if (least := min(ratios)) else math.inf
