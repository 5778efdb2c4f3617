"""Assembly against closed forms, on awkward partitions."""

import math

import numpy as np
import pytest
import ufl
from ufl import SpatialCoordinate, TestFunction, TrialFunction, dot, dS, dx, grad, jump

import parfem
from parfem import Function, FunctionSpace, assemble
from shuffled import CELL_TYPES, shuffled, unit_mesh

pytestmark = pytest.mark.parallel


def test_integrals_that_share_a_rule_are_all_kept():
    x, y = SpatialCoordinate(parfem.grid_mesh([3, 3]))
    assert assemble(x * dx(degree=2) + y * dx(degree=2) + x * y * dx(degree=4)) == pytest.approx(
        1.25
    )


def test_a_one_point_rule_does_not_leak_into_another():
    (x,) = SpatialCoordinate(parfem.grid_mesh([1]))
    assert assemble(x**2 * dx(degree=1) + x**2 * dx(degree=2)) == pytest.approx(1 / 4 + 1 / 3)


def test_interior_facets_count_once(comm):
    for mesh in (grid := unit_mesh("triangle", 4, comm), shuffled(grid)):
        assert assemble(1 * mesh.dS()) == pytest.approx(6 + 4 * math.sqrt(2))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_both_sides_of_a_facet_see_the_same_points(cell_type, comm):
    mesh = shuffled(unit_mesh(cell_type, 3 if cell_type != "tetrahedron" else 2, comm))
    u = Function(FunctionSpace(mesh, "P", 3))
    u.array[:] = np.random.default_rng(comm.rank).random(len(u.array))
    assert assemble(jump(u) ** 2 * dS) < 1e-26


def test_rows_are_whole_where_facet_terms_reach_past_the_first_ghosts(comm):
    mesh = shuffled(unit_mesh("triangle", 8, comm))
    space, (x, y) = FunctionSpace(mesh), SpatialCoordinate(mesh)
    u = parfem.interpolate(x**3 * y, space)

    def form(a, b):
        return dot(jump(grad(a)), jump(grad(b))) * dS

    matrix, energy = assemble(form(TrialFunction(space), TestFunction(space))), assemble(form(u, u))
    assert (matrix * u.vector).dot(u.vector) == pytest.approx(energy, rel=1e-12)
    assert assemble(form(u, TestFunction(space))).dot(u.vector) == pytest.approx(energy, rel=1e-12)


def test_p1_on_the_uniform_square_is_the_five_point_stencil():
    space = FunctionSpace(parfem.grid_mesh([4, 4]))
    matrix = assemble(dot(grad(TrialFunction(space)), grad(TestFunction(space))) * dx)

    def steps_from_centre(x):
        return np.rint(4 * (abs(x[0] - 0.5) + abs(x[1] - 0.5)))

    hat = parfem.interpolate(lambda x: steps_from_centre(x) == 0, space)
    stencil = parfem.interpolate(
        lambda x: 4.0 * (steps_from_centre(x) == 0) - (steps_from_centre(x) == 1), space
    )
    assert (matrix * hat.vector).array == pytest.approx(stencil.vector.array, abs=1e-15)


def test_no_zero_blocks_are_stored():
    mesh = parfem.grid_mesh([3, 3])
    sizes = []
    for space in (FunctionSpace(mesh), parfem.VectorFunctionSpace(mesh, dim=3)):
        mass = assemble(ufl.inner(TrialFunction(space), TestFunction(space)) * dx)
        sizes.append(mass.getInfo()["nz_used"])
    assert sizes == [16 + 2 * 33, 3 * (16 + 2 * 33)]  # vertices, and both ends of each edge


def test_a_matrix_between_two_spaces():
    mesh = parfem.grid_mesh([3, 3])
    flows, pressures = parfem.VectorFunctionSpace(mesh, "P", 2), FunctionSpace(mesh, "DG", 0)
    divergence = assemble(ufl.div(TrialFunction(flows)) * TestFunction(pressures) * dx)
    assert divergence.getSize() == (18, 98)
    assert (
        divergence * parfem.interpolate(SpatialCoordinate(mesh), flows).vector
    ).sum() == pytest.approx(2)


def test_named_parts_may_overlap_and_a_wrong_name_is_an_error():
    mesh = parfem.grid_mesh([4, 4])
    mesh.name_region("left", lambda x: x[0] < 0.5)
    mesh.name_region("low", lambda x: x[1] < 0.5)
    mesh.name_boundary("corner", lambda x: x[0] + x[1] < 0.5)
    measures = [mesh.dx("left"), mesh.dx("left", "low"), mesh.ds("corner", "xmin"), mesh.ds(1)]
    assert [assemble(1 * measure) for measure in measures] == pytest.approx([0.5, 0.75, 1.5, 1])
    with pytest.raises(parfem.InputError, match="did you mean 'left'"):
        mesh.dx("lefty")
    with pytest.raises(parfem.InputError, match="no region 1, only a boundary"):
        assemble(1 * dx(1, domain=mesh))


def test_values_written_by_owners_reach_the_ghosts():
    u = Function(FunctionSpace(parfem.grid_mesh([4, 4])))
    u.vector.set(3)
    assert assemble(u * dx) == pytest.approx(3)


def test_forms_that_cannot_be_assembled_say_why():
    space, other = (FunctionSpace(parfem.grid_mesh([2])) for _ in range(2))
    with pytest.raises(parfem.InputError, match=r"parfem\.Function"):
        assemble(ufl.Coefficient(space) * dx)
    with pytest.raises(parfem.InputError, match="mesh"):
        assemble(Function(other) * dx(domain=space.mesh))
    with pytest.raises(parfem.InputError, match="a == L"):
        assemble(TrialFunction(space) * TestFunction(space) * dx + TestFunction(space) * ufl.ds)
