"""Newton's method as it is usually enough: whole steps, by PETSc's SNES unless it is small."""

import math

import numpy as np
from petsc4py import PETSc

from parfem.linear.operator import Array
from parfem.linear.options import in_force
from parfem.linear.petsc_errors import breaks_down, petsc_calls
from parfem.linear.solver import LinearSolver
from parfem.nonlinear.convergence import Progress
from parfem.nonlinear.outcome import Outcome, Result
from parfem.nonlinear.stage import Stage
from parfem.nonlinear.tangent import Tangent
from parfem.parallel.agreement import anywhere, warn

_Reason = PETSc.SNES.ConvergedReason
_OUTCOMES = {
    _Reason.DIVERGED_LINEAR_SOLVE: Outcome.LINEAR_FAILED,
    _Reason.DIVERGED_MAX_IT: Outcome.TOO_SLOW,
    -4: Outcome.NOT_FINITE,  # its name differs between releases
}
_RESCALINGS, _MOST_ITERATIONS = 8, 50
# Factors that leave so small a share of the tolerance do so many more solves without a check.
_AMPLE_MARGIN, _UNCHECKED = 1e-4, 50
_LOOSEST_BY_BLOCKS = 0.02  # one field's residual may grow while the sum shrinks by less


class FullSteps:
    """It keeps the Jacobian while that serves. All of it is collective."""

    def __init__(self, tangent: Tangent, tolerance: float) -> None:
        self._tangent, self._tolerance = tangent, tolerance
        space = tangent.equations.system.space
        self._solution, self._right, self._image = (np.zeros(space.halo.owned) for _ in range(3))
        self._x, self._f = space.wrap(self._solution), space.wrap(self._right)
        self._proven, self._credit = -1, 0  # a Jacobian's number, and its solves before a check
        self._snes: PETSc.SNES | None = None
        # SNES reaches a solve through this slot, or it would keep the last one alive for ever.
        self._slot: list[_Solve] = []
        self._warned = False

    def solve(self, stage: Stage, start: Array, may_skip: bool = False) -> Result:
        """With `may_skip`, a start that is already within the tolerance stands."""
        tangent, equations, rescalings = self._tangent, self._tangent.equations, 0
        while True:
            fresh = tangent.is_unfit_for(stage)
            if fresh and not tangent.prepare(stage, start):
                return Result(Outcome.NOT_FINITE, start)
            if equations.is_singular or equations.has_empty_rows:
                return Result(Outcome.SINGULAR, start)
            assert tangent.linear is not None
            if (increment := self._at_once(tangent.linear, stage, start)) is not None:
                return Result(Outcome.CONVERGED, increment)
            result = self._iterate(tangent.linear, stage, start, fresh, may_skip)
            if result.converged:
                return result
            tangent.is_outdated = True
            if result.outcome is Outcome.RESCALE and rescalings < _RESCALINGS:
                start, rescalings = result.increment, rescalings + 1
            elif not fresh and not equations.is_exact(stage):
                continue
            elif not (self._blames_solver(result, stage) and tangent.linear.fall_back("failed")):
                return result

    def _at_once(self, linear: LinearSolver, stage: Stage, start: Array) -> Array | None:
        """The solution of linear equations by small factors that have just proved exact."""
        tangent, equations = self._tangent, self._tangent.equations
        if self._proven != tangent.jacobians or not self._credit or not equations.is_exact(stage):
            return None
        self._credit -= 1
        np.multiply(equations.rows, equations.residual(stage, start), out=self._right)
        linear.ksp.solve(self._f, self._x)
        if not math.isfinite(self._x.norm()):
            return None
        tangent.iterations += 1
        tangent.linear_iterations += 1
        return start - equations.columns * self._solution

    def _blames_solver(self, result: Result, stage: Stage) -> bool:
        equations = self._tangent.equations
        stuck = result.outcome in (Outcome.GROWS, Outcome.STALLS) and equations.is_exact(stage)
        return stuck or result.outcome is Outcome.LINEAR_FAILED

    def _iterate(
        self, linear: LinearSolver, stage: Stage, start: Array, fresh: bool, may_skip: bool
    ) -> Result:
        tangent, equations = self._tangent, self._tangent.equations
        progress = Progress(equations, stage, tangent.experience, self._tolerance, tangent.stepping)
        progress.fresh, progress.may_skip = fresh or equations.is_exact(stage), may_skip
        if linear.choice.reach == "local":
            progress.bound = max(min(2 * equations.stiffness, 1e4), tangent.experience.worst)
        progress.scales_matter = linear.choice.reach != "exact"
        if linear.choice.by_blocks:
            progress.loosest = _LOOSEST_BY_BLOCKS
        residual = equations.rows * equations.residual(stage, start)
        if projection := tangent.projection_for(stage):
            update, residual = projection.guess(residual)
            start = start + equations.columns * update
            progress.may_skip = progress.is_projected = True
        solve = _Solve(tangent, linear, progress, start, residual, self._image)
        # Small factors have read all their options in their first solve.
        is_small = linear.is_plain and not linear.choice.is_dear
        run = self._by_factors if is_small and self._proven == tangent.jacobians else self._by_snes
        if breaks_down(linear.comm, lambda: run(linear, solve)):
            return Result(Outcome.LINEAR_FAILED, start)
        count, reason = solve.count, solve.reason
        tangent.iterations += count
        if count:
            linear.note_success(reason > 0)
        is_slow = count > 2 and (progress.lags or not linear.choice.by_blocks)
        tangent.is_outdated |= is_slow and not progress.fresh
        if progress.stalled_at > max(100 * self._tolerance, 1e-6) and not self._warned:
            self._warned = True
            warn(linear.comm, f"round-off limits the accuracy to {progress.stalled_at:.0e}")
        is_exact = reason > 0 and count == 1 and progress.error < _AMPLE_MARGIN * self._tolerance
        may_trust = linear.is_plain and not projection and equations.is_exact(stage)
        self._credit = _UNCHECKED * (is_exact and may_trust)
        if reason <= 0 or count:
            self._proven = tangent.jacobians if reason > 0 else -1
        if reason > 0 and projection and count:
            projection.learn(self._solution, self._image)
        if reason > 0:
            return Result(Outcome.CONVERGED, solve.increment(self._solution))
        outcome = solve.failure or _OUTCOMES.get(reason, Outcome.STALLS)
        return Result(outcome, solve.increment(self._solution))

    def _by_snes(self, linear: LinearSolver, solve: "_Solve") -> None:
        self._x.zeroEntries()
        defaults = {"snes_linesearch_type": "basic", "snes_max_it": _MOST_ITERATIONS}
        with linear.options_in_force(), in_force(defaults, linear.prefix):
            snes = self._snes_for(linear)
            self._slot[:] = [solve]
            try:
                snes.solve(None, self._x)
            finally:
                self._slot.clear()
        solve.count, solve.reason = snes.getIterationNumber(), snes.getConvergedReason()
        self._tangent.linear_iterations += snes.getLinearSolveIterations()

    def _by_factors(self, linear: LinearSolver, solve: "_Solve") -> None:
        """The iteration of SNES, whose calls would cost more than the solves."""
        solution = np.zeros(len(self._solution))
        solve.function(solution, self._right)
        while not (reason := solve.test(solve.count, solution, self._right)):
            if solve.count == _MOST_ITERATIONS:
                reason = _Reason.DIVERGED_MAX_IT
                break
            solve.jacobian(solve.count, solution)
            linear.ksp.solve(self._f, self._x)
            if linear.ksp.getConvergedReason() < 0:
                reason = _Reason.DIVERGED_LINEAR_SOLVE
                break
            self._tangent.linear_iterations += linear.ksp.getIterationNumber()
            solution, solve.count = solution - self._solution, solve.count + 1
            solve.function(solution, self._right)
        self._solution[:], solve.reason = solution, reason

    def _snes_for(self, linear: LinearSolver) -> PETSc.SNES:
        if self._snes is None or self._snes.getKSP() != linear.ksp:
            snes, slot = PETSc.SNES().create(linear.comm), self._slot
            snes.setOptionsPrefix(linear.prefix or None)
            snes.setKSP(linear.ksp)
            snes.setFunction(lambda _, x, f: slot[0].function(x.array_r, f.array_w), self._f)
            operators = linear.ksp.getOperators()
            snes.setJacobian(
                lambda snes, x, *_: slot[0].jacobian(snes.getIterationNumber(), x.array_r),
                *operators,
            )
            if not linear.leaves_convergence_to_petsc:
                snes.setConvergenceTest(lambda snes, count, _: slot[0].test(count, *_arrays(snes)))
            with petsc_calls():
                snes.setFromOptions()
            self._snes = snes
        return self._snes


