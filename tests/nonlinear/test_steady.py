"""Steady solves: exactness, null spaces, units, and the choice of solver."""

import logging

import numpy as np
import pytest
import ufl
from ufl import (
    FacetNormal,
    Identity,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    as_vector,
    div,
    dot,
    ds,
    dx,
    grad,
    inner,
    split,
    sym,
)

import parfem
from parfem import Constant, DirichletBC, Function, FunctionSpace, assemble, solve
from parfem.linear import selection
from parfem.nonlinear.steady import SteadyProblem
from shuffled import CELL_TYPES, shuffled, unit_mesh

pytestmark = pytest.mark.parallel


def distance(u, exact):
    return assemble(inner(u - exact, u - exact) * dx) ** 0.5


def scalar_problem(cells, degree=1):
    space = FunctionSpace(parfem.grid_mesh(cells), "P", degree)
    return Function(space), TestFunction(space), SpatialCoordinate(space.mesh)


def stress(u, modulus):
    return modulus * (2 * sym(grad(u)) + 1.5 * div(u) * Identity(len(u)))


@pytest.fixture(params=["all packages", "no packages"])
def packages(request, monkeypatch):
    if request.param == "no packages":
        monkeypatch.setattr(selection, "has_package", lambda name: False)


@pytest.fixture
def iterative(monkeypatch):
    """Make small problems take the solvers of large ones."""
    for name in ("_SMALL", "_CHEAP_FACTORS", "_REUSED_FACTORS", "_AFFORDABLE_FACTORS"):
        monkeypatch.setattr(selection, name, 0)


def test_boundary_data_agree_on_ghosts_under_a_random_partition(comm):
    mesh = shuffled(unit_mesh("triangle", 6, comm))
    space, (x, y) = FunctionSpace(mesh), SpatialCoordinate(mesh)
    u, v = Function(space), TestFunction(space)
    solve(dot(grad(u), grad(v)) * dx == 0, u, DirichletBC(space, 1 + x + 2 * y))
    assert distance(u, 1 + x + 2 * y) < 1e-13
    assert assemble(1 * mesh.ds()) == pytest.approx(4)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_cubics_are_reproduced_whatever_the_corner_order(cell_type, comm):
    mesh = shuffled(unit_mesh(cell_type, 2, comm))
    space, exact = FunctionSpace(mesh, "P", 3), sum(x**3 for x in SpatialCoordinate(mesh))
    u, w, v = Function(space), TrialFunction(space), TestFunction(space)
    load = -div(grad(exact)) * v * dx
    solve(dot(grad(w), grad(v)) * dx == load, u, DirichletBC(space, exact))
    assert distance(u, exact) < 1e-12


def test_later_conditions_win_where_they_meet():
    u, v, _ = scalar_problem([4, 4])
    bcs = [DirichletBC(u.space, 1, "xmin"), DirichletBC(u.space, lambda x: 2 + 0 * x[0], "ymin")]
    for ordered, corner in [(bcs, 2), (bcs[::-1], 1)]:
        solve(dot(grad(u), grad(v)) * dx == 0, u, ordered)
        assert u.at([0, 0]) == pytest.approx(corner)


@pytest.mark.parametrize("cells", [3, 5])
def test_a_periodic_square_has_one_answer(cells):
    """P1 on the square is the five-point stencil, whose Fourier modes are known."""
    space = FunctionSpace(parfem.grid_mesh([cells, cells], periodic=["x", "y"]))
    assert space.dim() == cells**2
    x, y = SpatialCoordinate(space.mesh)
    mode = parfem.interpolate(ufl.cos(2 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y), space)
    u, v = Function(space), TestFunction(space)
    lumped = mode * v * dx(scheme="vertex", degree=1)
    solve(dot(grad(u), grad(v)) * dx - lumped == 0, u)
    eigenvalue = 8 * cells**2 * np.sin(np.pi / cells) ** 2
    assert distance(u, mode / eigenvalue) < 1e-14


@pytest.mark.usefixtures("packages")
@pytest.mark.parametrize("speed", [0, 1])
def test_a_pure_neumann_problem_gets_zero_mean(speed):
    u, v, x = scalar_problem([6, 6], 2)
    exact, speed = x[0] ** 2 - 1 / 3, Constant(u.space.mesh, speed)
    inside = dot(grad(u), grad(v)) + (speed * (u - exact).dx(0) + 2) * v
    u.assign(7)
    solve(inside * dx - dot(grad(exact), FacetNormal(u.space.mesh)) * v * ds == 0, u)
    assert distance(u, exact) < 1e-11


