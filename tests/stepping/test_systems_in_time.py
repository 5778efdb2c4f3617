"""Coupled systems in time, and the space-time method."""

import math

import numpy as np
import pytest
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

import parfem
from parfem import DirichletBC, Dt, Function, FunctionSpace, MixedSpace, Time, assemble, evolve
from parfem.linear import selection
from parfem.nonlinear.residual.system import System
from parfem.stepping.methods.space_time import SpaceTime
from parfem.stepping.schedule import Schedule
from sweeps import long_in_parallel


def distance(u, exact):
    return assemble(inner(u - exact, u - exact) * dx) ** 0.5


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
    ("steps", "method"),
    [
        *((20, m) for m in ("auto", "crank-nicolson", "midpoint", "bdf2", "generalized-alpha")),
        *((None, m) for m in ("auto", "bdf2")),
        *(long_in_parallel(None, m) for m in ("crank-nicolson", "midpoint", "generalized-alpha")),
    ],
)
def test_incompressible_flow_has_its_pressure_from_the_start(method, steps):
    form, w, bc, errors = unsteady_channel()
    for _ in evolve(form, w, bc, end=0.5, steps=steps, every=0.25, method=method):
        assert np.less(errors(), [1e-4, 2e-3]).all()


def test_an_explicit_method_refuses_a_constraint():
    form, w, bc, _ = unsteady_channel()
    with pytest.raises(parfem.InputError, match="use an implicit method"):
        list(evolve(form, w, bc, end=0.5, steps=10, method="rk4"))


@pytest.mark.parallel
@pytest.mark.parametrize("method", [long_in_parallel("auto"), "newmark", "sdirk3", "rk4"])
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
    [
        long_in_parallel([6], 1, False),
        ([6], 2, False),
        ([3, 3], 1, True),
        long_in_parallel([2, 2, 2], 2, True),
    ],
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