def _arrays(snes: PETSc.SNES) -> tuple[Array, Array]:
    return snes.getSolution().array_r, snes.getFunction()[0].array_r


class _Solve:
    """What one solve asks for, of the scaled update of `start`. All of it is collective."""

    def __init__(
        self,
        tangent: Tangent,
        linear: LinearSolver,
        progress: Progress,
        start: Array,
        residual: Array,
        image: Array,
    ) -> None:
        self._tangent, self._equations, self._linear = tangent, tangent.equations, linear
        self._progress, self._stage = progress, progress.stage
        self._start, self._first_residual, self._image = start, residual, image
        self._has_moved = False
        self.count = self.reason = 0  # of iterations; as SNES gives it
        self.failure: Outcome | None = None

    def increment(self, x: Array) -> Array:
        return self._start + self._equations.columns * x

    def function(self, x: Array, f: Array) -> None:
        equations = self._equations
        if not self._has_moved:
            f[:], self._has_moved = self._first_residual, True
        elif equations.is_exact(self._stage):
            equations.operator.apply(x, self._image)
            np.add(self._first_residual, self._image, out=f)
        else:
            residual = equations.residual(self._stage, self.increment(x))
            np.multiply(equations.rows, residual, out=f)

    def jacobian(self, count: int, x: Array) -> None:
        progress, linear = self._progress, self._linear
        if count == 0 or self._equations.is_exact(self._stage):
            return
        progress.fresh = progress.wants_jacobian or linear.leaves_convergence_to_petsc
        if progress.fresh:
            if not self._tangent.refresh(self._stage, self.increment(x)):
                self.failure = Outcome.NOT_FINITE
            elif linear.traits.symmetric and self._tangent.has_outgrown_solver():
                self.failure = Outcome.RESCALE

    def test(self, count: int, x: Array, scaled: Array) -> int:
        progress = self._progress
        if count == 0 and not anywhere(self._linear.comm, scaled.any()):
            return _Reason.CONVERGED_FNORM_ABS
        residual = self._equations.unscaled(scaled)
        outcome = progress.judge(self.increment(x), residual)
        self._linear.aim(progress.reduction)
        if outcome is Outcome.CONVERGED and not self.failure:
            return _Reason.CONVERGED_FNORM_RELATIVE
        self.failure = self.failure or outcome
        return _Reason.DIVERGED_DTOL if self.failure else 0
