"""The workloads, written for DOLFINx 0.11 as a careful user would write them.

    mpiexec -n 2 python dolfinx_baseline.py WORKLOAD [-ksp_type ... any PETSc option]

Constant matrices are assembled once, Jacobians are reused, kernels are compiled for this CPU, and
every solve starts from earlier steps. The options are the fastest of those tried. Rank 0 prints
one line of JSON: seconds by phase, and the monitors that the case file of the same name defines.
$WORKLOAD_ARGUMENTS may hold the workload's keyword arguments as JSON.
"""

# The clock starts before the imports.
# ruff: noqa: E402
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

START = time.perf_counter()

import dolfinx_solver  # noqa: F401  (loads MPI ahead of the bindings)
import petsc4py

petsc4py.init(sys.argv)

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import dot, grad, inner

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]}
MESHES = Path(__file__).parent.parent / "workloads"
marks = {}


def mark(name: str) -> None:
    COMM.Barrier()
    marks[name] = time.perf_counter()


def form(expression: ufl.Form) -> fem.Form:
    return fem.form(expression, jit_options=JIT)


def integral(expression: ufl.Form) -> float:
    return COMM.allreduce(fem.assemble_scalar(form(expression)))


def defaults(**options: Any) -> None:
    """Set PETSc options that the command line has not set."""
    database = PETSc.Options()
    for key, value in options.items():
        if not database.hasName(key):
            database[key] = value


def krylov(matrix: PETSc.Mat) -> PETSc.KSP:
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
    return ksp


def solve_linear(ksp: PETSc.KSP, load: fem.Form, bcs: list, b: PETSc.Vec, u: fem.Function) -> None:
    with b.localForm() as local:
        local.set(0)
    fem_petsc.assemble_vector(b, load)  # every Dirichlet value here is zero: no lifting is needed
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem_petsc.set_bc(b, bcs)
    ksp.solve(b, u.x.petsc_vec)
    u.x.scatter_forward()


def newton(residual: ufl.Form, u: fem.Function, bcs: list) -> Any:
    problem = fem_petsc.NonlinearProblem(
        residual, u, bcs=bcs, petsc_options_prefix="p_", jit_options=JIT
    )
    problem.solver.setOptionsPrefix("")
    problem.solver.setErrorIfNotConverged(True)
    problem.solver.setFromOptions()
    return problem


def march(problem: Any, u: fem.Function, old: fem.Function, steps: int) -> None:
    """Backward Euler steps, each started from a linear extrapolation of the last two."""
    old.x.array[:] = u.x.array
    for _ in range(steps):
        change = u.x.array - old.x.array
        old.x.array[:] = u.x.array
        u.x.array[:] += change
        problem.solve()


def clamp(space: fem.FunctionSpace, where: Any, value: Any) -> fem.DirichletBC:
    domain = space.mesh
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)
    dofs = fem.locate_dofs_topological(space, domain.topology.dim - 1, facets)
    return fem.dirichletbc(value, dofs, space)


def reaction(step: float = 0.01, steps: int = 500) -> dict[str, float]:
    """A + 2B -> C on the unit disc: P1 x P1, 500 backward Euler steps."""
    defaults(
        snes_rtol=1e-4,
        snes_atol=1e-14,
        snes_stol=0,
        snes_linesearch_type="basic",
        snes_lag_jacobian=40,
        snes_lag_jacobian_persists=True,
        ksp_type="bcgs",
        pc_type="bjacobi",
        ksp_rtol=1e-2,
    )
    points, cells = np.zeros((0, 2)), np.zeros((0, 3), dtype=np.int64)
    if COMM.rank == 0:
        read = meshio.gmsh.read(MESHES / "disc-fine.msh")
        points, cells = read.points[:, :2], read.cells_dict["triangle"].astype(np.int64)
    geometry = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(COMM, cells, geometry, points)
    space = fem.functionspace(domain, ("P", 1, (2,)))
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    x, y = ufl.SpatialCoordinate(domain)
    dx = ufl.dx(degree=4)
    beta = 5 * ufl.as_vector([-y, x])
    source = ufl.as_vector([ufl.exp(-50 * ((x + s) ** 2 + y**2)) for s in (0.75, -0.75)])
    load = fem.Function(space)  # the constant source, projected once: the same load vector
    fem_petsc.LinearProblem(
        dot(ufl.TrialFunction(space), v) * dx,
        dot(source, v) * dx,
        u=load,
        jit_options=JIT,
        petsc_options_prefix="m_",
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-12},
    ).solve()
    rate = 10 * u[0] * u[1] ** 2
    residual = (
        dot((u - old) / step + dot(grad(u), beta) - load, v)
        + 0.1 * inner(grad(u), grad(v))
        + rate * (v[0] + 2 * v[1])
    ) * dx
    problem = newton(residual, u, [])
    mark("setup")
    march(problem, u, old, steps)
    mark("stepping")
    return {"total_A": integral(u[0] * dx), "total_B": integral(u[1] * dx)}


