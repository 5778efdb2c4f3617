"""Interpolation, parts of functions, time derivatives, and values at points."""

import numpy as np
import pytest
import ufl
from ufl import SpatialCoordinate, dx, grad

import parfem
from parfem import Constant, Dt, Function, FunctionSpace, Probe, Time, assemble
from shuffled import CELL_TYPES, shuffled, unit_mesh

pytestmark = pytest.mark.parallel


def test_probes_on_cell_and_rank_borders_are_neither_lost_nor_doubled():
    space = FunctionSpace(parfem.grid_mesh([10, 10]))
    u = parfem.interpolate(lambda x: x[0] + 2 * x[1], space)
    points = np.array([(i / 16, j / 16) for i in range(17) for j in range(17)])
    assert u.at(points) == pytest.approx(points @ [1, 2], abs=1e-13)
    with pytest.raises(parfem.InputError, match=r"\[1.01, 0.5\] lies outside"):
        u.at([1.01, 0.5])


def test_a_near_miss_counts_at_a_curved_wall_only():
    u = parfem.interpolate(lambda x: x[0], FunctionSpace(parfem.round_mesh(2, 1.0, 0.2)))
    angles = np.linspace(0, 2 * np.pi, 37)
    assert u.at(np.stack([np.cos(angles), np.sin(angles)], 1)) == pytest.approx(
        np.cos(angles), abs=1e-12
    )
    with pytest.raises(parfem.InputError, match="outside"):
        u.at([0.8, 0.8])


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_gradients_at_points(cell_type, comm):
    mesh = shuffled(unit_mesh(cell_type, 2, comm))
    u = parfem.interpolate(lambda x: (x**3).sum(axis=0), FunctionSpace(mesh, "P", 3))
    points = np.random.default_rng(0).random((5, mesh.gdim))
    assert Probe(grad(u), mesh, points)() == pytest.approx(3 * points**2, abs=1e-11)


def test_a_jump_is_read_from_the_same_side_on_any_partition(comm):
    mesh = shuffled(unit_mesh("interval", 4, comm))
    mesh.name_region("right", lambda x: x[0] > 0.5)
    step = parfem.region_indicator(mesh, "right")
    assert step.at(0.5) == 0
    assert parfem.interpolate(2 * step, FunctionSpace(mesh)).at([0.5, 0.75]) == pytest.approx(
        [0, 2]
    )


def test_extremes_see_between_the_vertices():
    u = parfem.interpolate(
        lambda x: x[0] * (1 - x[0]), FunctionSpace(parfem.grid_mesh([1, 1]), "P", 2)
    )
    assert parfem.Extremes(u, u.space.mesh)() == pytest.approx((0, 0.25), abs=1e-14)


def test_parts_share_values_and_copies_do_not():
    mesh = parfem.grid_mesh([3, 3])
    space = parfem.MixedSpace(parfem.VectorFunctionSpace(mesh, "P", 2), FunctionSpace(mesh))
    assert (space.dim(), space.sub(0).sub(1).dim(), space.sub(1).collapse().dim()) == (114, 49, 16)
    w, (x, y) = Function(space), SpatialCoordinate(mesh)
    w.interpolate([x**2, 2, y])
    flow, pressure = w.split()
    kept = pressure.copy()
    pressure.assign(3 * pressure + flow[1])
    flow.sub(0).assign(-1)
    assert w.at([0.5, 0.25]) == pytest.approx([-1, 2, 2.75])
    assert kept(0.5, 0.25) == pytest.approx(0.25)


def test_values_of_the_wrong_shape_are_refused():
    u = Function(parfem.VectorFunctionSpace(parfem.grid_mesh([3, 3])))
    for value in ([1, 2, 3], lambda x: x[0]):
        with pytest.raises(parfem.InputError, match=r"shape|components"):
            u.interpolate(value)
    with pytest.raises(parfem.InputError, match="shape"):
        Constant(u.space.mesh, 1.0).assign([1, 2])


def test_an_error_in_one_rank_s_function_reaches_all():
    def fails_on_the_right(x):
        if (x[0] > 0.99).any():
            raise ZeroDivisionError("no value here")
        return x[0]

    with pytest.raises(ZeroDivisionError, match="no value here"):
        parfem.interpolate(fails_on_the_right, FunctionSpace(parfem.grid_mesh([9])))


def test_dt_follows_the_chain_rule():
    mesh = parfem.grid_mesh([2])
    u, t = parfem.interpolate(3, FunctionSpace(mesh)), Time(mesh)
    table = parfem.TimeFunction(mesh, lambda s: s**2, lambda s: 2 * s)
    t.assign(2)
    Dt(u).assign(5)
    assert assemble(Dt(t * u**2 + table) * dx(domain=mesh)) == pytest.approx(9 + 2 * 2 * 3 * 5 + 4)
    assert assemble(Dt(Dt(t**3 * u)) * dx) == pytest.approx(6 * 2 * 3 + 2 * 3 * 4 * 5)


def test_a_uniform_vector_may_switch_in_time():
    mesh = parfem.grid_mesh([2, 2])
    value = ufl.conditional(Time(mesh) < 1, ufl.as_vector([1, 2]), ufl.as_vector([3, 4]))
    assert parfem.interpolate(value, parfem.VectorFunctionSpace(mesh)).at([0, 0]) == pytest.approx(
        [1, 2]
    )
