"""Hand a hierarchy to PETSc's PCMG, which runs the cycle. All of it is collective."""

import weakref
from collections.abc import Callable

from petsc4py import PETSc

from parfem.fem.space import FunctionSpace
from parfem.linear.multigrid.hierarchy import Hierarchy
from parfem.linear.shells import shell_matrix

Task = Callable[[PETSc.Vec, PETSc.Vec], None]


def gauge_of(vector: PETSc.Vec) -> float:
    """A factor that brings the vector within the range of single precision."""
    return 1 / max(vector.norm(), 1e-300)


def attach(pc: PETSc.PC, hierarchy: Hierarchy) -> None:
    """PETSc holds the hierarchy weakly, as it may keep its objects for long."""
    hierarchy, count = weakref.proxy(hierarchy), len(hierarchy.spaces)
    pc.setType("mg")
    pc.setMGLevels(count)
    bottom = hierarchy.spaces[-1]
    _run_by(pc.getMGCoarseSolve(), bottom, lambda b, x: hierarchy.solve_bottom(b, x), None)
    for k, interpolation in enumerate(hierarchy.interpolations):
        tasks, number = _Tasks(hierarchy, k), count - 1 - k
        pc.setMGInterpolation(number, interpolation)
        up, down = pc.getMGSmootherUp(number), pc.getMGSmootherDown(number)
        _run_by(down, hierarchy.spaces[k], tasks.smooth_down, tasks.multiply)
        _run_by(up, hierarchy.spaces[k], tasks.smooth_up, tasks.multiply)


class _Tasks:
    def __init__(self, hierarchy: Hierarchy, level: int) -> None:
        self._hierarchy, self._k = hierarchy, level

    def smooth_down(self, right: PETSc.Vec, x: PETSc.Vec) -> None:
        self._hierarchy.follow()
        self._hierarchy.levels[self._k].smooth_down(right.array_r, x.array_w, gauge_of(right))

    def multiply(self, _: PETSc.Vec, out: PETSc.Vec) -> None:
        """The cycle asks for this only to find the residual of what was just smoothed."""
        self._hierarchy.levels[self._k].multiply(None, out.array_w)

    def smooth_up(self, _: PETSc.Vec, x: PETSc.Vec) -> None:
        self._hierarchy.levels[self._k].smooth_up(x.array_w)


class _Solver:
    def __init__(self, task: Task) -> None:
        self._task = task

    def solve(self, ksp: PETSc.KSP, right: PETSc.Vec, x: PETSc.Vec) -> None:
        self._task(right, x)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)


def _run_by(ksp: PETSc.KSP, space: FunctionSpace, solve: Task, multiply: Task | None) -> None:
    ksp.setOperators(shell_matrix(space, multiply))
    ksp.setType("python")
    ksp.setPythonContext(_Solver(solve))
    ksp.getPC().setType("none")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # older releases refuse NONE here