def laser() -> dict[str, float]:
    """A moving heat source in a cube: P1, 64^3 x 6 tetrahedra, 50 backward Euler steps."""
    defaults(ksp_type="cg", pc_type="jacobi", ksp_rtol=1e-8)
    domain = mesh.create_unit_cube(COMM, 64, 64, 64)
    space = fem.functionspace(domain, ("P", 1))
    u, w, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    x, y, z = ufl.SpatialCoordinate(domain)
    t, step, dx = fem.Constant(domain, 0.0), 0.02, ufl.dx(degree=2)
    source = 100 * ufl.exp(-100 * ((x - 0.2 - 0.6 * t) ** 2 + (y - 0.5) ** 2 + (z - 1) ** 2))
    bcs = [clamp(space, lambda p: np.isclose(p[2], 0), 0.0)]
    a = form(w * v / step * dx + 0.01 * dot(grad(w), grad(v)) * dx)
    load = form((u / step + source) * v * dx)
    matrix = fem_petsc.assemble_matrix(a, bcs)
    matrix.assemble()
    ksp, b = krylov(matrix), fem_petsc.create_vector(space)
    mark("setup")
    for n in range(50):
        t.value = (n + 1) * step
        solve_linear(ksp, load, bcs, b, u)
    mark("stepping")
    return {"heat": integral(u * dx), "square": integral(u * u * dx)}


def nonlinear_heat() -> dict[str, float]:
    """Conductivity 0.01 (1 + u^2) in a cube: P2, 24^3 x 6 tetrahedra, 20 backward Euler steps."""
    defaults(
        snes_rtol=1e-5,
        snes_stol=0,
        snes_linesearch_type="basic",
        snes_lag_jacobian=10,
        snes_lag_jacobian_persists=True,
        ksp_type="bcgs",
        pc_type="jacobi",
        ksp_rtol=1e-2,
    )
    domain = mesh.create_unit_cube(COMM, 24, 24, 24)
    space = fem.functionspace(domain, ("P", 2))
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    u.interpolate(lambda p: 2 * np.prod(np.sin(np.pi * p), axis=0))
    dx = ufl.dx(degree=6)
    residual = ((u - old) / 0.05 * v + 0.01 * (1 + u**2) * dot(grad(u), grad(v))) * dx
    problem = newton(residual, u, [clamp(space, lambda p: np.full(p.shape[1], True), 0.0)])
    mark("setup")
    march(problem, u, old, 20)
    mark("stepping")
    return {"heat": integral(u * dx), "square": integral(u * u * dx)}


def beam() -> dict[str, float]:
    """A clamped beam under a rising load: P2, 60 x 6 x 6 x 6 tetrahedra, 200 Newmark steps."""
    defaults(ksp_type="preonly", pc_type="cholesky", pc_factor_mat_solver_type="mumps")
    domain = mesh.create_box(COMM, [[0, 0, 0], [10, 1, 1]], [60, 6, 6])
    space = fem.functionspace(domain, ("P", 2, (3,)))
    u, guess = fem.Function(space), fem.Function(space)
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    t, step, mu, lam, dx = fem.Constant(domain, 0.0), 0.25, 400.0, 600.0, ufl.dx
    stress = 2 * mu * ufl.sym(grad(w)) + lam * ufl.div(w) * ufl.Identity(3)
    shift = 4 / step**2
    bcs = [clamp(space, lambda p: np.isclose(p[0], 0), np.zeros(3))]
    a = form((shift * dot(w, v) + inner(stress, grad(v))) * dx)
    load = form((shift * dot(guess, v) - 0.01 * (1 - ufl.exp(-t)) * v[2]) * dx)
    matrix = fem_petsc.assemble_matrix(a, bcs)
    matrix.assemble()
    ksp, b = krylov(matrix), fem_petsc.create_vector(space)
    velocity, acceleration = np.zeros_like(u.x.array), np.zeros_like(u.x.array)
    mark("setup")
    for n in range(200):
        t.value = (n + 1) * step
        guess.x.array[:] = u.x.array + step * velocity + step**2 / 4 * acceleration
        solve_linear(ksp, load, bcs, b, u)
        new = shift * (u.x.array - guess.x.array)
        velocity += step / 2 * (acceleration + new)
        acceleration = new
    mark("stepping")
    return {"sag": integral(u[2] * dx)}