def test_floating_data_that_do_not_balance_are_refused():
    u, v, _ = scalar_problem([6, 6])
    with pytest.raises(parfem.InputError, match="must balance"):
        solve((dot(grad(u), grad(v)) - v) * dx == 0, u)


def test_a_weak_anchor_is_no_null_space():
    u, v, _ = scalar_problem([6, 6])
    solve((dot(grad(u), grad(v)) + 1e-7 * (u - 3) * v) * dx == 0, u)
    assert distance(u, 3) < 1e-5


@pytest.mark.parametrize("held", [None, "xmin"])
def test_a_free_body_gets_no_rigid_motion(held):
    mesh = parfem.grid_mesh([4, 4])
    space = parfem.VectorFunctionSpace(mesh)
    u, v = Function(space), TestFunction(space)
    exact = 1e-6 * (SpatialCoordinate(mesh) - as_vector([0.5, 0.5]))
    traction = dot(stress(exact, 2e11), FacetNormal(mesh))
    roller = DirichletBC(space.sub(0), exact[0], held) if held else None
    solve(inner(stress(u, 2e11), grad(v)) * dx - dot(traction, v) * ds == 0, u, roller)
    assert distance(u, exact) < 1e-18


def channel_flow(cells, viscosity):
    mesh = parfem.grid_mesh([cells, cells])
    space = parfem.MixedSpace(parfem.VectorFunctionSpace(mesh, "P", 2), FunctionSpace(mesh))
    w, (x, y), nu = Function(space), SpatialCoordinate(mesh), Constant(mesh, viscosity)
    (u, p), (v, q) = split(w), TestFunctions(space)
    form = (inner(nu * grad(u) - p * Identity(2), grad(v)) + div(u) * q + dot(grad(u) * u, v)) * dx
    velocity = as_vector([y * (1 - y), 0])
    problem = SteadyProblem(form, w, DirichletBC(space.sub(0), velocity))
    problem.solve()
    assert distance(u, velocity) < 1e-8
    assert distance(p, nu * (1 - 2 * x)) < 1e-7 * viscosity
    return problem.newton


@pytest.mark.usefixtures("packages")
@pytest.mark.parametrize("viscosity", [0.1, 1e18])
def test_a_floating_pressure_in_any_units(viscosity):
    channel_flow(6, viscosity)


@pytest.mark.usefixtures("packages", "iterative")
def test_a_saddle_point_by_field_split():
    newton = channel_flow(12, 1.0)
    assert newton.tangent.linear.choice.name == "a field split with multigrid"


@pytest.mark.usefixtures("iterative")
def test_fields_of_very_different_sizes_are_each_accurate():
    mesh = parfem.grid_mesh([16, 16])
    w = Function(parfem.MixedSpace(FunctionSpace(mesh), FunctionSpace(mesh)))
    (big, small), (v, q), x = split(w), TestFunctions(w.space), SpatialCoordinate(mesh)[0]
    form = 1e9 * dot(grad(big), grad(v)) + dot(grad(small), grad(q)) + (small - 1e-20 * big) * q
    solve(form * dx == 0, w, DirichletBC(w.space, [1e8 * x, 1e-12 * x]))
    assert distance(big, 1e8 * x) < 1
    assert distance(small, 1e-12 * x) < 1e-20


@pytest.mark.usefixtures("packages", "iterative")
@pytest.mark.parametrize("equation", ["poisson", "elasticity"])
def test_algebraic_multigrid_stays_bounded_under_refinement(equation, monkeypatch):
    monkeypatch.setattr(selection, "can_coarsen_mesh", lambda matrix: False)
    counts = []
    for cells in (16, 64):
        mesh = parfem.grid_mesh([cells, cells])
        space = FunctionSpace(mesh, shape=() if equation == "poisson" else (2,))
        u, v = Function(space), TestFunction(space)
        flux, load = (grad(u), v) if equation == "poisson" else (stress(u, 2e11), 1e5 * v[1])
        clamp = DirichletBC(space, ufl.zero(*space.shape), "xmin")
        problem = SteadyProblem((inner(flux, grad(v)) - load) * dx, u, clamp)
        problem.solve()
        assert problem.newton.tangent.linear.choice.name == "multigrid"
        counts.append(problem.newton.tangent.linear_iterations)
    assert counts[1] <= min(40, counts[0] + 20)


