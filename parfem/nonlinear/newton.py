"""Solve stages by PETSc's SNES, keeping the Jacobian while it serves."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parfem.linear.options import Options, bad_options, in_force
from parfem.linear.projection import Projection
from parfem.linear.selection import traits_of
from parfem.linear.solver import LinearSolver
from parfem.nonlinear.convergence import Experience, Progress, Verdict
from parfem.nonlinear.stage import Stage, StageEquations
from parfem.nonlinear.system import Array, System
from parfem.parallel.agreement import anywhere, warn
from parfem.parallel.errors import SolverError
from parfem.parallel.memory import release_freed_memory

_Reason = PETSc.SNES.ConvergedReason
_LINEAR_FAILED = "could not solve its linear system"
_RESCALINGS = 8
_NEAR = 1e-4  # the error from which plain Newton finishes what a line search began
_DAMPED_STEPS = 80
_MOST_REMEMBERED = 60
_ONE_SIDED = 0.2  # the skewness from which the choice of solver is a cautious one


class NoConvergence(SolverError):
    """Newton's method failed; the message says how, and the caller adds where and what to try."""


class Newton:
    """Collective. `stepping` says that solves are many, and that their errors add up."""

    def __init__(
        self,
        system: System,
        tolerance: float,
        options: Options,
        stepping: bool,
        highest_only: bool = False,
        prefix: str = "",
    ) -> None:
        self.system, self.tolerance, self.stepping = system, tolerance, stepping
        self.equations = StageEquations(system, highest_only)
        self.linear: LinearSolver | None = None
        self.iterations = self.linear_iterations = self.jacobians = 0
        self._options, self._prefix = options, prefix
        self._pause = lambda: system.pause()
        self._experience = Experience()
        self._solvers: dict[str, PETSc.SNES] = {}
        self._x, self._f = system.space.wrap(), system.space.wrap()
        self._image = np.zeros(system.size)
        self._projection: Projection | None = None
        self._outdated = self._warned = False

    def solve(
        self, stage: Stage, guess: Array, safe: Array | None, may_skip: bool = False
    ) -> Array:
        """The increment. A failure from `guess` is tried again, with more care, from `safe`.

        With `may_skip`, a guess that is already within the tolerance stands.
        """
        with np.errstate(all="ignore"):
            try:
                return self.equations.settle(stage, self._run(stage, guess, may_skip))
            except NoConvergence as failure:
                self._outdated = True
                if safe is None or self.equations.jacobian.is_stored:
                    raise
                first_failure = failure
            for approach in (self._search_lines, self._damp):
                try:
                    return self.equations.settle(stage, self._run(stage, approach(stage, safe)))
                except NoConvergence:
                    self._outdated = True
        raise first_failure

    def prepare(self, stage: Stage, increment: Array, damping: float = 0) -> LinearSolver:
        """Make the Jacobian and its solver anew."""
        equations = self.equations
        suited = equations.suits(stage)
        if not equations.linearize(stage, increment, True, damping):
            raise NoConvergence(Verdict.NOT_FINITE.value)
        self.jacobians += 1
        self._outdated, self._projection = False, None
        if not suited:
            self._experience.worst = 0.0
        if self.linear is None or self._has_outgrown(self.linear):
            traits = traits_of(
                equations.matrix, equations.fields, equations.stiffness, self.stepping
            )
            release_freed_memory()
            try:
                self.linear = LinearSolver(
                    equations.matrix, traits, self._options, self._prefix, self._pause
                )
            except PETSc.Error as error:
                raise bad_options(error) from None
        return self.linear

    def _has_outgrown(self, linear: LinearSolver) -> bool:
        """Whether the choice of solver rests on traits that the matrix no longer has."""
        old, equations = linear.traits, self.equations
        if linear.has_fallen_back:
            return False
        if not 0.1 < min(equations.stiffness, 1e4) / min(old.stiffness, 1e4) < 10:
            return True
        if not old.symmetric and old.skewness < _ONE_SIDED:
            return False
        new = traits_of(equations.matrix, equations.fields, old.stiffness, self.stepping)
        if not old.symmetric:
            # A field that has only begun to grow is driven one-sidedly, but not for long.
            return new.skewness < old.skewness / 2
        return (new.symmetric, new.diagonal) != (old.symmetric, old.diagonal)

    def solve_linearized(self, right: Array, reduction: float) -> Array:
        """The inverse of the present Jacobian times a residual."""
        assert self.linear is not None
        return self.equations.columns * self.linear.solve(self.equations.rows * right, reduction)

    def damped(self, error: Array) -> Array:
        """What an implicit stage like the last leaves of an error in the state."""
        stage, zero = self._progress.stage, np.zeros(len(error))
        at = stage.base[0] + self._increment(self._x)
        rates = [weight * error for weight in stage.weights[1:]]
        values = self.equations.state(stage, at - stage.base[0])
        shifted = Stage(
            stage.time,
            [at, *(v + r for v, r in zip(values[1:], rates, strict=True))],
            stage.weights,
        )
        unshifted = Stage(stage.time, values, stage.weights)
        inertia = self.equations.residual(shifted, zero) - self.equations.residual(unshifted, zero)
        return self.solve_linearized(inertia, 1e-3)

    @property
    def gains_from_guesses(self) -> bool:
        exact = self.linear is not None and self.linear.choice.reach == "exact"
        return not (self._projection or (exact and self.equations.jacobian.is_stored))

    def _run(
        self, stage: Stage, increment: Array, may_skip: bool = False, search: str = "basic"
    ) -> Array:
        equations, rescalings = self.equations, 0
        while True:
            drift = np.log10(equations.sizes / equations.column_scales)
            changed = equations.jacobian.is_stored and not equations.is_exact(stage)
            fresh = self._outdated or not equations.suits(stage) or abs(drift).max() > 20
            if fresh or (changed and self.linear and self.linear.choice.reach == "local"):
                self.prepare(stage, increment)
                fresh = True
            assert self.linear is not None
            result, outcome = self._iterate(stage, increment, fresh, may_skip, search)
            if outcome is None:
                return result
            self._outdated = True
            if outcome == Verdict.RESCALE.value and rescalings < _RESCALINGS:
                increment, rescalings = result, rescalings + 1
            elif not fresh and not equations.is_exact(stage):
                continue
            elif not (self._blames_solver(outcome, stage) and self.linear.fall_back("failed")):
                raise NoConvergence(outcome)

    def _blames_solver(self, outcome: str, stage: Stage) -> bool:
        stuck = outcome in (Verdict.GROWS.value, Verdict.STALLS.value)
        failed = outcome == _LINEAR_FAILED or (stuck and self.equations.is_exact(stage))
        return failed and not self.equations.has_empty_rows

    def _iterate(
        self, stage: Stage, start: Array, fresh: bool, may_skip: bool, search: str
    ) -> tuple[Array, str | None]:
        """One SNES solve: the last iterate, and how it failed if it did."""
        equations, linear = self.equations, self.linear
        assert linear is not None
        progress = Progress(equations, stage, self._experience, self.tolerance, self.stepping)
        progress.fresh, progress.may_skip = fresh or equations.is_exact(stage), may_skip
        if linear.choice.reach == "local":
            progress.bound = max(min(2 * equations.stiffness, 1e4), self._experience.worst)
        progress.scales_matter = linear.choice.reach != "exact" or search != "basic"
        self._first_residual = equations.rows * equations.residual(stage, start)
        projection = self._projection_for(stage, linear)
        if projection:
            update, self._first_residual = projection.guess(self._first_residual)
            start = start + equations.columns * update
            progress.may_skip = progress.is_projected = True
        self._progress, self._start, self._search = progress, start, search
        self._verdict, self._has_moved = Verdict.GO_ON, False
        self._x.zeroEntries()
        with ExitStack() as stack:
            stack.enter_context(linear.options_in_force())
            defaults = {"snes_linesearch_type": search, "snes_max_it": 50}
            stack.enter_context(in_force(defaults, self._prefix))
            try:
                snes = self._snes(search, linear)
                self._attach(snes, stack)
                snes.solve(None, self._x)
            except PETSc.Error as error:
                self.system.pause()  # some releases report a stop inside a callback so
                if linear.is_users:
                    raise bad_options(error) from None
                return start, _LINEAR_FAILED
        self.iterations += snes.getIterationNumber()
        self.linear_iterations += snes.getLinearSolveIterations()
        self._outdated |= snes.getIterationNumber() > 2 and not progress.fresh
        if progress.stalled_at > max(100 * self.tolerance, 1e-6) and not self._warned:
            self._warned = True
            warn(self.system.comm, f"round-off limits the accuracy to {progress.stalled_at:.0e}")
        outcome = self._outcome(snes.getConvergedReason())
        if projection and snes.getIterationNumber() and outcome is None:
            projection.learn(self._x.array_r, self._image)
        return self._increment(self._x), outcome

    def _projection_for(self, stage: Stage, linear: LinearSolver) -> Projection | None:
        """None unless the matrix is the same from solve to solve, and solves are dear."""
        if not (self.stepping and linear.choice.is_dear and self.equations.is_exact(stage)):
            return None
        if self._projection is None:
            system, traits = self.system, linear.traits
            # About as much memory as the matrix and its preconditioner take.
            capacity = min(max(round(2 * traits.row_length), 12), _MOST_REMEMBERED)
            definite = traits.symmetric and traits.positive
            self._projection = Projection(system.comm, system.size, capacity, definite)
        return self._projection

    def _outcome(self, reason: int) -> str | None:
        if reason > 0:
            return None
        if self._verdict not in (Verdict.GO_ON, Verdict.CONVERGED):
            return self._verdict.value
        return {
            _Reason.DIVERGED_LINEAR_SOLVE: _LINEAR_FAILED,
            _Reason.DIVERGED_MAX_IT: "did not converge",
            -4: Verdict.NOT_FINITE.value,  # its name differs between releases
        }.get(reason, Verdict.STALLS.value)

    def _snes(self, search: str, linear: LinearSolver) -> PETSc.SNES:
        snes = self._solvers.get(search)
        if snes is None or snes.getKSP() != linear.ksp:
            snes = self._solvers[search] = PETSc.SNES().create(self.system.comm)
            snes.setOptionsPrefix(self._prefix or None)
            snes.setKSP(linear.ksp)
            # The callbacks reach this object through a slot that is filled only during a solve,
            # or PETSc would keep it alive for ever.
            slot: list[Newton] = []
            snes.setAttr("slot", slot)
            snes.setFunction(lambda _, x, f: slot[0]._function(x, f), self._f)
            operators = linear.ksp.getOperators()
            snes.setJacobian(lambda snes, x, *_: slot[0]._jacobian(snes, x), *operators)
            if not linear.leaves_convergence_to_petsc:
                snes.setConvergenceTest(lambda snes, count, _: slot[0]._test(snes, count))
            snes.setFromOptions()
        return snes

    def _attach(self, snes: PETSc.SNES, stack: ExitStack) -> None:
        snes.getAttr("slot").append(self)
        stack.callback(snes.getAttr("slot").clear)

    def _increment(self, x: PETSc.Vec) -> Array:
        return self._start + self.equations.columns * x.array_r

    def _function(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        equations, stage = self.equations, self._progress.stage
        if not self._has_moved:
            f.array_w[:], self._has_moved = self._first_residual, True
        elif equations.is_exact(stage):
            equations.matrix.multiply(x.array_r, self._image)
            np.add(self._first_residual, self._image, out=f.array_w)
        else:
            np.multiply(
                equations.rows, equations.residual(stage, self._increment(x)), out=f.array_w
            )

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        progress = self._progress
        if snes.getIterationNumber() == 0 or self.equations.is_exact(progress.stage):
            return
        assert self.linear is not None
        always = self._search != "basic" or self.linear.leaves_convergence_to_petsc
        progress.fresh = progress.wants_jacobian or always
        if progress.fresh:
            self.jacobians, self._projection = self.jacobians + 1, None
            if not self.equations.linearize(progress.stage, self._increment(x), False):
                self._verdict = Verdict.NOT_FINITE
            if self.linear.traits.symmetric and self._has_outgrown(self.linear):
                self._verdict = Verdict.RESCALE

    def _test(self, snes: PETSc.SNES, count: int) -> int:
        progress, equations = self._progress, self.equations
        scaled = snes.getFunction()[0].array_r
        if count == 0 and not anywhere(self.system.comm, scaled.any()):
            return _Reason.CONVERGED_FNORM_ABS
        residual = scaled * equations.inverse_rows
        verdict = progress.judge(self._increment(snes.getSolution()), residual)
        if self._search != "basic" and verdict in (Verdict.GROWS, Verdict.STALLS, Verdict.GO_ON):
            verdict = Verdict.CONVERGED if progress.error < _NEAR else Verdict.GO_ON
            progress.reduction = _NEAR
        if self._verdict is Verdict.GO_ON:
            self._verdict = verdict
        assert self.linear is not None
        self.linear.aim(progress.reduction)
        if self._verdict is Verdict.GO_ON:
            return 0
        done = self._verdict is Verdict.CONVERGED
        return _Reason.CONVERGED_FNORM_RELATIVE if done else _Reason.DIVERGED_DTOL

    def _search_lines(self, stage: Stage, start: Array) -> Array:
        return self._run(stage, start, search="bt")

    def _damp(self, stage: Stage, increment: Array) -> Array:
        """Pseudo-transient continuation, which also gets past a singular first Jacobian."""
        equations, damping = self.equations, 1e-2
        residual = equations.raw_residual(stage, increment)
        for _ in range(_DAMPED_STEPS):
            self.prepare(stage, increment, damping)
            trial = increment - self.solve_linearized(equations.residual(stage, increment), _NEAR)
            left = equations.raw_residual(stage, trial)
            new, old = equations.fields.rms(equations.rows * left, equations.rows * residual).max(
                axis=1
            )
            if not new < 2 * old:
                damping *= 10
                continue
            increment, residual = trial, left
            damping *= min(new / old, 0.5)
            if damping < 1e-12:
                break
        self._outdated = True
        return increment
