"""Assemble forms into numbers, vectors and matrices. All of it is collective.

Each rank computes its own rows whole, so no entry travels.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_arguments

from parfem.fem.entities import integration_entities
from parfem.fem.forms.arguments import substituted, unit
from parfem.fem.forms.lowering import NodalCoefficient, components_of, kernel_inputs, refresh_ghosts
from parfem.fem.forms.plain import written_out
from parfem.fem.forms.quadrature import settled_integrals
from parfem.fem.space import FunctionSpace
from parfem.fem.sparsity import Coupling, Matrix, Pattern, union
from parfem.kernels.kernel import Entities, Kernel, integral_kernel
from parfem.kernels.sweeping.kernels import can_sweep, sweeping_kernel
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import is_simplex
from parfem.parallel.errors import InputError

_PARTS = 4
_WORTH_SWEEPS = 30  # unknowns in a simplex, from which tables are best written out


@dataclass(frozen=True)
class CompiledIntegral:
    mesh: Mesh
    kernel: Kernel
    entities: Entities
    is_over_cells: bool = False

    def add_into(self, out: NDArray, places: NDArray[np.int32] | None) -> None:
        self._run(places, out)

    @cached_property
    def _run(self) -> Callable[[NDArray[np.int32] | None, NDArray], None]:
        geometry = self.mesh.piece.nodes, self.mesh.piece.cell_nodes
        return self.kernel.bound(self.entities, geometry, kernel_inputs(self.kernel.coefficients))


def compile_integrals(
    integrals: Iterable[ufl.Integral], rank: int, diagonal: bool = False
) -> list[CompiledIntegral]:
    """The kernels of those integrals that do not vanish; each must have `rank` arguments.

    With `diagonal`, a bilinear form gives the vector of its diagonal.
    """
    kernels: list[tuple[ufl.Integral, Kernel]] = []
    swept: dict[Any, list[ufl.Integral]] = {}
    for integral in settled_integrals(integrals):
        if len(extract_arguments(integral.integrand())) != rank:
            raise InputError(
                "the terms of a form must all have the same test and trial functions; "
                "write a == L, or use ufl.lhs and ufl.rhs"
            )
        mesh = integral.ufl_domain()
        gains = diagonal or (rank < 2 and (not is_simplex(mesh.cell_type) or _is_large(integral)))
        if gains and can_sweep(integral):
            swept.setdefault((mesh, integral.subdomain_id()), []).append(integral)
        else:
            kernels.append((integral, integral_kernel(integral, diagonal)))
    kernels += [(group[0], sweeping_kernel(group)) for group in swept.values()]
    return [
        CompiledIntegral(
            i.ufl_domain(), kernel, integration_entities(i, rank), i.integral_type() == "cell"
        )
        for i, kernel in kernels
        if len(kernel.entries)
    ]


def _is_large(integral: ufl.Integral) -> bool:
    return any(
        a.ufl_element().dim >= _WORTH_SWEEPS for a in extract_arguments(integral.integrand())
    )


def _coefficients(integrals: Sequence[CompiledIntegral]) -> list[NodalCoefficient]:
    return [coefficient for integral in integrals for coefficient in integral.kernel.coefficients]


class Functional:
    """A form without arguments, prepared once. A call gives every rank the whole integral."""

    def __init__(self, form: ufl.Form) -> None:
        self._integrals = compile_integrals(written_out(form).integrals(), 0)

    def __call__(self) -> float:
        if not self._integrals:
            return 0.0
        refresh_ghosts(_coefficients(self._integrals))
        total_and_rounding = np.zeros(2)
        for integral in self._integrals:
            integral.add_into(total_and_rounding, None)
        total, rounding = total_and_rounding.tolist()
        return self._integrals[0].mesh.comm.allreduce(
            total + (rounding if math.isfinite(total) else 0)
        )


class VectorAssembler:
    """A linear form, prepared once."""

    def __init__(self, integrals: Iterable[ufl.Integral], space: FunctionSpace) -> None:
        self.space = space
        self._sums: list[list[CompiledIntegral]] = []
        if space.global_components:
            # Every cell adds to such a row, so no rank can make it whole.
            integrals, test = settled_integrals(integrals), ufl.TestFunction(space)
            totals = (
                substituted(integrals, {test: unit(space, k)}) for k in space.global_components
            )
            self._sums = [compile_integrals(own, 0) for own in totals]
            pairs = zip(components_of(test), space.scalars, strict=True)
            integrals = substituted(
                integrals, {test: [0 if c.nodes.is_global else v for v, c in pairs]}
            )
        self._rows = compile_integrals(integrals, 1)
        self.integrals = [*self._rows, *(integral for own in self._sums for integral in own)]
        self.coefficients = _coefficients(self.integrals)

    def add_into(self, out: NDArray[np.float64]) -> None:
        """Add to an array over the local unknowns; only its owned part is then complete."""
        for integral in self._rows:
            integral.add_into(out, self.space.dofmap)
        if any(self._sums):
            totals, owned = np.zeros((len(self._sums), 2)), self.space.halo.owned
            for total, integrals in zip(totals, self._sums, strict=True):
                for integral in integrals:
                    integral.add_into(total, None)
            self.space.mesh.comm.Allreduce(MPI.IN_PLACE, totals)
            if owned > self.space.core.halo.owned or self.space.core is self.space:
                out[owned - len(totals) : owned] += totals.sum(axis=1)[:owned]

    def __call__(self) -> NDArray[np.float64]:
        """The owned entries."""
        out = np.zeros(self.space.halo.size)
        self.add_into(out)
        return out[: self.space.halo.owned]


class MatrixAssembler:
    """A bilinear form, prepared once. It stores no block that the form leaves empty.

    `redirect` may move each entry (local row, local column) of the element matrices elsewhere,
    or drop it by giving it a row past the last.
    Assemblers that are given the same `shared` dictionary find equal couplings only once.
    """

    def __init__(
        self,
        integrals: Iterable[ufl.Integral],
        rows: FunctionSpace,
        columns: FunctionSpace,
        redirect: Callable[[NDArray], NDArray] = lambda entries: entries,
        shared: dict | None = None,
    ) -> None:
        self.integrals = compile_integrals(integrals, 2)
        self.coefficients = _coefficients(self.integrals)
        self._shared = {} if shared is None else shared
        self._couplings: list[Coupling] = []
        patterns = []
        for integral in self.integrals:
            entries = redirect(integral.kernel.entries)
            everywhere = integral.entities.cells is None
            key = entries.tobytes() if everywhere else object()
            if key not in self._shared:
                coupling = Coupling(rows, columns, integral.entities, entries)
                self._shared[key] = coupling, coupling.pattern()
            self._couplings.append(self._shared[key][0])
            patterns.append(self._shared[key][1])
        self.pattern = union(rows, columns, patterns)

    def aim_at(self, pattern: Pattern) -> "AimedAssembler":
        """Find the places of all entries in a pattern that contains this form's."""
        for coupling in self._couplings:
            if (coupling, pattern) not in self._shared:
                self._shared[coupling, pattern] = coupling.places(pattern)
        places = [self._shared[coupling, pattern] for coupling in self._couplings]
        return AimedAssembler(self.integrals, places)

    def __call__(self) -> Matrix:
        matrix = Matrix(self.pattern)
        self.aim_at(self.pattern).add_into(matrix)
        return matrix

    def in_parts(self) -> Matrix:
        """As a call, but slower, for less memory: the places of all entries outweigh a matrix."""
        matrix, rows, columns = Matrix(self.pattern), self.pattern.rows, self.pattern.columns
        for integral in self.integrals:
            for part in integral.entities.split(_PARTS):
                places = Coupling(rows, columns, part, integral.kernel.entries).places(self.pattern)
                replace(integral, entities=part).add_into(matrix.values, places)
        return matrix


