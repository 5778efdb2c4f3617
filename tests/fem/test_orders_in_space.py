"""Degree r converges at order r + 1 in L2 and r in H1, on every kind of cell."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from ufl import SpatialCoordinate, TestFunction, div, dot, dx, exp, grad, inner, sin

import parfem
from parfem import Constant, DirichletBC, Function, FunctionSpace, assemble, solve
from parfem.mesh.reference import DIMENSIONS
from shuffled import CELL_TYPES, unit_mesh


def errors(mesh, degree, exact, source=None):
    space = FunctionSpace(mesh, "P", degree)
    u, v = Function(space), TestFunction(space)
    source = exact - div(grad(exact)) if source is None else source
    closed = not assemble(1 * mesh.ds()) if mesh.tdim < mesh.gdim else False
    bcs = None if closed else DirichletBC(space, exact)
    solve((dot(grad(u), grad(v)) + (u - source) * v) * dx == 0, u, bcs, tolerance=1e-11)
    e, fine = u - exact, dx(degree=2 * degree + 3)
    return np.sqrt([assemble(e * e * fine), assemble(inner(grad(e), grad(e)) * fine)])


def wave(mesh):
    return sin(dot(Constant(mesh, [2.0, 1.5, 1.0][: mesh.gdim]), SpatialCoordinate(mesh)))


def warped(mesh):
    """Bend the grid, so that quadrilaterals and hexahedra are not affine."""
    piece = mesh.owned_piece()
    nodes = piece.nodes + 0.15 * np.prod(piece.nodes, axis=1, keepdims=True)
    return parfem.Mesh(mesh.comm, replace(piece, nodes=nodes))


def orders(coarse, fine):
    return np.log2(coarse / fine)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_orders_on_each_cell_type(cell_type, degree, comm):
    cells = 4 if DIMENSIONS[cell_type] < 3 or degree == 1 else 2
    meshes = [warped(unit_mesh(cell_type, n, comm)) for n in (cells, 2 * cells)]
    found = orders(*(errors(mesh, degree, wave(mesh)) for mesh in meshes))
    assert found == pytest.approx([degree + 1, degree], abs=0.25)


@pytest.mark.parallel
def test_curved_cells_keep_the_order_of_degree_two():
    coarse = parfem.round_mesh(2, 1.0, 0.3, order=2)
    found = orders(*(errors(mesh, 2, wave(mesh)) for mesh in (coarse, parfem.refine(coarse))))
    assert found == pytest.approx([3, 2], abs=0.25)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2])
def test_orders_on_a_circle_and_on_a_cylinder(dim):
    """On both, x is an eigenfunction of the Laplace-Beltrami operator with eigenvalue -1."""
    found = []
    for cells in (8, 16):
        flat = parfem.grid_mesh([2 * cells, cells][:dim], periodic=["x"])
        piece = flat.owned_piece()
        angle = 2 * math.pi * piece.nodes[:, :1]
        nodes = np.hstack([np.cos(angle), np.sin(angle), piece.nodes[:, 1:]])
        mesh = parfem.Mesh(flat.comm, replace(piece, nodes=nodes))
        x = SpatialCoordinate(mesh)
        exact = x[0] / ufl.sqrt(x[0] ** 2 + x[1] ** 2)
        found.append(errors(mesh, 1, exact, source=2 * exact)[0])
    assert orders(*found) == pytest.approx(2, abs=0.1)


def test_nested_functions_do_not_run_the_quadrature_away(comm):
    found = []
    for cells in (3, 6):
        mesh = unit_mesh("tetrahedron", cells, comm)
        x, y, z = SpatialCoordinate(mesh)
        found.append(errors(mesh, 2, exp(exp(x * y / 2) / (2 + z**2)) / (1 + exp(x - z))))
    assert orders(*found) == pytest.approx([3, 2], abs=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_interior_penalty_converges(cell_type, comm):
    found = []
    for cells in (4, 8):
        mesh = unit_mesh(cell_type, cells, comm)
        u = Function(FunctionSpace(mesh, "DG", 2))
        v, n, exact = TestFunction(u.space), ufl.FacetNormal(mesh), wave(mesh)
        penalty, e = 40 / ufl.CellDiameter(mesh), u - exact
        ju, jv = ufl.jump(u, n), ufl.jump(v, n)
        between = (
            ufl.avg(penalty) * dot(ju, jv) - dot(ufl.avg(grad(u)), jv) - dot(ju, ufl.avg(grad(v)))
        )
        outside = penalty * e * v - dot(grad(u), n) * v - e * dot(grad(v), n)
        inside = dot(grad(u), grad(v)) + div(grad(exact)) * v
        solve(inside * dx + between * ufl.dS + outside * ufl.ds == 0, u)
        found.append(assemble(e * e * dx) ** 0.5)
    assert orders(*found) == pytest.approx(3, abs=0.25)
