"""What is stored, what crossed each boundary, and what the sources made."""

import math

import pytest
from mpi4py import MPI
from ufl import TestFunction, dot, dx, grad

import parfem
from case_models import case_of
from parfem.stepping import keeping
from parfem.studies.check import check_case
from typed import LINE, flux, typed, value

SQUARE = {"mesh.shape": "rectangle", "mesh.cells": 4, "fields.u.degree": 2}
# u = t + x^2 + x: 3 comes in at x = 1, 1 leaves at x = 0, and the source takes 1.
WARMING = "dt(u) = laplace(u) - 1"
WALLS = [value("xmin", "t"), flux("xmax", "3 + t + 2 - u")]
START = {"fields.u.initial": "x^2 + x"}


def assert_warming(entry, duration):
    assert entry["stored"] == pytest.approx(duration) and entry["source"] == pytest.approx(
        -duration
    )
    through = {"xmin": -duration, "xmax": 3 * duration, "ymin": 0, "ymax": 0}
    assert entry["boundary"] == pytest.approx(through, abs=1e-7)
    assert abs(entry["error"]) < 1e-8


@pytest.mark.parametrize(
    "time",
    [
        pytest.param({}, marks=pytest.mark.parallel),
        *(
            {"steps": 5, "method": m}
            for m in ("midpoint", "bdf3", "generalized-alpha", "space-time")
        ),
        {"steps": 5, "mass": "consistent", "method": "crank-nicolson"},
    ],
)
def test_each_part_is_that_of_the_exact_solution(shared_path, time):
    summary, said = typed(
        shared_path, WARMING, SQUARE, START, {"time": {"end": 2} | time}, boundary=WALLS
    )
    assert_warming(summary["balance"]["u"], 2)
    assert not said


@pytest.mark.parametrize(
    "storage", ["dt(u)", "dt(u + u^3)", "(1 + u^2)*dt(u)", "(1 + t)*dt(u)", "dtt(u) + dt(u)"]
)
@pytest.mark.parametrize("method", ["sdirk3", "bdf2", "generalized-alpha"])
def test_it_closes_with_long_steps_and_values_that_jump(tmp_path, storage, method):
    walls = [value("xmin", "where(t < 1, 1, 0.5*cos(3*t))"), flux("xmax", "-u^3")]
    time = {"time": {"end": 2, "steps": 8, "breaks": [1], "method": method}}
    time["solver.tolerance"] = 1e-10
    summary, _ = typed(tmp_path, f"{storage} = laplace(u) + x*t - u^2", time, boundary=walls)
    assert abs(summary["balance"]["u"]["error"]) < 1e-8


