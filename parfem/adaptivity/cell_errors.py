"""Errors by cell, each relative to the size of its group of fields."""

import math
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.fem.assemble import CompiledIntegral, VectorAssembler
from parfem.fem.forms.constant import Constant
from parfem.fem.forms.lowering import components_of, refresh_ghosts, with_shape
from parfem.fem.function import Function, region_indicator
from parfem.fem.space import FunctionSpace
from parfem.mesh.mesh import Mesh
from parfem.parallel.errors import SolverError

Expr = Any  # UFL attaches its operators at run time, unseen by type checkers


class CellErrors:
    """Integrals of the squared error and then of the squared size of some groups. Collective."""

    def __init__(self, mesh: Mesh, groups: int) -> None:
        self._mesh, self._space = mesh, FunctionSpace(mesh, "DG", 0, (2 * groups,))
        self.tests = ufl.TestFunction(self._space)
        self._runs: list[tuple[CompiledIntegral, Constant | None, NDArray | None]] = []

    def compiled(self, integrand: Expr, measure: ufl.Measure) -> list[CompiledIntegral]:
        return VectorAssembler((integrand * measure).integrals(), self._space).integrals

    def add(
        self,
        integral: CompiledIntegral,
        switches: Constant | None = None,
        on: NDArray | None = None,
    ) -> None:
        self._runs.append((integral, switches, on))

    def squares(self) -> tuple[NDArray[np.float64], float]:
        """The squared relative error in each owned cell now, and the size of the largest group."""
        mesh, out = self._mesh, np.zeros(self._space.halo.size)
        refresh_ghosts([*{c: 0 for run in self._runs for c in run[0].kernel.coefficients}])
        for integral, switches, setting in self._runs:
            if switches is not None and setting is not None:
                switches.assign(setting)
            integral.add_into(out, self._space.dofmap)
        errors, sizes = np.hsplit(out[self._space.dofmap[: mesh.owned_cells]], 2)
        sums = np.array([errors.sum(axis=0), sizes.sum(axis=0)])
        mesh.comm.Allreduce(MPI.IN_PLACE, sums)
        if not np.isfinite(sums).all():
            raise SolverError(
                "the error estimate is not finite: check that the data, and the derivatives of "
                "the flux, are finite inside the cells and on the facets"
            )
        # With too few unknowns a solution is smaller than its error, or even zero.
        norms = sums.max(axis=0)
        shares = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        return (errors * shares).sum(axis=1), math.sqrt(norms.max())


def misfits(whole: Function, given: Expr) -> CellErrors | None:
    """What the fields in cells, if there are any, miss of a value in L2. Collective."""
    mesh, entries = whole.space.mesh, components_of(given)
    parts = whole.split() if whole.ufl_element().is_mixed else [whole]
    if not (functions := [part for part in parts if part.space.scalars[0].nodes.is_in_cells]):
        return None
    values = [
        with_shape([entries[k % len(entries)] for k in f.space.component_indices], f.ufl_shape)
        for f in functions
    ]
    errors, integrand = CellErrors(mesh, len(values)), 0
    for k, (function, value) in enumerate(zip(functions, values, strict=True)):
        support = function.space.scalars[0].nodes.support
        both = (function - value) ** 2 * errors.tests[k] + function**2 * errors.tests[
            len(values) + k
        ]
        integrand += both * region_indicator(mesh, *support.on) if support and support.on else both
    degree = 2 * max(function.space.scalars[0].nodes.degree for function in functions) + 3
    for integral in errors.compiled(integrand, mesh.dx(degree=degree)):
        errors.add(integral)
    return errors