@dataclass(frozen=True)
class AimedAssembler:
    """Kernels that add straight into the values of matrices of one pattern."""

    integrals: list[CompiledIntegral]
    places: list[NDArray[np.int32]]

    def add_into(self, matrix: Matrix) -> None:
        for integral, places in zip(self.integrals, self.places, strict=True):
            integral.add_into(matrix.values, places)


def assemble(form: ufl.Form) -> Any:
    """The whole integral as a float on every rank, or a PETSc `Vec` or `Mat`. Collective."""
    if not isinstance(form, ufl.Form):
        raise InputError(f"assemble needs a UFL form, such as u * dx, not {type(form).__name__}")
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if not spaces:
        return Functional(form)()
    if len(spaces) > 2 or not all(isinstance(space, FunctionSpace) for space in spaces):
        raise InputError("a form takes a test and at most one trial function, on parfem spaces")
    if len(spaces) == 2 and any(space.global_components for space in spaces):
        raise InputError("a global unknown has a dense row, which no matrix holds; use solve")
    PETSc.garbage_cleanup(spaces[0].mesh.comm)
    form = written_out(form)
    if len(spaces) == 1:
        vector = VectorAssembler(form.integrals(), spaces[0])
        refresh_ghosts(vector.coefficients)
        return spaces[0].wrap(vector())
    assembler = MatrixAssembler(form.integrals(), *spaces)
    refresh_ghosts(assembler.coefficients)
    # A copy that PETSc owns, so that the user may change its pattern too.
    return assembler().as_petsc().copy()