@pytest.mark.parallel
def test_a_steady_case_with_two_fields(shared_path):
    """w takes what u gives up, which is tanh(1), and passes it out at one end."""
    keys = {"fields.u.degree": 2, "fields.w.equation": "-laplace(w) = u", "fields.w.degree": 2}
    walls = [value("xmin", 1) | {"field": "u"}, value("xmax", 0) | {"field": "w"}]
    balance = typed(shared_path, "laplace(u) = u", keys, boundary=walls)[0]["balance"]
    taken = math.tanh(1)
    assert balance["u"]["boundary"] == pytest.approx({"xmin": taken, "xmax": 0}, abs=1e-7)
    assert balance["w"]["boundary"] == pytest.approx({"xmin": 0, "xmax": -taken}, abs=1e-7)
    assert [balance[name]["source"] for name in "uw"] == pytest.approx([-taken, taken], abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("is_kept", [True, False])
def test_it_carries_across_a_resume_or_says_from_when_it_counts(shared_path, monkeypatch, is_kept):
    keys, folder = {"time": {"end": 2, "steps": 8, "method": "bdf2"}}, shared_path / "out"

    def as_released(state, carried):
        kept = keeping.to_keep(state, carried)
        del kept.numbers["balance"], kept.numbers["young"]
        return kept

    with monkeypatch.context() as patch:
        if not is_kept:
            patch.setattr("parfem.runner.results.to_keep", as_released)
        typed(shared_path, WARMING, SQUARE, START, keys, boundary=WALLS, output=folder, max_steps=3)
    summary, said = typed(
        shared_path, WARMING, SQUARE, START, keys, boundary=WALLS, output=folder, resume=True
    )
    assert_warming(summary["balance"]["u"], 2 if is_kept else 1.25)
    assert summary["balance"]["u"]["since"] == (0 if is_kept else 0.75)
    assert ["counts from t = 0.75" in line for line in said] == [True] * (not is_kept)


def test_what_is_stored_goes_on_unbroken_after_a_resume(tmp_path):
    keys = {"time": {"end": 1, "steps": 6}, "monitors.u": "at(u, [0])", "solver.tolerance": 1e-12}
    case = tmp_path, "dt(u + u^3) = laplace(u)", keys
    walls = [flux("xmin", 1), value("xmax", "sin(t)")]
    whole = typed(*case, boundary=walls)[0]
    typed(*case, boundary=walls, output=tmp_path / "out", max_steps=2)
    resumed = typed(*case, boundary=walls, output=tmp_path / "out", resume=True)[0]
    assert resumed["monitors"] == pytest.approx(whole["monitors"], rel=1e-10)
    assert resumed["balance"]["u"]["boundary"] == pytest.approx(
        whole["balance"]["u"]["boundary"], rel=1e-10
    )


@pytest.mark.parametrize(
    ("drift", "carried"),
    [
        pytest.param("div(3*u)", 6, marks=pytest.mark.parallel),
        ("3*grad(u)", 6),
        ("u^2*grad(u)", 8 / 3),
        ("div(exp(u))", math.exp(2)),
    ],
)
def test_drift_through_a_wall_that_is_not_named(shared_path, drift, carried):
    """An even field stays so, and its drift goes in at one end and out at the other."""
    keys = {"fields.u.initial": 2, "time": {"end": 1, "steps": 1}}
    summary, said = typed(
        shared_path, f"dt(u) + {drift} = laplace(u)", keys, boundary=[value("xmin", 2)]
    )
    assert summary["balance"]["u"]["boundary"] == pytest.approx({"xmin": carried, "xmax": -carried})
    assert summary["balance"]["u"]["source"] == pytest.approx(0, abs=1e-9)
    assert len(said) == 1 and "out through xmax" in said[0] and "xmin" not in said[0]


def test_a_wall_that_is_named_or_closed_gets_no_warning(tmp_path):
    keys = {"fields.u.initial": 2, "time": {"end": 1, "steps": 1}}
    assert not typed(tmp_path, "dt(u) + div(3*u) = laplace(u)", keys, boundary=[flux("all", 0)])[1]
    summary, said = typed(tmp_path, "dt(u) = div(grad(u) - 3*u)", keys)
    assert not said and summary["balance"]["u"]["stored"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("velocity", "is_open"), [("[1, 0]", True), ("[0, 1]", False)])
def test_check_does_not_call_an_open_wall_closed(velocity, is_open):
    keys = {
        "fields.u.equation": f"dot({velocity}, grad(u)) = laplace(u)",
        "boundary": [value(["ymin", "ymax"], 0)],
    }
    (line,) = (line for line in check_case(case_of(keys), MPI.COMM_SELF) if "xmin" in line)
    assert ("zero flux" not in line) == ("drift carries u" in line) == is_open


def test_from_python_with_an_edit_on_the_way():
    mesh = parfem.grid_mesh(LINE["mesh.cells"])
    u, power, balance = (
        parfem.Function(parfem.FunctionSpace(mesh), "T"),
        parfem.Constant(mesh, 1),
        parfem.Balance(),
    )
    v = TestFunction(u.space)
    steady = dot(grad(u), grad(v)) * dx - power * v * mesh.ds("xmax")
    for now in parfem.evolve(parfem.Dt(u) * v * dx + steady, u, end=2, every=1, balance=balance):
        assert balance["T"]["stored"] == pytest.approx([0, 1, 4][round(now)], abs=1e-7)
        power.assign(1 + 2 * round(now))
    parfem.solve(steady == 0, u, parfem.DirichletBC(u.space, 0, "xmin"), balance=balance)
    assert balance["T"]["boundary"] == pytest.approx({"xmin": -5, "xmax": 5})
