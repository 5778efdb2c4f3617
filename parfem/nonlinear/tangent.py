"""A Jacobian with its linear solver, kept for as long as they serve."""

from dataclasses import replace

from parfem.linear.bordered.operator import BorderedOperator, core_of
from parfem.linear.bordered.solver import BorderedSolver
from parfem.linear.operator import Array
from parfem.linear.options import Options
from parfem.linear.projection import Projection
from parfem.linear.selection import Traits, traits_of
from parfem.linear.solver import LinearSolver
from parfem.nonlinear.convergence import Experience
from parfem.nonlinear.equations import StageEquations
from parfem.nonlinear.stage import Stage
from parfem.parallel.memory import release_freed_memory

_MOST_REMEMBERED = 60
_MOST_DRIFT = 1e20  # of a field's size from its scale
_ONE_SIDED = 0.2  # the skewness from which the choice of solver is a cautious one


class Tangent:
    """All of it is collective. `stepping` says that solves are many, and their errors add up."""

    def __init__(
        self, equations: StageEquations, options: Options, prefix: str, stepping: bool
    ) -> None:
        self.equations, self.stepping = equations, stepping
        self._options, self._prefix = options, prefix
        self.linear: LinearSolver | None = None
        self.experience = Experience()
        self.is_outdated = False
        self._chose_blindly = False  # by a matrix with empty rows, which look like constraints
        self.iterations = self.linear_iterations = self.jacobians = 0
        self._projection: Projection | None = None
        self._avoided = frozenset[str]()

    def take_over(self, other: "Tangent") -> None:
        """Go on with the counts and the lessons of the one on another mesh."""
        for count in ("iterations", "linear_iterations", "jacobians"):
            setattr(self, count, getattr(other, count))
        self._avoided = other._avoided.union(other.linear.failed if other.linear else ())

    def prepare(self, stage: Stage, increment: Array, damping: float = 0) -> bool:
        """Make the Jacobian, its scales and its solver anew; whether it is finite."""
        equations = self.equations
        suited = equations.suits(stage)
        if not equations.linearize(stage, increment, True, damping):
            return False
        self.jacobians += 1
        self.is_outdated, self._projection = False, None
        if not suited:
            self.experience.worst = 0.0
        if self.linear is None or self._chose_blindly or self.has_outgrown_solver():
            self._chose_blindly = equations.has_empty_rows
            traits, interrupter = self._traits(equations.stiffness), equations.system.interrupter
            release_freed_memory()
            operator, settings = equations.operator, (self._options, self._prefix, interrupter)
            if isinstance(operator, BorderedOperator):
                self.linear = BorderedSolver(operator, traits, *settings)
            else:
                self.linear = LinearSolver(operator, traits, *settings)
        self.linear.recover()
        return True

    def is_unfit_for(self, stage: Stage) -> bool:
        equations = self.equations
        drifts = (equations.sizes / equations.column_scales).tolist()
        if self.is_outdated or not equations.suits(stage):
            return True
        if min(drifts) < 1 / _MOST_DRIFT or max(drifts) > _MOST_DRIFT:
            return True
        is_local = self.linear is not None and self.linear.choice.reach == "local"
        return is_local and equations.jacobian.is_stored and not equations.is_exact(stage)

    def refresh(self, stage: Stage, increment: Array) -> bool:
        """Make the Jacobian anew under the same scales; whether it is finite."""
        self.jacobians, self._projection = self.jacobians + 1, None
        return self.equations.linearize(stage, increment, False)

    def _traits(self, stiffness: float) -> Traits:
        equations, varies = self.equations, not self.equations.jacobian.is_stored
        core, fields = core_of(equations.operator), equations.system.core
        traits = traits_of(core, fields, stiffness, self.stepping, varies)
        return replace(traits, coupled=equations.coupled, avoided=self._avoided)

    def has_outgrown_solver(self) -> bool:
        """Whether the choice of solver rests on traits that the matrix no longer has."""
        assert self.linear is not None
        old = self.linear.traits
        if self.linear.failed or self.linear.choice.by_blocks:
            return False
        if self.linear.is_unfit():
            return True
        if not 0.1 < min(self.equations.stiffness, 1e4) / min(old.stiffness, 1e4) < 10:
            return True
        if not old.symmetric and old.skewness < _ONE_SIDED:
            return False
        new = self._traits(old.stiffness)
        if not old.symmetric:
            # A field that has only begun to grow is driven one-sidedly, but not for long.
            return new.skewness < old.skewness / 2
        return (new.symmetric, new.diagonal) != (old.symmetric, old.diagonal)

    def solve(self, right: Array, reduction: float) -> Array:
        """The inverse of the present Jacobian times a residual."""
        assert self.linear is not None
        solution = self.linear.solve(self.equations.rows * right, reduction)
        self.linear_iterations += self.linear.ksp.getIterationNumber()
        return self.equations.columns * solution

    def projection_for(self, stage: Stage) -> Projection | None:
        """None unless the matrix is the same from solve to solve, and solves are dear."""
        assert self.linear is not None
        if not (self.stepping and self.linear.choice.is_dear and self.equations.is_exact(stage)):
            return None
        if self._projection is None:
            system, traits = self.equations.system, self.linear.traits
            # About as much memory as the matrix and its preconditioner take.
            capacity = min(max(round(2 * traits.row_length), 12), _MOST_REMEMBERED)
            capacity = capacity if self.linear.choice.needs_matrix else 12
            definite = traits.symmetric and traits.positive and system.core is system.fields
            self._projection = Projection(system.comm, system.size, capacity, definite)
        return self._projection

    @property
    def gains_from_guesses(self) -> bool:
        exact = self.linear is not None and self.linear.choice.reach == "exact"
        return not (self._projection or (exact and self.equations.jacobian.is_stored))
