import math

import numpy as np
import pytest
import ufl
from ufl import div, dot, dx, grad, inner

from corners import solved
from parfem.adaptivity.estimate import estimate
from parfem.fem.assemble import assemble
from parfem.fem.boundary import DirichletBC
from parfem.fem.forms.constant import Constant
from parfem.fem.forms.rate import Dt
from parfem.fem.function import Function, interpolate
from parfem.fem.space import FunctionSpace, MixedSpace
from parfem.mesh.generating.grid import grid_mesh
from parfem.parallel.errors import InputError
from refining import centres


def parabola(comm, length, conductivity):
    """-k u'' = k on 8 cells, with its solution at the nodes."""
    mesh = grid_mesh(8, 0, length, comm=comm)
    u = interpolate(lambda x: x[0] * (length - x[0]) / 2, FunctionSpace(mesh))
    v, k = ufl.TestFunction(u.space), Constant(mesh, conductivity)
    return k * (dot(grad(u), grad(v)) - v) * dx, u, DirichletBC(u.space, 0)


@pytest.mark.parallel
@pytest.mark.parametrize(("length", "k"), [(1, 1), (1e-6, 1e9)])
def test_the_indicator_on_an_interval_in_any_units(comm, length, k):
    form, u, bc = parabola(comm, length, k)
    found, h = estimate(form, u, bc), length / 8
    # The residual and each jump of k h give k h^3 / 24, and the end cells have one jump only.
    at_end = np.isin(u.space.mesh.piece.cell_ids[: u.space.mesh.owned_cells], [0, 7])
    np.testing.assert_allclose(found.by_cell**2, (3 - at_end) * k * h**3 / 24, rtol=1e-10)
    energy = k * length * (length**2 - h**2) / 12
    assert found.relative == pytest.approx(math.sqrt(22 * k * h**3 / 24 / energy))


@pytest.mark.parallel
def test_only_the_wrong_flux_counts(comm):
    """u = (x, y) fits everything, with a coefficient that jumps along its level lines."""
    mesh = grid_mesh([4, 4], comm=comm)
    mesh.name_region("left", lambda x: x[0] < 0.5)
    space, x = FunctionSpace(mesh, shape=(2,)), ufl.SpatialCoordinate(mesh)
    u = interpolate(lambda x: [np.minimum(x[0], 0.25 + x[0] / 2), x[1]], space)
    v, g = ufl.TestFunction(space), Constant(mesh, 1.0)
    form = ufl.conditional(x[0] < 0.5, 1, 2) * dot(grad(u[0]), grad(v[0])) * dx
    form += dot(grad(u[1]), grad(v[1])) * dx - g * v[0] * mesh.ds("xmax") - v[1] * mesh.ds("ymax")
    form += (u[1] - x[1]) * v[1] * mesh.dx("left")
    bcs = [DirichletBC(space.sub(0), 0, "xmin"), DirichletBC(space.sub(1), 0, "ymin")]
    assert estimate(form, u, bcs).relative < 1e-12
    g.assign(3)
    found, touches = estimate(form, u, bcs), centres(mesh)[:, 0] > 0.9
    # The misfit 2 on an edge of 1/4, in a cell of diameter sqrt(2) / 4 with conductivity 2.
    expected = 2**2 / 4 * (math.sqrt(2) / 4) / 2 / 12
    np.testing.assert_allclose(found.by_cell**2, expected * touches, atol=1e-14)


@pytest.mark.parallel
def test_a_small_field_counts_as_much_as_a_large_one(comm):
    mesh = grid_mesh(8, comm=comm)
    space = MixedSpace(FunctionSpace(mesh), FunctionSpace(mesh))
    u = interpolate(lambda x: [1e6 * x[0], 1e-9 * x[0] * (1 - x[0]) / 2], space)
    (large, small), (v, w) = u.split(), ufl.TestFunctions(space)
    form = (dot(grad(large), grad(v)) + dot(grad(small), grad(w)) - 1e-9 * w) * dx
    alone = estimate(*parabola(comm, 1, 1))
    assert estimate(form, u, DirichletBC(space, 0)).relative == pytest.approx(alone.relative)


def test_boundary_values_that_vanish_at_every_node_are_not_missed(comm):
    mesh = grid_mesh([4, 4], comm=comm)
    u, x = Function(FunctionSpace(mesh)), ufl.SpatialCoordinate(mesh)
    form = dot(grad(u), grad(ufl.TestFunction(u.space))) * dx
    wave, flat = (DirichletBC(u.space, g, "ymin") for g in (ufl.sin(4 * math.pi * x[0]), 0))
    # The solution is close to sin(4 pi x) exp(-4 pi y), whose energy is 2 pi.
    assert 0.5 < estimate(form, u, wave).total / math.sqrt(2 * math.pi) < 2
    assert estimate(form, u, [wave, flat]).total == 0


def stokes(mesh, scale):
    space = MixedSpace(FunctionSpace(mesh, "P", 2, (2,)), FunctionSpace(mesh))
    w, (x, y) = Function(space), ufl.SpatialCoordinate(mesh)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
    exact = ufl.exp(x) * ufl.as_vector([ufl.cos(y), -ufl.sin(y)])
    nu, scale = Constant(mesh, 50.0), Constant(mesh, scale)
    form = (nu * inner(grad(u), grad(v)) - p * div(v) - scale * q * div(u)) * dx
    solved(form, w, bcs := DirichletBC(space.sub(0), exact))
    return estimate(form, w, bcs).total, assemble((nu * grad(u - exact) ** 2 + p**2 / nu) * dx)


def test_stokes_flow_with_no_pressure_and_a_scaled_constraint(comm):
    found, squared_error = stokes(grid_mesh([6, 6], comm=comm), 1.0)
    assert 0.5 < found / math.sqrt(squared_error) < 4
    assert stokes(grid_mesh([6, 6], comm=comm), 1e3)[0] == pytest.approx(found, rel=1e-5)


def test_forms_that_are_no_steady_residual_are_refused(comm):
    form, u, bc = parabola(comm, 1, 1)
    v = ufl.TestFunction(u.space)
    with pytest.raises(InputError, match="steady"):
        estimate(form + Dt(u) * v * dx, u, bc)
    with pytest.raises(InputError, match="no trial function"):
        estimate(ufl.derivative(form, u), u, bc)
