"""Newton's method arrives, and at the physical root, with no guess, ramp or option."""

import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import TestFunction, dot, dx, grad

import parfem
from typed import flux, listening, typed, value, warnings_in

FINE = {"mesh.cells": 100, "fields.u.degree": 2}


def probe(x):
    return {"monitors.u": f"at(u, [{x}])"}


# The equation, its walls and further keys, in units U of the field and E of the equation, and u/U.
PROBLEMS = {
    # All that comes in at one end is radiated at the other.
    "radiation": (
        "-div(E/U*grad(u)) = 0",
        [flux("xmin", "16*E"), flux("xmax", "-E*(u/U)^4")],
        probe(1),
        2,
    ),
    # The first integral u'^2/2 = 50 (u - K log(1 + u/K)), as u dies out well before the far end.
    "saturation": (
        "div(E/U*grad(u)) = 50*E*u/(1e-3*U + u)",
        [value("xmin", "U")],
        {"monitors.u": "reaction(u, 'xmin')*U/E", "fields.u.initial": "U"},
        math.sqrt(100 * (1 - 1e-3 * math.log(1001))),
    ),
    "shear thinning": (
        "-div(E*norm(grad(u)/U)^-0.5*grad(u)/U) = E",
        [value("xmax", 0)],
        probe(0),
        1 / 3,
    ),
    "shear thickening": (
        "-div(E*dot(grad(u), grad(u))*grad(u)/U^3) = E",
        [value("xmax", 0)],
        probe(0),
        3 / 4,
    ),
    "water table": ("-div(E*u*grad(u)/U^2) = 4*E", [value("xmax", 0)], probe(0), 2),
    "dead core": (
        "div(E/U*grad(u)) = 48*E*sqrt(u/U)",
        [value("xmin", "U")],
        probe(0.25) | {"fields.u.bounds": [0, np.inf]},
        1 / 16,
    ),
}


def solved(folder, name, field_unit=1.0, equation_unit=1.0):
    equation, walls, keys, expected = PROBLEMS[name]
    units = {"define.U": field_unit, "define.E": equation_unit}
    summary, said = typed(folder, equation, FINE, keys, units, boundary=walls)
    assert summary["monitors"]["u"] / field_unit == pytest.approx(expected, rel=1e-3)
    assert not warnings_in(said)
    return summary["monitors"]["u"] / field_unit, said


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            n, marks=[pytest.mark.parallel] * (n in ("radiation", "saturation", "dead core"))
        )
        for n in PROBLEMS
    ],
)
def test_a_fallback_finds_the_physical_root_and_says_so(shared_path, name):
    (said,) = solved(shared_path, name)[1]
    assert said.startswith("notice: Newton's method")


@settings(max_examples=8)
@example(name="radiation", field=10, equation=-10)
@example(name="radiation", field=-10, equation=10)
@example(name="shear thinning", field=-10, equation=-10)
@given(
    name=st.sampled_from(list(PROBLEMS)), field=st.integers(-10, 10), equation=st.integers(-10, 10)
)
def test_units_change_no_answer(tmp_path, name, field, equation):
    found = solved(tmp_path, name, 10.0**field, 10.0**equation)[0]
    assert found == pytest.approx(solved(tmp_path, name)[0], rel=1e-6)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_change_no_answer_in_time(tmp_path, unit):
    def run(unit):
        keys = {"define.U": unit, "time.end": 1 / unit, "output.every": 1 / unit}
        pulse = flux("xmin", "U^2*exp(-((t*U - 0.4)/0.01)^2)/0.01")
        equation = "dt(u + u^3/U^2) = U*laplace(u)"
        return (
            typed(tmp_path, equation, keys, probe(0), boundary=[pulse])[0]["monitors"]["u"] / unit
        )

    assert run(unit) == pytest.approx(run(1.0), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("stretch", [3, 0.4])
def test_large_prescribed_stretch_and_compression(shared_path, stretch):
    """Plane neo-Hookean strain with mu = lambda = 1: w^2 - 1 + log(stretch w) = 0 for the width."""
    keys = {
        "mesh": {"shape": "rectangle", "cells": 4},
        "fields.u.shape": "vector",
        "define.F": "I + grad(u)",
        "monitors.width": "1 + at(u[1], [1, 1])",
    }
    held = [("xmin", 0, 0), ("ymin", 1, 0), ("xmax", 0, stretch - 1)]
    walls = [value(on, shift) | {"field": f"u[{k}]"} for on, k, shift in held]
    equation = "div(F + (log(det(F)) - 1)*transpose(inv(F))) = 0"
    summary, said = typed(shared_path, equation, keys, boundary=walls)
    width = summary["monitors"]["width"]
    assert width**2 - 1 + math.log(stretch * width) == pytest.approx(0, abs=1e-7)
    assert not warnings_in(said)


def test_gradual_loading_alone_reaches_a_large_deflection(tmp_path, monkeypatch):
    """The elastica under an end load of 10, whose tip turns by 1.43029 (Mattiasson, 1981)."""
    from parfem.nonlinear import newton

    monkeypatch.setattr(newton, "FALLBACKS", (newton.Continuation,))
    equation = "laplace(u) + 10*cos(u) = 0"
    summary, said = typed(tmp_path, equation, FINE, probe(1), boundary=[value("xmin", 0)])
    assert summary["monitors"]["u"] == pytest.approx(1.43029, abs=1e-5) and "gradual" in said[0]


def test_a_denominator_that_is_no_pole_may_change_sign(tmp_path):
    keys = {"fields.u.initial": -1.103, "time.end": 1} | probe(0)
    summary, said = typed(tmp_path, "dt(u) = 2*(u/(exp(u) - 1) - u/(1 - exp(-u)) + u + 1)", keys)
    assert summary["monitors"]["u"] == pytest.approx(0.897) and not said


@pytest.mark.parallel
def test_bounds_as_an_obstacle_from_python():
    """A string sags onto a floor, which it meets at x = 1/4 and 3/4 with no slope."""
    u = parfem.Function(parfem.FunctionSpace(parfem.grid_mesh(40)))
    v = TestFunction(u.space)
    form, ends = (dot(grad(u), grad(v)) + 32 * v) * dx, parfem.DirichletBC(u.space, 0)
    _, said = listening(lambda: parfem.solve(form == 0, u, ends, bounds=(-1, math.inf)))
    assert u.at([[0.125], [0.5]]) == pytest.approx([-0.75, -1])
    assert len(said) == 1 and "ends on its bounds" in said[0]
    with pytest.raises(parfem.InputError, match="give \\(lower, upper\\)"):
        parfem.solve(form == 0, u, ends, bounds=(1, 0))


@pytest.mark.parallel
def test_a_problem_with_no_solution_says_what_was_tried_and_where(shared_path):
    """Bratu's problem, beyond its fold at 3.51."""
    tried = "Newton's method .*; damped steps .*; a line search .*; gradual loading .*; pseudo-time"
    with pytest.raises(parfem.SolverError, match=rf"{tried} .* largest in u at \[0\.\d+\]"):
        typed(shared_path, "laplace(u) + 4*exp(u) = 0", boundary=[value("all", 0)])
