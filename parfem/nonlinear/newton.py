"""Solve a stage by whole Newton steps, or else by one strategy after another."""

import numpy as np

from parfem.linear.operator import Array
from parfem.linear.options import Options
from parfem.linear.solver import LinearSolver
from parfem.nonlinear.full_steps import FullSteps
from parfem.nonlinear.outcome import NoConvergence, Outcome
from parfem.nonlinear.stage import Stage, StageEquations
from parfem.nonlinear.strategies import FALLBACKS
from parfem.nonlinear.system import System
from parfem.nonlinear.tangent import Tangent


class Newton:
    """All of it is collective. `stepping` says that solves are many, and their errors add up."""

    def __init__(
        self,
        system: System,
        tolerance: float,
        options: Options,
        stepping: bool,
        highest_only: bool = False,
        prefix: str = "",
    ) -> None:
        self.system, self.tolerance = system, tolerance
        self.equations = StageEquations(system, highest_only)
        self.tangent = Tangent(self.equations, options, prefix, stepping)
        self._full_steps = FullSteps(self.tangent, tolerance)

    def prepare(self, stage: Stage, increment: Array) -> LinearSolver:
        """Make the Jacobian and its solver anew."""
        if not self.tangent.prepare(stage, increment):
            raise NoConvergence(Outcome.NOT_FINITE)
        assert self.tangent.linear is not None
        return self.tangent.linear

    def solve(
        self, stage: Stage, guess: Array, safe: Array | None, may_skip: bool = False
    ) -> Array:
        """The increment. A failure from `guess` is tried again, with more care, from `safe`.

        With `may_skip`, a guess that is already within the tolerance stands.
        """
        with np.errstate(all="ignore"):
            first = result = self._full_steps.solve(stage, guess, may_skip)
            for make in FALLBACKS:
                if result.converged or safe is None or self.equations.jacobian.is_stored:
                    break
                self.tangent.is_outdated = True
                result = make(self.tangent, self.tolerance).solve(stage, safe)
                if result.converged:
                    result = self._full_steps.solve(stage, result.increment)
            if not result.converged:
                self.tangent.is_outdated = True
                raise NoConvergence(first.outcome)
            return self.equations.settle(stage, result.increment)
