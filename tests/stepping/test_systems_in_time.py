"""Coupled systems in time, the sorting of terms, and the space-time method."""

import math

import numpy as np
import pytest
import ufl
from ufl import (
    Identity,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    as_vector,
    cos,
    div,
    dot,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
    split,
)
from ufl.algorithms import expand_derivatives

import parfem
from parfem import DirichletBC, Dt, Function, FunctionSpace, MixedSpace, Time, assemble, evolve
from parfem.linear import selection
from parfem.nonlinear.jacobian import Jacobian
from parfem.nonlinear.system import System
from parfem.nonlinear.terms import LOAD, MOVING_LOAD, REST, sort_terms
from parfem.stepping.methods.space_time import SpaceTime
from parfem.stepping.schedule import Schedule


def distance(u, exact):
    return assemble(inner(u - exact, u - exact) * dx) ** 0.5


def test_terms_are_sorted_by_what_they_cost():
    space = FunctionSpace(parfem.grid_mesh([2, 2]))
    u, v, t, x = (
        Function(space),
        TestFunction(space),
        Time(space.mesh),
        SpatialCoordinate(space.mesh),
    )
    stored = (Dt(u) + 2 * (u - x[0]) - sin(t) * x[1]) * v + dot(grad(u), grad(v)) / (1 + t)
    integrand = expand_derivatives(stored + (exp(x[0] - t) + u**2) * v)
    kinds = {(k.role, k.factor is not None) for k in sort_terms(integrand, [u, Dt(u)])}
    assert kinds == {
        (1, False),
        (0, False),
        (0, True),
        (LOAD, False),
        (LOAD, True),
        (MOVING_LOAD, False),
        (REST, False),
    }


@pytest.mark.parallel
def test_the_sorted_system_is_the_form_and_its_jacobian_is_exact():
    mesh = parfem.grid_mesh([3, 3])
    w = Function(MixedSpace(parfem.VectorFunctionSpace(mesh), FunctionSpace(mesh)))
    (u, p), (v, q), t, x = split(w), TestFunctions(w.space), Time(mesh), SpatialCoordinate(mesh)
    force = as_vector([t * x[0] + p, u[0] * u[1] - cos(t) * u[1]])
    switched = ufl.conditional(x[0] < 0.5, t * p + 1, p**2) + ufl.conditional(t < 1, p, x[1])
    form = (dot(Dt(Dt(u)) + force, v) + ((2 + p) * Dt(p) + switched + div(Dt(u))) * q) * dx
    form += (p - t) ** 2 * q * ufl.ds + ufl.jump(grad(p))[0] * ufl.avg(q) * t * ufl.dS
    system = System(form, w)
    assert system.component_orders.tolist() == [2, 2, 1]
    random = np.random.default_rng(mesh.comm.rank)
    state, direction = random.random((3, system.size)), random.random(system.size)
    system.load(0.7, state)
    assert system.residual() == pytest.approx(assemble(form).array, abs=1e-13)

    weights = np.array([1.0, 2.0, 3.0])
    jacobian, product = Jacobian(system).copy_for(weights), w.space.wrap()
    jacobian.apply(direction, product.array)
    sides = []
    for step in (1, -1):  # central differences are exact for this quadratic form
        system.load(0.7, state + step * np.outer(weights, direction))
        sides.append(system.residual())
    assert product.array == pytest.approx((sides[0] - sides[1]) / 2, abs=1e-12)


def unsteady_channel():
    """Poiseuille flow with a pulsing drive, which Taylor-Hood elements hold exactly."""
    mesh = parfem.grid_mesh([3, 3])
    w = Function(MixedSpace(parfem.VectorFunctionSpace(mesh, "P", 2), FunctionSpace(mesh)))
    (u, p), (v, q), t, (x, y) = (
        split(w),
        TestFunctions(w.space),
        Time(mesh),
        SpatialCoordinate(mesh),
    )
    velocity, pressure = as_vector([y * (1 - y) * cos(t), 0]), (1 - 2 * x) * cos(t)
    inertia = dot(Dt(u - velocity) + grad(u) * u, v)
    form = (inertia + inner(grad(u) - p * Identity(2), grad(v)) + div(u) * q) * dx
    w.sub(0).interpolate(velocity)
    return (
        form,
        w,
        DirichletBC(w.space.sub(0), velocity),
        lambda: (distance(u, velocity), distance(p, pressure)),
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "method", ["auto", "crank-nicolson", "midpoint", "bdf2", "generalized-alpha"]
)
@pytest.mark.parametrize("steps", [20, None])
def test_incompressible_flow_has_its_pressure_from_the_start(method, steps):
    form, w, bc, errors = unsteady_channel()
    for _ in evolve(form, w, bc, end=0.5, steps=steps, every=0.25, method=method):
        assert np.less(errors(), [1e-4, 2e-3]).all()