@pytest.mark.usefixtures("iterative")
def test_a_solver_that_fails_is_replaced_with_a_notice(comm, caplog):
    u, v, x = scalar_problem([24, 24])
    options = {"ksp_max_it": 2}
    with caplog.at_level(logging.WARNING, "parfem"):
        solve(dot(grad(u), grad(v)) * dx == 0, u, DirichletBC(u.space, x[0]), options=options)
    assert distance(u, x[0]) < 1e-10
    assert comm.rank or "the linear solver (multigrid) failed; going on with" in caplog.text


def test_a_named_solver_that_fails_is_an_error():
    u, v, x = scalar_problem([12, 12])
    options = {"pc_type": "jacobi", "ksp_max_it": 1}
    with pytest.raises(parfem.SolverError, match="could not solve its linear system"):
        solve(dot(grad(u), grad(v)) * dx == 0, u, DirichletBC(u.space, x[0]), options=options)


@pytest.mark.parametrize("name", ["lu", "jacobi", "gamg"])
def test_a_named_preconditioner_is_used(name):
    u, v, x = scalar_problem([12, 12])
    form, bc = dot(grad(u), grad(v)) * dx, DirichletBC(u.space, x[0])
    problem = SteadyProblem(form, u, bc, options={"pc_type": name})
    problem.solve()
    assert problem.newton.tangent.linear.ksp.getPC().getType() == name
    assert distance(u, x[0]) < 1e-8


def test_an_unknown_preconditioner_is_bad_input():
    u, v, _ = scalar_problem([4, 4])
    with pytest.raises(parfem.InputError, match="nonsense"):
        solve((u - 1) * v * dx == 0, u, options={"pc_type": "nonsense"})


def test_newton_gets_past_a_singular_first_guess():
    u, v, _ = scalar_problem([6, 6])
    solve((dot(grad(u), grad(v)) + (u**3 - 8) * v) * dx == 0, u)
    assert distance(u, 2) < 1e-7


def test_newton_searches_lines_where_full_steps_overshoot():
    u, v, _ = scalar_problem([6, 6])
    u.assign(10)
    solve((dot(grad(u), grad(v)) + ufl.atan(u - 1) * v) * dx == 0, u)
    assert distance(u, 1) < 1e-7


def test_a_problem_without_a_solution_is_an_error_and_keeps_the_guess():
    u, v, _ = scalar_problem([8])
    with pytest.raises(parfem.SolverError, match="steady solve failed"):
        solve((dot(grad(u), grad(v)) - 10 * ufl.exp(u) * v) * dx == 0, u, DirichletBC(u.space, 0))
    assert not u.array.any()


def test_a_hand_written_loop_follows_its_data_and_keeps_its_matrix():
    u, v, _ = scalar_problem([4, 4])
    w, step = TrialFunction(u.space), Constant(u.space.mesh, 0.1)
    u.assign(1)
    for count in range(6):
        step.assign(0.1 if count < 3 else 0.5)
        solve((1 + step) * w * v * dx == u * v * dx, u)
    assert distance(u, (1.1 * 1.5) ** -3) < 1e-13
    (problem,) = (prepared.problem for prepared in u.space.mesh.cache["problems"])
    assert problem.newton.tangent.jacobians == 2


def test_parts_of_the_unknown_count_as_the_unknown():
    mesh = parfem.grid_mesh([4, 4])
    w = Function(parfem.MixedSpace(FunctionSpace(mesh), FunctionSpace(mesh, "DG", 0)))
    (a, b), (v, q) = w.split(), TestFunctions(w.space)
    solve(((a + b - 3) * v + (a - b - 1) * q) * dx == 0, w)
    assert (a.at([0.3, 0.3]), b.at([0.3, 0.3])) == pytest.approx((2, 1))


def test_projection_keeps_the_integral_and_what_the_space_holds():
    u, _, x = scalar_problem([5, 5])
    assert assemble(parfem.project(x[0] ** 4, u.space) * dx) == pytest.approx(0.2, rel=1e-12)
    assert distance(parfem.project(x[0] - x[1], u.space), x[0] - x[1]) < 1e-13
