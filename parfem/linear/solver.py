"""A KSP that is set up from a choice, and moves to the next when that one fails."""

import weakref
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from parfem.linear.blocks.split import BlockSplit
from parfem.linear.field_norms import Fields, rigid_motions
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.multigrid.bottom import bottom_solver, equip_multigrid
from parfem.linear.multigrid.cycle import attach, gauge_of
from parfem.linear.multigrid.hierarchy import Hierarchy
from parfem.linear.multigrid.meshes import can_coarsen_mesh
from parfem.linear.nullspace import near_null_space
from parfem.linear.operator import Array, Operator
from parfem.linear.options import BOTTOM, Options, given, in_force, names_any
from parfem.linear.petsc_errors import breaks_down, petsc_calls
from parfem.linear.selection import (
    Choice,
    Reach,
    Traits,
    choices,
    factor_package,
    krylov,
)
from parfem.linear.shells import PRECISION, BlockFactors, Jacobi, Product, shell_matrix
from parfem.parallel.agreement import anywhere, notice
from parfem.parallel.stopping import Interrupter

_LONG_SOLVE = 100_000  # unknowns a rank, from which a signal cannot wait for a solve to end
_WORTH_A_CALLBACK = 200_000  # entries a rank
# The stiffness up to which a Krylov method may multiply in single precision, and how far it gets.
_SINGLE_SERVES, _SINGLE_REDUCTION = 1e5, 1e-4
_EXCUSES = 5
_FAILED_ALLOCATIONS = (-5, -7, -13)  # in MUMPS's INFOG(1)
_NAMING_A_SOLVER = ("pc_type", "ksp_type", "snes_type", "pc_factor_mat_solver_type")
_TUNING = ("pc_", "ksp_rtol")
_REACH: dict[str, Reach] = {
    **dict.fromkeys(("lu", "cholesky", "redundant", "svd", "qr"), "exact"),
    **dict.fromkeys(("hypre", "gamg", "ml", "mg", "fieldsplit", "bddc", "hpddm"), "multilevel"),
}


