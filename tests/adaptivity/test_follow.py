"""Meshes that follow the solution, from Python."""

import math

import pytest
from ufl import SpatialCoordinate, TestFunction, as_vector, dot, dx, exp, grad, inner

import parfem
from parfem import Dt

WIDTH = 0.03


def spreading(mesh):
    V = parfem.FunctionSpace(mesh, "P", 2)
    u, v = parfem.Function(V), TestFunction(V)
    return Dt(u) * v * dx + 0.01 * dot(grad(u), grad(v)) * dx, u, None


def pulse(x, squared_width=WIDTH**2):
    return exp(-((x[0] - 0.47) ** 2) / squared_width)


@pytest.mark.parallel
def test_a_pulse_spreads_as_the_heat_kernel_does(shared_path):
    balance, times, cells = parfem.Balance(), [], set()
    frames = parfem.follow(
        spreading,
        parfem.grid_mesh(4),
        end=0.3,
        every=0.1,
        initial=pulse,
        tolerance=3e-3,
        balance=balance,
    )
    with parfem.TimeSeries(shared_path / "u.xdmf") as series:
        for t, u in frames:
            square, mesh = WIDTH**2 + 0.04 * t, u.space.mesh
            exact = WIDTH / math.sqrt(square) * pulse(SpatialCoordinate(mesh), square)
            assert parfem.assemble((u - exact) ** 2 * dx) < 1e-6 * parfem.assemble(u**2 * dx)
            series.write(t, u)
            times.append(t)
            cells.add(mesh.total_cells)
    assert times == pytest.approx([0, 0.1, 0.2, 0.3])
    assert len(cells) > 1
    assert abs(balance["u"]["error"]) < 1e-7


def test_a_struck_string_moves_as_d_alembert_says():
    """Between its two fronts it has risen by half the integral of the first velocity."""

    def string(mesh):
        V = parfem.VectorFunctionSpace(mesh, "P", 2, dim=2)
        u, v = parfem.Function(V), TestFunction(V)
        return dot(Dt(Dt(u)), v) * dx + inner(grad(u), grad(v)) * dx, u, None

    *_, (_, u) = parfem.follow(
        string,
        parfem.grid_mesh(4),
        end=0.2,
        initial_rate=lambda x: as_vector([pulse(x), 0]),
        max_unknowns=400,
    )
    assert u(0.47) == pytest.approx([WIDTH * math.sqrt(math.pi) / 2, 0], abs=1e-4)


def test_values_that_the_next_mesh_would_lose_are_refused():
    def filled(mesh):
        F, u, bcs = spreading(mesh)
        u.assign(1)
        return F, u, bcs

    with pytest.raises(parfem.InputError, match="must leave u at zero"):
        parfem.follow(filled, parfem.grid_mesh(4), end=1, max_unknowns=50)
    frames = parfem.follow(spreading, parfem.grid_mesh(4), end=1, initial=pulse, max_unknowns=50)
    next(frames)[1].assign(1)
    with pytest.raises(parfem.InputError, match="changed during follow"):
        next(frames)
