"""Our own product and block factors against PETSc's."""

import numpy as np
import pytest
from petsc4py import PETSc
from ufl import SpatialCoordinate, TestFunction, TrialFunction, as_matrix, cos, dx, grad, inner, pi

import parfem
from parfem import Dt, FunctionSpace
from parfem.fem.assemble import MatrixAssembler
from parfem.linear import solver
from parfem.linear.shells import PRECISION, BlockFactors, Product

pytestmark = [pytest.mark.parallel, pytest.mark.optimized]


def matrix_on(cells, size, degree=1, coupled=True):
    space = FunctionSpace(parfem.grid_mesh(cells), "P", degree, shape=(size,))
    u, v, x = TrialFunction(space), TestFunction(space), SpatialCoordinate(space.mesh)
    mixing = as_matrix((size * np.eye(size) + coupled * (1 - np.tri(size) / 2)).tolist())
    form = (inner(mixing * u + u.dx(0), v) + (1 + x[0]) / 500 * inner(grad(u), grad(v))) * dx
    matrix = MatrixAssembler(form.integrals(), space, space)()
    matrix.changed()
    noise = np.random.default_rng(space.mesh.comm.rank).standard_normal(space.halo.owned)
    return matrix, space.wrap(noise), space.wrap(), space.wrap()


@pytest.mark.parametrize(
    ("cells", "size", "degree"), [([1], 1, 1), ([101], 1, 1), ([37, 20], 2, 1), ([9, 4, 3], 1, 2)]
)
def test_the_product_is_petscs_and_follows_changes(cells, size, degree):
    matrix, x, ours, theirs = matrix_on(cells, size, degree)
    product = Product(matrix)
    for _ in range(2):
        matrix.as_petsc().mult(x, theirs)
        product(x, ours)
        assert (ours - theirs).norm() <= PRECISION * theirs.norm()
        matrix.multiply(x.array_r, ours.array_w)
        assert (ours - theirs).norm() <= 1e-14 * theirs.norm()
        matrix.values *= -3
        matrix.changed()


@pytest.mark.parametrize("size", [2, 3, 4])
def test_block_factors_are_petscs_ilu(size):
    matrix, right, ours, theirs = matrix_on([11, 9], size)
    factors = BlockFactors(matrix)
    assert factors.fits
    factors.setUp(None)
    factors.apply(None, right, ours)
    ilu = PETSc.PC().create(right.comm)
    ilu.setType("bjacobi")
    ilu.setOperators(matrix.as_petsc())
    ilu.apply(right, theirs)
    assert (ours - theirs).norm() <= 10 * PRECISION * theirs.norm()


@pytest.mark.parametrize(("size", "coupled"), [(1, True), (2, False), (5, True)])
def test_block_factors_leave_other_matrices_alone(size, coupled):
    assert not BlockFactors(matrix_on([6, 6], size, coupled=coupled)[0]).fits


def test_single_precision_does_not_reach_the_answer(monkeypatch):
    """Two species turn into each other as they diffuse, so a Fourier mode has a known factor."""
    monkeypatch.setattr(solver, "_WORTH_A_CALLBACK", 0)
    setups = []
    set_up = BlockFactors.setUp
    monkeypatch.setattr(BlockFactors, "setUp", lambda *given: setups.append(set_up(*given)))
    cells, step = 48, 0.01
    space = FunctionSpace(parfem.grid_mesh([cells] * 2, periodic=["x", "y"]), shape=(2,))
    (x, _), v = SpatialCoordinate(space.mesh), TestFunction(space)
    u = parfem.interpolate([cos(2 * pi * x), 0], space)
    turning = as_matrix([[0, 3], [-3, 0]])
    form = (inner(Dt(u) + turning * u, v) + inner(grad(u), grad(v)) / 10) * dx
    settings = {"method": "backward-euler", "solver_tolerance": 1e-13}
    list(parfem.evolve(form, u, end=10 * step, step=step, **settings))
    wave = np.cos(2 * np.pi / cells)
    factor = (1 + step * (0.6 * cells**2 * (1 - wave) / (2 + wave) - 3j)) ** -10
    assert setups
    assert u.at([0, 0]) == pytest.approx([factor.real, factor.imag], rel=1e-11)