class LinearSolver:
    """Collective. A solver that the user names is used as given, and never replaced."""

    def __init__(
        self,
        operator: Operator,
        traits: Traits,
        options: Options,
        prefix: str,
        interrupter: Interrupter,
    ) -> None:
        self.operator, self.traits, self.prefix = operator, traits, prefix
        self._interrupter = interrupter
        self.space, self.comm = traits.fields.space, traits.fields.space.mesh.comm
        self._given = {key.lstrip("-"): value for key, value in options.items()}
        self._is_tuned = names_any(_TUNING, self._given)
        self._is_users = any(self.option(name) is not None for name in _NAMING_A_SOLVER)
        if self._is_tuned or self._is_users:  # options expect PETSc's own matrices and methods
            self.traits = replace(traits, has_matrix=True, has_coarser_mesh=False, coupled=None)
        self._remaining = self._as_asked() or choices(self.traits)
        self.keeps_tolerance = self.option("ksp_rtol") is not None
        self.leaves_convergence_to_petsc = any(
            self.option(f"snes_{name}") is not None for name in ("rtol", "atol", "stol", "type")
        )
        self._has_served, self.failed = False, list[str]()
        self._excuses = _EXCUSES if traits.repeated else 0
        self._start(self._remaining.pop(0))

    def option(self, name: str) -> str | None:
        return given(self.prefix + name, {self.prefix + k: v for k, v in self._given.items()})

    def _as_asked(self) -> list[Choice]:
        name = self.option("pc_type")
        if name is None:
            return []
        options = krylov(self.traits)
        if name in ("lu", "cholesky"):
            options = {"ksp_type": "preonly"}
            if package := factor_package(self.comm.size):
                options["pc_factor_mat_solver_type"] = package
        elif name not in ("hypre", "gamg", "jacobi", "icc", "none", "bjacobi", "pbjacobi"):
            options = {"ksp_type": "gmres"}
        splits = tuple((k,) for k in range(len(self.traits.fields)) if name == "fieldsplit")
        return [Choice(f"{name}, as asked", _REACH.get(name, "local"), options, splits)]

    def options_in_force(self) -> AbstractContextManager:
        return in_force(self.choice.options | self._given, self.prefix)

    def _start(self, choice: Choice) -> None:
        self.choice = self._chosen = choice
        self._least_reduction = 0.0
        # Whether it is a direct solve that nobody has asked PETSc to change or to report on.
        self.is_plain = choice.reach == "exact" and not names_any(
            ("snes_", "ksp_", "pc_"), self._given
        )
        fields = self.traits.fields
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.setOptionsPrefix(self.prefix or None)
        self.hierarchy: Hierarchy | None = None
        self.split: BlockSplit | None = None
        if choice.by_blocks:
            assert self.traits.coupled is not None
            self.split = BlockSplit(
                self.operator, self.traits.coupled, self.traits, self.prefix + BOTTOM
            )
        elif choice.needs_matrix:
            self.ksp.setOperators(self.operator.matrix().as_petsc())
        else:
            self.ksp.setOperators(
                shell_matrix(fields.space, partial(_multiply, weakref.proxy(self)))
            )
        with self.options_in_force(), petsc_calls():
            self.ksp.setFromOptions()
        if self.split:
            self.split.attach(self.ksp)
            self._least_reduction = 0 if self.traits.has_matrix else _SINGLE_REDUCTION
        else:
            (self._take_our_routines if choice.needs_matrix else self._precondition_forms)()
        if self.choice.reach != "exact" and fields.space.dim() > _LONG_SOLVE * self.comm.size:
            self.ksp.setMonitor(_ask_to_go_on, args=(self._interrupter,))
        if self.choice.splits:
            blocks = [
                (str(k), _block(fields, members)) for k, members in enumerate(self.choice.splits)
            ]
            self.ksp.getPC().setFieldSplitIS(*blocks)
        elif len(fields) == 1 and choice.needs_matrix:
            equip_multigrid(self.ksp, choice, self.operator.matrix())

    def is_unfit(self) -> bool:
        """Whether the matrix has gained what its multigrid cannot see."""
        is_stored = self.choice.coarsens_mesh and self.choice.needs_matrix
        return is_stored and not can_coarsen_mesh(self.operator.matrix())

    def _precondition_forms(self) -> None:
        assert isinstance(self.operator, FormOperator)
        if self.choice.reach == "local":
            self.ksp.getPC().setPythonContext(Jacobi(self.operator))
            return
        prefix = self.prefix + BOTTOM
        solver_for = partial(bottom_solver, self.traits, prefix, self.choice.coarsens_mesh)
        self.hierarchy = Hierarchy(self.operator, solver_for)
        attach(self.ksp.getPC(), self.hierarchy)
        if self.traits.stiffness < _SINGLE_SERVES:
            self._least_reduction = _SINGLE_REDUCTION

    def _take_our_routines(self) -> None:
        """They round the matrix, which Newton's next iteration mends where that matters."""
        entries = self.traits.row_length * self.traits.fields.space.dim() / self.comm.size
        is_ours = self.choice.is_light and not (self._is_tuned or self._is_users)
        if not is_ours or entries < _WORTH_A_CALLBACK:
            return
        matrix = self.operator.matrix()
        shell = shell_matrix(self.traits.fields.space, Product(matrix))
        self.ksp.setOperators(shell, matrix.as_petsc())
        self._least_reduction = PRECISION
        if self.choice.options["pc_type"] == "bjacobi":
            factors = BlockFactors(matrix)
            if not anywhere(self.comm, not factors.fits):
                options = {"ksp_type": self.choice.options["ksp_type"], "pc_type": "python"}
                self.choice = replace(self.choice, options=options)
                self.ksp.getPC().setType("python")
                self.ksp.getPC().setPythonContext(factors)

    def fall_back(self, why: str) -> bool:
        """Move to the next choice, and say so; False if there is none.

        In a nonlinear problem a block preconditioner is excused a few times, once it has served or
        if the step can be shortened: a wild iterate is the likelier cause, and the next is dear.
        """
        if self.choice.by_blocks and self.traits.varies and self._excuses:
            self._excuses -= 1
            return False
        if not self._remaining:
            if _lacked_memory(self.ksp):
                raise MemoryError(f"the factors of {self.choice.name} do not fit")
            return False
        self.failed.append(failed := self.choice.name)
        self._start(self._remaining.pop(0))
        notice(self.comm, f"the linear solver ({failed}) {why}; going on with {self.choice.name}")
        return True

    def note_success(self, of_newton: bool) -> None:
        """Take note that a linear solve has converged, or a whole nonlinear one."""
        if of_newton or not self._has_served:
            self._has_served, self._excuses = True, _EXCUSES

    def recover(self) -> None:
        """Start anew after a failure: MUMPS refuses every matrix after a singular one."""
        if self.ksp.getConvergedReason() < 0:
            self._start(self._chosen)

    def aim(self, reduction: float) -> None:
        """Ask the next solve to reduce its residual by this factor."""
        if not self.keeps_tolerance:
            self.ksp.setTolerances(rtol=max(reduction, self._least_reduction))

    def solve(self, right: Array, reduction: float) -> Array:
        """The solution, which is NaN if the solver broke down."""
        space, solution = self.space, np.zeros(len(right))
        self.aim(reduction)
        with self.options_in_force():
            if breaks_down(self.comm, lambda: self.ksp.solve(*map(space.wrap, (right, solution)))):
                solution[:] = np.nan
        return solution


def _lacked_memory(ksp: PETSc.KSP) -> bool:
    """MUMPS reports this as a failed solve, where all else raises an error."""
    pc, has_failed = ksp.getPC(), ksp.getConvergedReason() < 0
    if not (has_failed and pc.getType() in ("lu", "cholesky")):
        return False
    is_mumps = pc.getFactorSolverType() == "mumps"
    return is_mumps and pc.getFactorMatrix().getMumpsInfog(1) in _FAILED_ALLOCATIONS


def _multiply(solver: LinearSolver, x: PETSc.Vec, out: PETSc.Vec) -> None:
    """Roughly, where Newton's next iteration mends that at little cost. Collective."""
    if (hierarchy := solver.hierarchy) and solver.traits.stiffness < _SINGLE_SERVES:
        hierarchy.follow()
        if hierarchy.is_faithful():
            hierarchy.multiply(x.array_r, out.array_w, gauge_of(x))
            return
    solver.operator.apply(x.array_r, out.array_w)


def _ask_to_go_on(_: PETSc.KSP, count: int, __: float, interrupter: Interrupter) -> None:
    """Collective, as are the iterations that it follows."""
    if count % 4 == 3:
        interrupter.check()


def _block(fields: Fields, members: tuple[int, ...]) -> PETSc.IS:
    space = fields.space
    chosen = fields.spread(np.isin(np.arange(len(fields)), members))[: space.halo.owned]
    local = np.flatnonzero(chosen)
    block = PETSc.IS().createGeneral(
        (space.halo.start + local).astype(PETSc.IntType), space.mesh.comm
    )
    if len(members) == 1:
        field = fields.spaces[members[0]]
        block.setBlockSize(len(field.scalars))
        block.compose(
            "nearnullspace", near_null_space([m[local] for m in rigid_motions(field)], field)
        )
    return block
