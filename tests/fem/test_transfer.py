import numpy as np
import pytest

from parfem.fem.function import Function, interpolate
from parfem.fem.space import FunctionSpace, MixedSpace
from parfem.fem.transfer import transfer
from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.generating.round import round_mesh
from parfem.mesh.refining.refine import lineage, refine
from parfem.parallel.errors import InputError
from refining import CELL_TYPES, centres, mapped_grid

pytestmark = pytest.mark.parallel


def near_origin(mesh):
    return refine(mesh, centres(mesh).max(axis=1) < 0.6)


def assert_values(u, function):
    np.testing.assert_allclose(u.array, interpolate(function, u.space).array, atol=1e-12)


@pytest.mark.parametrize(
    ("cell_type", "step"),
    [
        *((name, refine) for name in CELL_TYPES),
        ("triangle", near_origin),
        ("tetrahedron", near_origin),
    ],
)
def test_a_mixed_function_that_is_polynomial_only_by_cell(comm, cell_type, step):
    def space(mesh):
        return MixedSpace(FunctionSpace(mesh, "P", 3, (2,)), FunctionSpace(mesh, "P", 1))

    def kinked(x):
        kink = np.abs(x[0] - 0.5)
        return [kink * x[-1] ** 2, x.sum(axis=0) ** 3, kink]

    mesh = mapped_grid(comm, cell_type, shape=np.copy)
    assert_values(transfer(interpolate(kinked, space(mesh)), Function(space(step(mesh)))), kinked)


def test_each_child_gets_its_parents_constant(comm):
    mesh = grid_mesh([6, 6], comm=comm)
    u = Function(FunctionSpace(mesh, "DG", 0))
    u.array[u.space.dofmap[:, 0]] = mesh.piece.cell_ids
    fine = near_origin(mesh)
    children = transfer(u, Function(FunctionSpace(fine, "DG", 1)))
    ids = lineage(fine).parent_ids[:, None]
    np.testing.assert_allclose(children.array[children.space.dofmap] - ids, 0, atol=1e-12)


@pytest.mark.parametrize("start", ["quadrilateral", "hexahedron", "disc"])
def test_where_children_are_not_nested(comm, start):
    def skewed(x):
        return x + 0.3 * x * np.roll(x, 1, axis=-1)

    def quadratic(x):
        return x[0] * x[1] - x[-1] ** 2 + x[0]

    mesh = round_mesh(2, 1, 0.5, comm) if start == "disc" else mapped_grid(comm, start, 1, skewed)
    u = interpolate(quadratic, FunctionSpace(mesh, "P", 2))
    assert_values(transfer(u, Function(FunctionSpace(near_origin(mesh), "P", 2))), quadratic)


def test_another_mesh_or_shape_is_refused(comm):
    mesh = grid_mesh(4, comm=comm)
    u, fine = Function(FunctionSpace(mesh)), refine(mesh)
    with pytest.raises(InputError, match="level by level"):
        transfer(u, Function(FunctionSpace(refine(fine))))
    with pytest.raises(InputError, match="does not fit"):
        transfer(u, Function(FunctionSpace(fine, shape=(2,))))
