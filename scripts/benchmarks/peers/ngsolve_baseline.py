"""The four speed workloads, written for NGSolve 6.2 as a careful user would write them.

    python ngsolve_baseline.py WORKLOAD [THREADS]

Constant matrices are assembled once, Jacobians and factorisations are reused, and every solve
starts from earlier steps. It prints one line of JSON: seconds by phase, and the monitors that the
case file of the same name defines.
"""

# The clock starts before the imports.
# ruff: noqa: E402
import itertools
import json
import sys
import time
from pathlib import Path
from typing import Any

START = time.perf_counter()

import meshio
import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import InnerProduct, dx, grad, x, y, z

MESHES = Path(__file__).parent.parent / "workloads"
marks = {}


def mark(name: str) -> None:
    marks[name] = time.perf_counter()


def build_mesh(points: np.ndarray, cells: np.ndarray) -> ng.Mesh:
    dim = points.shape[1]
    built = netgen.meshing.Mesh(dim=dim)
    built.AddPoints(np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - dim)))))
    built.AddElements(dim=dim, index=built.AddRegion("all", dim), data=cells.astype("i"), base=0)
    return ng.Mesh(built)


def box(size: tuple, counts: tuple) -> ng.Mesh:
    """Six tetrahedra around the main diagonal of every brick."""
    axes = [np.linspace(0, s, n + 1) for s, n in zip(size, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    first = np.arange(points.size // 3).reshape(points.shape[:3])[:-1, :-1, :-1].ravel()
    strides = [len(axes[1]) * len(axes[2]), len(axes[2]), 1]
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(strides)]
    return build_mesh(points.reshape(-1, 3), (first[:, None, None] + paths).reshape(-1, 4))


def nodes(mesh: ng.Mesh, degree: int) -> np.ndarray:
    """Where the unknowns of a degree 1 or 2 space sit: vertices, then edge midpoints."""
    points = mesh.ngmesh.Coordinates()
    if degree == 1:
        return points
    ends = np.array([[v.nr for v in edge.vertices] for edge in mesh.edges])
    return np.vstack([points, points[ends].mean(axis=1)])


def march(
    u: Any, mass: Any, form: Any, load: Any, steps: int, lag: int, rtol: float, invert: Any
) -> None:
    """Backward Euler for form(u) = mass * old + load, with a lagged Jacobian."""
    old, right, residual = (u.vec.CreateVector() for _ in range(3))
    old.data = u.vec
    iterations = 0
    for _ in range(steps):
        right.data = mass * u.vec + load
        residual.data = u.vec - old
        old.data = u.vec
        u.vec.data += residual
        first = None
        while True:
            form(u.vec, residual)
            residual.data -= right
            norm = residual.Norm()
            first = first or norm
            if norm <= rtol * first:
                break
            if iterations % lag == 0:
                inverse = invert(u.vec)
            iterations += 1
            u.vec.data -= inverse * residual


def reaction() -> dict[str, float]:
    read = meshio.gmsh.read(MESHES / "disc-fine.msh")
    mesh = build_mesh(read.points[:, :2], read.cells_dict["triangle"])
    space = ng.H1(mesh, order=1) * ng.H1(mesh, order=1)
    (a, b), (p, q) = space.TnT()
    beta = 5 * ng.CF((-y, x))
    rule = dx(intrules={ng.TRIG: ng.IntegrationRule(ng.TRIG, 4)})
    storage = (a * p + b * q) / 0.01
    linear = storage + sum(
        beta * grad(w) * v + 0.1 * grad(w) * grad(v) for w, v in ((a, p), (b, q))
    )
    rate = (10 * a * b * b * (p + 2 * q)).Compile()
    mass = ng.BilinearForm(storage * dx).Assemble().mat.DeleteZeroElements(0)
    fixed = ng.BilinearForm(linear * rule).Assemble().mat.DeleteZeroElements(0)
    reacting = ng.BilinearForm(rate * rule, nonassemble=True)
    whole = ng.BilinearForm((linear + rate) * rule)
    bump = [ng.exp(-50 * ((x + s) ** 2 + y**2)) for s in (0.75, -0.75)]
    load = ng.LinearForm((bump[0] * p + bump[1] * q) * rule).Assemble().vec
    u = ng.GridFunction(space)

    def form(state: Any, out: Any) -> None:
        reacting.Apply(state, out)
        out.data += fixed * state

    def invert(state: Any) -> Any:
        whole.AssembleLinearization(state)
        return whole.mat.Inverse(inverse="umfpack")

    mark("setup")
    march(u, mass, form, load, 500, 80, 1e-4, invert)
    mark("stepping")
    totals = [ng.Integrate(c, mesh) for c in u.components]
    return {"total_A": totals[0], "total_B": totals[1]}


def laser() -> dict[str, float]:
    mesh = box((1, 1, 1), (64, 64, 64))
    space = ng.H1(mesh, order=1)
    free = ng.BitArray(list(map(bool, nodes(mesh, 1)[:, 2] > 0)))
    w, v = space.TnT()
    t, step = ng.Parameter(0), 0.02
    source = 100 * ng.exp(-100 * ((x - 0.2 - 0.6 * t) ** 2 + (y - 0.5) ** 2 + (z - 1) ** 2))
    mass = ng.BilinearForm(w * v / step * dx).Assemble().mat
    matrix = ng.BilinearForm((w * v / step + 0.01 * grad(w) * grad(v)) * dx).Assemble().mat
    load = ng.LinearForm(source.Compile() * v * dx)
    solver = ng.CGSolver(matrix, matrix.CreateSmoother(free), tol=1e-7, maxiter=1000)
    u = ng.GridFunction(space)
    residual = u.vec.CreateVector()
    mark("setup")
    for n in range(50):
        t.Set((n + 1) * step)
        residual.data = load.Assemble().vec + mass * u.vec - matrix * u.vec
        u.vec.data += solver * residual
    mark("stepping")
    return {"heat": ng.Integrate(u, mesh, order=1), "square": ng.Integrate(u * u, mesh, order=2)}


def nonlinear_heat() -> dict[str, float]:
    mesh = box((1, 1, 1), (24, 24, 24))
    space = ng.H1(mesh, order=2)
    points = nodes(mesh, 2)
    free = ng.BitArray(list(map(bool, (abs(points - 0.5) < 0.5 - 1e-9).all(axis=1))))
    w, v = space.TnT()
    rule = dx(intrules={ng.TET: ng.IntegrationRule(ng.TET, 6)})
    mass = ng.BilinearForm(w * v / 0.05 * dx).Assemble().mat
    whole = ng.BilinearForm(
        (w * v / 0.05 + 0.01 * (1 + w * w) * grad(w) * grad(v)).Compile() * rule
    )
    u = ng.GridFunction(space)
    values = 2 * np.prod(np.sin(np.pi * points), axis=1)
    ends = np.array([[v.nr for v in edge.vertices] for edge in mesh.edges])
    values[mesh.nv :] = -8 * (values[mesh.nv :] - values[ends].mean(axis=1))  # hierarchical basis
    u.vec.FV().NumPy()[:] = values
    keep = ng.Projector(free, True)
    zero = u.vec.CreateVector()
    zero[:] = 0

    def form(state: Any, out: Any) -> None:
        whole.Apply(state, out)
        keep.Project(out)

    def invert(state: Any) -> Any:
        whole.AssembleLinearization(state)
        return ng.GMRESSolver(whole.mat, whole.mat.CreateSmoother(free), tol=1e-2)

    mark("setup")
    march(u, keep @ mass, form, zero, 20, 10, 1e-5, invert)
    mark("stepping")
    return {"heat": ng.Integrate(u, mesh, order=2), "square": ng.Integrate(u * u, mesh, order=4)}


def beam() -> dict[str, float]:
    mesh = box((10, 1, 1), (60, 6, 6))
    space = ng.VectorH1(mesh, order=2)
    free = ng.BitArray(list(map(bool, np.tile(nodes(mesh, 2)[:, 0] > 0, 3))))
    w, v = space.TnT()
    step, shift = 0.25, 4 / 0.25**2
    stress = 800 * ng.Sym(grad(w)) + 600 * ng.div(w) * ng.Id(3)
    mass = ng.BilinearForm(shift * w * v * dx).Assemble().mat.DeleteZeroElements(0)
    whole = ng.BilinearForm((shift * w * v + InnerProduct(stress, grad(v))) * dx, symmetric=True)
    inverse = whole.Assemble().mat.Inverse(free, inverse="sparsecholesky")
    load = ng.LinearForm(-0.01 * v[2] * dx).Assemble().vec
    u = ng.GridFunction(space)
    guess, right = u.vec.CreateVector(), u.vec.CreateVector()
    now, ahead = u.vec.FV().NumPy(), guess.FV().NumPy()
    velocity, acceleration = np.zeros_like(now), np.zeros_like(now)
    mark("setup")
    for n in range(200):
        ahead[:] = now + step * velocity + step**2 / 4 * acceleration
        right.data = mass * guess + float(1 - np.exp(-(n + 1) * step)) * load
        u.vec.data = inverse * right
        new = shift * (now - ahead)
        velocity += step / 2 * (acceleration + new)
        acceleration = new
    mark("stepping")
    return {"sag": ng.Integrate(u[2], mesh, order=2)}


if __name__ == "__main__":
    workload = {
        "reaction": reaction,
        "laser": laser,
        "nonlinear-heat": nonlinear_heat,
        "beam": beam,
    }
    ng.SetNumThreads(int(sys.argv[2]) if len(sys.argv) > 2 else 2)
    mark("imports")
    with ng.TaskManager():
        monitors = workload[sys.argv[1]]()
    seconds = {
        "imports": marks["imports"] - START,
        "setup": marks["setup"] - marks["imports"],
        "stepping": marks["stepping"] - marks["setup"],
    }
    print(json.dumps({"seconds": seconds, "monitors": monitors}))
