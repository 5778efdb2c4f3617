"""A KSP that is set up from a choice, and moves to the next when that one fails."""

import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from petsc4py import PETSc

from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import Matrix
from parfem.parallel.agreement import notice
from parfem.solvers.choice import Choice, Reach, Traits, choices, factor_package, krylov
from parfem.solvers.fields import Fields, rigid_motions
from parfem.solvers.options import Options, given, in_force
from parfem.solvers.system import Array

_LONG_SOLVE = 100_000  # unknowns a rank, from which a signal cannot wait for a solve to end
_WORTH_A_CALLBACK = 200_000  # entries a rank
_NAMING_A_SOLVER = ("pc_type", "ksp_type", "snes_type", "pc_factor_mat_solver_type")
_REACH: dict[str, Reach] = {
    **dict.fromkeys(("lu", "cholesky", "redundant", "svd", "qr"), "exact"),
    **dict.fromkeys(("hypre", "gamg", "ml", "mg", "fieldsplit", "bddc", "hpddm"), "multilevel"),
}


class LinearSolver:
    """Collective. A solver that the user names is used as given, and never replaced."""

    def __init__(
        self,
        matrix: Matrix,
        traits: Traits,
        options: Options,
        prefix: str,
        pause: Callable[[], None],
    ) -> None:
        self.matrix, self.traits, self.prefix = matrix, traits, prefix
        self._pause = pause
        self.comm = traits.fields.space.mesh.comm
        self._given = {key.lstrip("-"): value for key, value in options.items()}
        self._remaining = self._as_asked() or choices(traits)
        self.keeps_tolerance = self.option("ksp_rtol") is not None
        self.leaves_convergence_to_petsc = any(
            self.option(f"snes_{name}") is not None for name in ("rtol", "atol", "stol", "type")
        )
        self.is_users = any(self.option(name) is not None for name in _NAMING_A_SOLVER)
        self.has_fallen_back = False
        self._start()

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

    def _start(self) -> None:
        self.choice = self._remaining.pop(0)
        fields = self.traits.fields
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.setOptionsPrefix(self.prefix or None)
        self.ksp.setOperators(self._operator(), self.matrix.petsc)
        with self.options_in_force():
            self.ksp.setFromOptions()
        if self.choice.reach != "exact" and fields.space.dim() > _LONG_SOLVE * self.comm.size:
            pause = self._pause
            self.ksp.setMonitor(lambda _, count, __: pause() if count % 4 == 3 else None)
        if self.choice.splits:
            blocks = [
                (str(k), _block(fields, members)) for k, members in enumerate(self.choice.splits)
            ]
            self.ksp.getPC().setFieldSplitIS(*blocks)
        elif self.choice.reach == "multilevel" and len(fields) == 1:
            self.matrix.petsc.setNearNullSpace(_near_null_space(fields.space, slice(None)))

    def _operator(self) -> PETSc.Mat:
        """The matrix, with our faster product where that is most of the work."""
        entries = self.traits.row_length * self.traits.fields.space.dim() / self.comm.size
        if self.is_users or self.choice.reach != "local" or entries < _WORTH_A_CALLBACK:
            return self.matrix.petsc
        shell = PETSc.Mat().createPython(
            self.matrix.petsc.getSizes(), _Product(self.matrix), self.comm
        )
        shell.setUp()
        return shell

    def fall_back(self, why: str) -> bool:
        """Move to the next choice, and say so; False if there is none."""
        if not self._remaining:
            return False
        failed, self.has_fallen_back = self.choice.name, True
        self._start()
        notice(self.comm, f"the linear solver ({failed}) {why}; going on with {self.choice.name}")
        return True

    def aim(self, reduction: float) -> None:
        """Ask the next solve to reduce its residual by this factor."""
        if not self.keeps_tolerance:
            self.ksp.setTolerances(rtol=reduction)

    def solve(self, right: Array, reduction: float) -> Array:
        space = self.traits.fields.space
        solution = np.zeros(len(right))
        self.aim(reduction)
        with self.options_in_force():
            self.ksp.solve(space.wrap(right), space.wrap(solution))
        return solution


class _Product:
    def __init__(self, matrix: Matrix) -> None:
        self._matrix = weakref.proxy(matrix)  # PETSc may hold on to this for long

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._matrix.multiply(x.array_r, out.array_w)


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
        block.compose("nearnullspace", _near_null_space(field, local))
    return block


def _near_null_space(field: FunctionSpace, among: np.ndarray | slice) -> PETSc.NullSpace:
    vectors: list[PETSc.Vec] = []
    for mode in rigid_motions(field):
        values = mode[among].copy()
        sizes = (len(values), field.dim())
        vector = PETSc.Vec().createWithArray(values, sizes, len(field.scalars), field.mesh.comm)
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > 1e-10:
            vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=field.mesh.comm)