def read_bracket() -> tuple[mesh.Mesh, ufl.Measure]:
    """The mesh, and its boundary measure with the wall as 1 and the tip as 2."""
    import h5py

    points, cells = np.zeros((0, 3)), np.zeros((0, 4), dtype=np.int64)
    if COMM.rank == 0:
        with h5py.File(MESHES / "bracket.h5") as file:
            points, cells = file["data0"][:], file["data1"][:].astype(np.int64)
    geometry = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
    domain = mesh.create_mesh(COMM, cells, geometry, points)
    ends = mesh.locate_entities_boundary(domain, 2, lambda p: np.isclose(abs(p[0] - 0.06), 0.06))
    ends.sort()
    labels = 1 + (mesh.compute_midpoints(domain, 2, ends)[:, 0] > 0.06).astype(np.int32)
    return domain, ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, ends, labels))


def bracket() -> dict[str, float]:
    defaults(
        ksp_type="cg",
        ksp_rtol=1e-6,
        pc_type="gamg",
        pc_gamg_coarse_eq_limit=1000,
        mg_levels_ksp_type="chebyshev",
        mg_levels_pc_type="jacobi",
    )
    domain, ds = read_bracket()
    space = fem.functionspace(domain, ("P", 2, (3,)))
    u, w, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    stress = 2 * 80e9 * ufl.sym(grad(w)) + 120e9 * ufl.div(w) * ufl.Identity(3)
    bcs = [clamp(space, lambda p: np.isclose(p[0], 0), np.zeros(3))]
    matrix = fem_petsc.assemble_matrix(form(inner(stress, grad(v)) * ufl.dx), bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    owned = space.dofmap.index_map.size_local
    places = PETSc.Vec().createWithArray(space.tabulate_dof_coordinates()[:owned].ravel(), bsize=3)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(places))
    mark("setup")
    load = form(-1e7 * v[2] * ds(2))
    solve_linear(krylov(matrix), load, bcs, fem_petsc.create_vector(space), u)
    mark("stepping")
    return {"sag": integral(u[2] * ufl.dx)}


def cooling() -> dict[str, float]:
    defaults(
        snes_rtol=1e-6,
        snes_stol=0,
        snes_linesearch_type="basic",
        snes_lag_jacobian=8,
        snes_lag_jacobian_persists=True,
        ksp_type="gmres",
        ksp_rtol=3e-2,
        pc_type="gamg",
        pc_gamg_reuse_interpolation=True,
        mg_levels_ksp_max_it=1,
    )
    domain, ds = read_bracket()
    space = fem.functionspace(domain, ("P", 2))
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    u.x.array[:] = 800
    residual = (3.6e6 * (u - old) / 30 * v + (54 - 0.033 * u) * dot(grad(u), grad(v))) * ufl.dx
    problem = newton(residual - 5000 * (20 - u) * v * ds(1), u, [])
    mark("setup")
    march(problem, u, old, 20)
    mark("stepping")
    return {"heat": integral(u * ufl.dx)}


def ethier_steinman(x: Any, t: float, functions: Any) -> list:
    a, d, exp, sin, cos = np.pi / 4, np.pi / 2, functions.exp, functions.sin, functions.cos
    turns = [(x[k], x[(k + 1) % 3], x[(k + 2) % 3]) for k in range(3)]
    size = -a * np.exp(-0.01 * d**2 * t)
    return [
        size * (exp(a * r) * sin(a * s + d * w) + exp(a * w) * cos(a * r + d * s))
        for r, s, w in turns
    ]


