"""The sorting of a form's terms, and the system made of them."""

import numpy as np
import pytest
import ufl
from ufl import (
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
    sin,
    split,
)
from ufl.algorithms import expand_derivatives

import parfem
from parfem import Dt, Function, FunctionSpace, MixedSpace, Time, assemble
from parfem.nonlinear.jacobian import Jacobian
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.residual.terms import LOAD, MOVING_LOAD, REST, sort_terms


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