def test_an_explicit_method_refuses_a_constraint():
    form, w, bc, _ = unsteady_channel()
    with pytest.raises(parfem.InputError, match="use an implicit method"):
        list(evolve(form, w, bc, end=0.5, steps=10, method="rk4"))


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "newmark", "sdirk3", "rk4"])
def test_thermoelasticity_mixes_first_and_second_order(method):
    mesh = parfem.grid_mesh([3])
    w = Function(MixedSpace(FunctionSpace(mesh, "P", 2), FunctionSpace(mesh)))
    (v, q), t, x = TestFunctions(w.space), Time(mesh), SpatialCoordinate(mesh)[0]
    exact = as_vector([x**2 * sin(2 * t), x * exp(-t)])

    def form(u, heat):
        motion = Dt(Dt(u)) * v + (u.dx(0) - heat) * v.dx(0)
        return (motion + (Dt(heat) + Dt(u).dx(0)) * q + 0.1 * heat.dx(0) * q.dx(0)) * dx

    w.interpolate(exact)
    Dt(w).interpolate(Dt(exact))
    bc = DirichletBC(w.space, exact)
    list(
        evolve(form(*split(w)) - form(*exact), w, bc, end=1, every=1, method=method, tolerance=1e-5)
    )
    assert distance(w, exact) < 1e-4


@pytest.mark.parallel
def test_cahn_hilliard_keeps_mass_and_loses_energy():
    mesh = parfem.grid_mesh([48])
    w = Function(MixedSpace(FunctionSpace(mesh), FunctionSpace(mesh)))
    (c, mu), (v, q), x = split(w), TestFunctions(w.space), SpatialCoordinate(mesh)[0]
    potential = (mu - c**3 + c) * q - 2e-3 * dot(grad(c), grad(q))
    w.sub(0).interpolate(0.1 + 0.1 * cos(3 * pi * x))
    energy = ((c**2 - 1) ** 2 / 4 + 1e-3 * dot(grad(c), grad(c))) * dx
    run = evolve((Dt(c) * v + dot(grad(mu), grad(v)) + potential) * dx, w, end=0.1, every=0.01)
    masses, energies = np.transpose([(assemble(c * dx), assemble(energy)) for _ in run])
    assert masses == pytest.approx(0.1, abs=1e-9)
    assert (np.diff(energies) < 0).all()
    assert energies[-1] < 0.7 * energies[0]


def space_time_error(cells, steps, degree, nonlinear=False):
    mesh = parfem.grid_mesh(cells)
    u = Function(FunctionSpace(mesh))
    v, t, x = TestFunction(u.space), Time(mesh), SpatialCoordinate(mesh)
    exact = (1 + sum(x)) * cos(3 * t)

    def form(u):
        conductivity = 1 + t + u**2 / 4 if nonlinear else 1
        return (Dt(u) * v + conductivity * dot(grad(u), grad(v))) * dx

    u.interpolate(exact)
    system = System(form(u) - form(exact), u, DirichletBC(u.space, exact, "xmin"))
    problem = SpaceTime(system, Schedule(0, 1, 1 / steps), degree, 1e-10, {})
    problem.solve()
    errors = [distance(u, exact) for moment in problem.moments() if moment.step]
    return math.sqrt(np.mean(np.square(errors))), problem


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cells", "degree", "nonlinear"),
    [([6], 1, False), ([6], 2, False), ([3, 3], 1, True), ([2, 2, 2], 2, True)],
)
def test_space_time_converges_at_second_order(cells, degree, nonlinear):
    coarse, fine = (space_time_error(cells, steps, degree, nonlinear)[0] for steps in (8, 16))
    assert math.log2(coarse / fine) > 1.8


def test_space_time_iterations_stay_bounded_without_a_direct_solver(monkeypatch):
    for name in ("_SMALL", "_REUSED_FACTORS", "_MASS_DOMINATES"):
        monkeypatch.setattr(selection, name, 0)
    # Totals to one tolerance: a last short Newton step would flatter an average.
    coarse, fine = (space_time_error([n, n], n, 1)[1].linear_iterations for n in (8, 32))
    assert fine < 1.5 * coarse