def vortex(step: float = 0.02) -> dict[str, float]:
    """Incremental pressure correction with BDF2: another scheme than the case's, of like error."""
    domain = mesh.create_box(COMM, [[-1] * 3, [1] * 3], [24] * 3)
    nodes, corners = (fem.functionspace(domain, ("P", degree)) for degree in (2, 1))
    (w, v), (r, q) = ((ufl.TrialFunction(s), ufl.TestFunction(s)) for s in (nodes, corners))
    now, before, ahead = ([fem.Function(nodes) for _ in range(3)] for _ in range(3))
    pressure, rise, spare = fem.Function(corners), fem.Function(corners), fem.Function(nodes)
    x = nodes.tabulate_dof_coordinates().T
    for functions, t in ((now, 0.0), (before, -step)):
        for function, values in zip(functions, ethier_steinman(x, t, np), strict=True):
            function.x.array[:] = values
    pressure.interpolate(lambda x: -np.square(ethier_steinman(x, 0, np)).sum(axis=0) / 2)
    walls = np.flatnonzero(np.isclose(abs(x).max(axis=0), 1)).astype(np.int32)
    own_walls = walls[walls < nodes.dofmap.index_map.size_local]

    def assembled(integrand: Any, bcs: list | None = None) -> PETSc.Mat:
        matrix = fem_petsc.assemble_matrix(form(integrand * ufl.dx), bcs or [])
        matrix.assemble()
        return matrix

    def solver(matrix: PETSc.Mat, method: str, preconditioner: str, rtol: float) -> PETSc.KSP:
        ksp = krylov(matrix)
        ksp.setType(method)
        ksp.getPC().setType(preconditioner)
        ksp.setTolerances(rtol=rtol)
        ksp.setInitialGuessNonzero(method == "bcgs")
        return ksp

    lead, mass, stiffness = 1.5 / step, assembled(w * v), assembled(dot(grad(r), grad(q)))
    stiffness.setNullSpace(PETSc.NullSpace().create(constant=True))
    slopes = [(assembled(r.dx(k) * v), assembled(w.dx(k) * q)) for k in range(3)]
    carried = lead * w + dot(ufl.as_vector(ahead), grad(w))
    transport, momentum = form((carried * v + 0.01 * dot(grad(w), grad(v))) * ufl.dx), mass.copy()
    momentum.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    predict, project = (
        solver(momentum, "bcgs", "jacobi", 1e-7),
        solver(stiffness, "cg", "gamg", 1e-4),
    )
    correct = solver(assembled(w * v, [fem.dirichletbc(spare, walls)]), "cg", "jacobi", 1e-3)
    force, divergence = mass.createVecLeft(), stiffness.createVecLeft()
    mark("setup")
    for count in range(1, 11):
        for guess, new, old in zip(ahead, now, before, strict=True):
            guess.x.array[:] = 2 * new.x.array - old.x.array
        momentum.zeroEntries()
        fem_petsc.assemble_matrix(momentum, transport)
        momentum.assemble()
        momentum.zeroRowsLocal(own_walls)
        divergence.zeroEntries()
        given = ethier_steinman(x[:, own_walls], count * step, np)
        for k, (gradient, spread) in enumerate(slopes):
            spare.x.array[:] = (2 * now[k].x.array - before[k].x.array / 2) / step
            gradient.mult(pressure.x.petsc_vec, force)
            force.scale(-1)
            mass.multAdd(spare.x.petsc_vec, force, force)
            before[k].x.array[:], now[k].x.array[:] = now[k].x.array, ahead[k].x.array
            force.array[own_walls] = now[k].x.array[own_walls] = given[k]
            predict.solve(force, now[k].x.petsc_vec)
            spread.multAdd(now[k].x.petsc_vec, divergence, divergence)
        divergence.scale(-lead)
        project.solve(divergence, rise.x.petsc_vec)
        pressure.x.petsc_vec.axpy(1, rise.x.petsc_vec)
        for component, (gradient, _) in zip(now, slopes, strict=True):
            gradient.mult(rise.x.petsc_vec, force)
            force.array[own_walls] = 0
            correct.solve(force, spare.x.petsc_vec)
            component.x.petsc_vec.axpy(-1 / lead, spare.x.petsc_vec)
            component.x.scatter_forward()
    mark("stepping")
    u = ufl.as_vector(now)
    error = u - ufl.as_vector(ethier_steinman(ufl.SpatialCoordinate(domain), 10 * step, ufl))
    return {
        "energy": integral(dot(u, u) / 2 * ufl.dx),
        "error": integral(dot(error, error) * ufl.dx(degree=6)) ** 0.5,
    }


if __name__ == "__main__":
    workload = {
        "reaction": reaction,
        "laser": laser,
        "nonlinear-heat": nonlinear_heat,
        "beam": beam,
        "bracket": bracket,
        "cooling": cooling,
        "vortex": vortex,
    }
    mark("imports")
    monitors = workload[sys.argv[1]](**json.loads(os.environ.get("WORKLOAD_ARGUMENTS", "{}")))
    if COMM.rank == 0:
        seconds = {
            "imports": marks["imports"] - START,
            "setup": marks["setup"] - marks["imports"],
            "stepping": marks["stepping"] - marks["setup"],
        }
        print(json.dumps({"seconds": seconds, "monitors": monitors}))
