"""Products and diagonals that are computed from the cells, against the stored matrix."""

import numpy as np
import pytest
import ufl
from ufl import dot, ds, dx, grad, inner

import parfem
from parfem.fem.assemble import MatrixAssembler
from parfem.kernels.compiler import processor
from parfem.linear.matrix_free.operator import FormOperator
from parfem.linear.matrix_free.quick import QuickProduct
from parfem.linear.multigrid.transfer import from_lower_degree
from parfem.linear.operator import StoredOperator, image
from refining import mapped_grid
from shuffled import shuffled, unit_mesh

pytestmark = pytest.mark.parallel
CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
SHAPES = ("aligned", "shuffled", "bent", "curved")


def mesh_of(comm, cell, shape):
    if shape in ("bent", "curved"):
        return mapped_grid(comm, cell, 1 + (shape == "curved"))
    mesh = unit_mesh(cell, 3, comm)
    return shuffled(mesh) if shape == "shuffled" else mesh


def random_values(space, seed):
    return np.random.default_rng([seed, space.mesh.comm.rank]).random(space.halo.owned) - 0.5


def drifting_heat(space):
    """Unsymmetric, with a coefficient that is a function, and a term on the walls."""
    u, v, state = ufl.TrialFunction(space), ufl.TestFunction(space), parfem.Function(space)
    state.array[: space.halo.owned] = random_values(space, 1)
    state.update_ghosts()
    x = ufl.SpatialCoordinate(space.mesh)
    inside = (2 + state) * dot(grad(u), grad(v)) + x[0] * u.dx(1) * v + u * v
    return inside * dx(degree=2 * space.ufl_element().degree) + 3 * u * v * ds


def elasticity(space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return (inner(ufl.sym(grad(u)), grad(v)) + 2 * ufl.div(u) * ufl.div(v) + dot(u, v)) * dx


def assert_near(found, expected, tolerance, comm):
    gap, size = (
        comm.allreduce(abs(a).max(initial=0), op=max) for a in (found - expected, expected)
    )
    assert gap < tolerance * size


def assert_agree(form, space, quick_too=True):
    comm, x = space.mesh.comm, random_values(space, 2)
    free = FormOperator(form.integrals(), space)
    stored = StoredOperator(MatrixAssembler(form.integrals(), space, space).in_parts())
    for transposed in (False, True):
        assert_near(image(free, x, transposed), image(stored, x, transposed), 1e-12, comm)
    assert_near(free.diagonal(), stored.diagonal(), 1e-12, comm)
    if quick_too:
        quick, (given, found) = (
            QuickProduct(form.integrals(), space),
            np.zeros((2, space.halo.size), "f4"),
        )
        quick.update(0.5, None)
        given[: len(x)] = x
        quick.add(given, found)
        # On simplices it takes fewer points, which a varying coefficient shows.
        is_exact = space.mesh.cell_type in CELLS[1::2] or (space.shape and space.mesh.is_affine)
        assert_near(2 * found[: len(x)], image(stored, x), 1e-5 if is_exact else 0.2, comm)


def sweep():
    """Each cell at each degree and of each shape; their other pairings are in the long set."""
    for c, cell in enumerate(CELLS):
        for degree in range(1, 5):
            for s, shape in enumerate(SHAPES):
                is_chosen = (c + degree + s) % 4 == 0 and (c < 2 or degree < 4)
                marks = [] if is_chosen else [pytest.mark.long]
                yield pytest.param(cell, degree, shape, marks=marks)


@pytest.mark.parametrize(("cell", "degree", "shape"), list(sweep()))
def test_a_scalar_form(comm, cell, degree, shape):
    space = parfem.FunctionSpace(mesh_of(comm, cell, shape), "P", degree)
    assert_agree(drifting_heat(space), space)


@pytest.mark.parametrize("cell", ["tetrahedron", "quadrilateral"])
def test_a_vector_form(comm, cell):
    space = parfem.VectorFunctionSpace(mesh_of(comm, cell, "shuffled"), "P", 2)
    assert_agree(elasticity(space), space)


def test_a_mixed_form(comm):
    mesh = mesh_of(comm, "quadrilateral", "bent")
    space = parfem.MixedSpace(parfem.VectorFunctionSpace(mesh, "P", 2), parfem.FunctionSpace(mesh))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    form = (inner(grad(u), grad(v)) - p * ufl.div(v) + q * ufl.div(u) + p * q) * dx
    assert_agree(form, space, quick_too=False)


def test_a_form_with_terms_between_cells(comm):
    space = parfem.FunctionSpace(mesh_of(comm, "quadrilateral", "shuffled"), "DG", 1)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = dot(grad(u), grad(v)) * dx + ufl.jump(u) * ufl.jump(v) * ufl.dS
    assert_agree(form, space, quick_too=False)


@pytest.mark.optimized
@pytest.mark.long_in_parallel
@pytest.mark.parametrize(
    ("target", "needs"),
    [("-march=skylake-avx512", "avx512vl"), ("-march=haswell", "avx2"), ("-march=x86-64", "sse2")],
)
def test_each_width_of_vector(comm, monkeypatch, target, needs):
    if needs not in processor().split():
        pytest.skip(f"this processor has no {needs}")
    monkeypatch.setenv("PARFEM_CFLAGS", target)
    space = parfem.VectorFunctionSpace(mesh_of(comm, "quadrilateral", "aligned"), "P", 2)
    assert_agree(elasticity(space), space)


@pytest.mark.parametrize("cell", ["tetrahedron", "quadrilateral"])
def test_interpolation_between_degrees(comm, cell):
    mesh = mesh_of(comm, cell, "shuffled")
    coarse, fine = (parfem.FunctionSpace(mesh, "P", degree, (2,)) for degree in (2, 4))
    transfer, up, down = from_lower_degree(coarse, fine), fine.wrap(), coarse.wrap()

    def quadratic(space):
        x = space.scalars[0].nodes.coordinates().T
        return np.stack([x[0] * x[1], 1 - x[1] ** 2], axis=1).ravel()

    given, other = coarse.wrap(quadratic(coarse)), fine.wrap(random_values(fine, 3))
    transfer.mult(given, up)
    assert_near(up.array_r, quadratic(fine), 1e-13, comm)
    transfer.multTranspose(other, down)
    assert down.dot(given) == pytest.approx(other.dot(up), rel=1e-12)
