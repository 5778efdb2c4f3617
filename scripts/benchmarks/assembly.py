"""Usage: assembly.py parfem|dolfinx

Time the same forms in either library on one core, and print them as JSON. Each figure is the best
of several assemblies into a tensor that exists already, zeroing and all.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from ufl import dot, grad, inner


class Parfem:
    def __init__(self) -> None:
        import parfem

        self.library = parfem

    def function(self, cells: list[int], degree: int, shape: tuple) -> Any:
        space = self.library.FunctionSpace(self.library.grid_mesh(cells), "P", degree, shape)
        return self.library.Function(space)

    def fill(self, u: Any, value: Callable) -> None:
        u.interpolate(value)

    def prepared(self, form: ufl.Form) -> tuple[Callable[[], object], Callable[[], float]]:
        from parfem.fem.assemble import MatrixAssembler, VectorAssembler
        from parfem.fem.sparsity import Matrix

        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        if len(spaces) == 1:
            vector = VectorAssembler(form.integrals(), *spaces)
            return vector, lambda: float(np.linalg.norm(vector()))
        assembler = MatrixAssembler(form.integrals(), *spaces)
        matrix, aimed = Matrix(assembler.pattern), assembler.aim_at(assembler.pattern)

        def assemble() -> None:
            matrix.values[:] = 0
            aimed.add_into(matrix)
            matrix.changed()

        return assemble, lambda: matrix.as_petsc().norm()

    def set_up(self, cells: list[int]) -> None:
        from parfem.fem.assemble import MatrixAssembler

        space = self.library.FunctionSpace(self.library.grid_mesh(cells))
        assembler = MatrixAssembler(mass(space).integrals(), space, space)
        assembler.aim_at(assembler.pattern)


class Dolfinx:
    def __init__(self) -> None:
        import dolfinx_solver  # noqa: F401  (loads MPI ahead of the bindings)
        from dolfinx import fem, mesh
        from dolfinx.fem import petsc
        from mpi4py import MPI

        self.fem, self.mesh, self.petsc, self.comm = fem, mesh, petsc, MPI.COMM_WORLD

    def _space(self, cells: list[int], degree: int, shape: tuple) -> Any:
        create = self.mesh.create_unit_cube if len(cells) == 3 else self.mesh.create_unit_square
        return self.fem.functionspace(create(self.comm, *cells), ("P", degree, shape))

    def _form(self, form: ufl.Form) -> Any:
        flags = ["-O3", "-march=native", "-fno-math-errno"]
        return self.fem.form(form, jit_options={"cffi_extra_compile_args": flags})

    def function(self, cells: list[int], degree: int, shape: tuple) -> Any:
        return self.fem.Function(self._space(cells, degree, shape))

    def fill(self, u: Any, value: Callable) -> None:
        u.interpolate(value)

    def prepared(self, form: ufl.Form) -> tuple[Callable[[], object], Callable[[], float]]:
        compiled = self._form(form)
        if compiled.rank == 1:
            vector = self.fem.assemble_vector(compiled).array

            def assemble() -> None:
                vector[:] = 0
                self.fem.assemble_vector(vector, compiled)

            return assemble, lambda: float(np.linalg.norm(vector))
        matrix = self.petsc.create_matrix(compiled)

        def assemble() -> None:
            matrix.zeroEntries()
            self.petsc.assemble_matrix(matrix, compiled)
            matrix.assemble()

        return assemble, matrix.norm

    def set_up(self, cells: list[int]) -> None:
        self.petsc.create_matrix(self._form(mass(self._space(cells, 1, ()))))


def mass(space: Any) -> ufl.Form:
    return ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx


def forms(library: Parfem | Dolfinx) -> Iterator[tuple[str, ufl.Form]]:
    def arguments(u: Any) -> tuple[Any, ...]:
        space = u.ufl_function_space()
        return ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)

    w, v, x = arguments(library.function([48] * 3, 1, ()))
    yield "P1 tetrahedra, stiffness matrix", dot(grad(w), grad(v)) * ufl.dx
    away = x - ufl.as_vector([0.4, 0.5, 1])
    yield (
        "P1 tetrahedra, load with exp",
        100 * ufl.exp(-100 * dot(away, away)) * v * ufl.dx(degree=2),
    )

    u = library.function([20] * 3, 2, ())
    library.fill(u, lambda x: np.prod(np.sin(np.pi * x), axis=0))
    v = arguments(u)[1]
    residual = (20 * u * v + 0.01 * (1 + u**2) * dot(grad(u), grad(v))) * ufl.dx(degree=6)
    yield "P2 tetrahedra, nonlinear residual", residual
    yield "P2 tetrahedra, nonlinear Jacobian", ufl.derivative(residual, u)

    w, v, _ = arguments(library.function([12] * 3, 2, (3,)))
    stress = 800 * ufl.sym(grad(w)) + 600 * ufl.div(w) * ufl.Identity(3)
    yield "P2 tetrahedra, elasticity matrix", inner(stress, grad(v)) * ufl.dx

    u = library.function([256] * 2, 1, (2,))
    library.fill(u, lambda x: np.sin(x[:2]))
    _, v, x = arguments(u)
    carried = dot(100 * u + dot(grad(u), 5 * ufl.as_vector([-x[1], x[0]])), v)
    reacting = 10 * u[0] * u[1] ** 2 * (v[0] + 2 * v[1])
    residual = (carried + 0.1 * inner(grad(u), grad(v)) + reacting) * ufl.dx(degree=4)
    yield "P1 triangles, reaction residual", residual
    yield "P1 triangles, reaction Jacobian", ufl.derivative(residual, u)


def best_time(task: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return min(times)


def main(name: str) -> None:
    library = {"parfem": Parfem, "dolfinx": Dolfinx}[name]()
    report = {}
    for title, form in forms(library):
        assemble, norm = library.prepared(form)
        report[title] = {"seconds": best_time(assemble), "norm": norm()}
    library.set_up([2] * 3)
    set_up = best_time(lambda: library.set_up([64] * 3), 1)
    report["mesh, numbering and sparsity of the laser workload"] = {"seconds": set_up, "norm": 1}
    print(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1])
