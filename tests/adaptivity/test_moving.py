"""[adapt] beside [time], and adaptive runs that stop and go on."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from ufl import TestFunction, dot, dx, exp, grad

import parfem
from modelled import monitors, summary, written
from parfem.kernels import cache
from parfem.parallel.agreement import on_root
from runs import rows_of
from typed import listening, warnings_in

PULSE = """
    mesh = { shape = "interval", cells = 10 }
    fields.u.equation = "dt(u) = 0.01*laplace(u)"
    fields.u.exact = "exp(-((x - 0.2 - 0.6*t)/0.02)^2)"
    fields.u.manufacture = true
    time.end = 0.3
    adapt.max_unknowns = 150
    output.every = 0.1
    monitors.total = "integral(u)"
"""
SPREADING = """
    mesh = { shape = "rectangle", cells = 4 }
    define.held = "u"
    fields.u.equation = "dt(held) = div(0.01*grad(u) - [0.2, -0.1]*u)"
    fields.u.initial = "exp(-((x - 0.4)^2 + (y - 0.55)^2)/0.05^2)"
    time = { end = 1, steps = 20 }
    adapt = { max_unknowns = 500, fraction = 0.95 }
    output.fields = []
    monitors.total = "integral(held)"
"""
CORNER = """
    mesh = { shape = "rectangle", cells = 3, cell = "quadrilateral" }
    fields.u.equation = "-laplace(u) = exp(-50*(x^2 + y^2))"
    boundary = [{ on = "xmax", value = 0 }]
    adapt.max_unknowns = 400
    monitors.total = "integral(u)"
"""


@pytest.mark.parametrize("keys", [{}, {"time.steps": 30}, {"time.method": "radau5"}])
def test_a_pulse_does_not_outrun_its_cells(shared_path, keys):
    """Interpolation on as many equal cells errs by h^2 |u''| / sqrt(120) = 2.8e-3."""
    found = summary(shared_path, PULSE, keys)
    assert found["errors"]["u"]["L2"] < 2.8e-3 / 5
    assert found["most_unknowns"] <= 150
    assert abs(found["balance"]["u"]["error"]) < 1e-6


def test_a_tolerance_sets_the_error_and_a_budget_that_prevents_it_is_named(shared_path):
    """The H1 norm of the pulse is (pi/2)^(1/4) / sqrt(0.02)."""
    keys = {"adapt.max_unknowns": None, "adapt.tolerance": 0.03}
    error = summary(shared_path, PULSE, keys)["errors"]["u"]["H1"]
    assert 0.005 < error / ((math.pi / 2) ** 0.25 / math.sqrt(0.02)) < 0.03
    path, keys = written(shared_path, PULSE), {"adapt.tolerance": 1e-4, "time.end": 0.02}
    _, said = listening(lambda: parfem.run(path, keys, output=shared_path / "short"))
    assert MPI.COMM_WORLD.rank or "max_unknowns = 150 allows no more" in warnings_in(said)[0]


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The recursion limit")
@settings(max_examples=3, phases=[Phase.generate])
@given(
    method=st.sampled_from(["auto", "bdf3", "midpoint", "radau3"]),
    held=st.sampled_from(["u", "u + u^3", "(1 + x)*u"]),
    budget=st.integers(400, 700),
)
def test_what_is_stored_is_kept(shared_path, method, held, budget):
    keys = {"time.method": method, "define.held": held, "adapt.max_unknowns": budget}
    out = shared_path / "out"
    found = summary(shared_path, SPREADING, keys, output=out, overwrite=True)
    assert found["adaptations"] > summary(shared_path, SPREADING, keys, max_steps=1)["adaptations"]
    assert rows_of(out)[:, 1] == pytest.approx(found["monitors"]["total"], rel=1e-7)
    assert abs(found["balance"]["u"]["error"]) < 1e-7


@pytest.mark.parallel
def test_walls_parts_and_global_unknowns_come_along(shared_path):
    text = """
        mesh = { shape = "rectangle", cells = 4, boundaries.joint = "x == 0.5" }
        fields.c = { equation = "dt(c) = 0.1*laplace(c)", initial = "exp(-50*(x^2 + y^2))" }
        fields.s = { on = "ymin", equation = "dt(s) = 0.1*laplace(s) + c - s" }
        fields.P = { family = "global", equation = "dt(P) = integral(c - P, 'xmin')" }
        boundary = [
          { on = "ymin", field = "c", flux = "s - c" },
          { on = "xmin", field = "c", flux = "P - c" },
          { on = "joint", field = "c", flux = "other(c) - c" },
        ]
        time = { end = 1, steps = 10, method = "bdf2" }
        adapt = { max_unknowns = 400, fraction = 0.9 }
        monitors.total = "integral(c) + integral(s, 'ymin') + P"
    """
    found = monitors(shared_path, text)["total"]
    assert rows_of(next(shared_path.glob("*.out")))[:, 1] == pytest.approx(found, rel=1e-7)


def test_a_weakly_driven_front_is_not_held_back_by_its_cells(shared_path):
    """It travels at exactly sqrt(2) a / w."""
    text = """
        mesh = { shape = "interval", cells = 8 }
        define = { w = 0.005, a = 0.01 }
        fields.u.equation = "dt(u) = laplace(u) + (u + a)*(1 - u^2)/w^2"
        fields.u.initial = "tanh((0.3 - x)/(sqrt(2)*w))"
        fields.u.degree = 2
        time.end = 0.04
        adapt.max_unknowns = 80
        output = { fields = [], every = 0.04 }
        monitors.way = "integral((1 + u)/2) - 0.3"
    """
    assert monitors(shared_path, text)["way"] == pytest.approx(0.08 * math.sqrt(2), rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["rectangle", "box"])
def test_ranks_share_evenly_the_meshes_of_one_rank(shared_path, shape):
    def meshes(comm):
        def build(mesh):
            V = parfem.FunctionSpace(mesh)
            u, v = parfem.Function(V), TestFunction(V)
            return ((parfem.Dt(u) + u.dx(0)) * v + 0.002 * dot(grad(u), grad(v))) * dx, u, None

        def peak(x):
            return exp(-200 * sum((own - 0.4) ** 2 for own in x))

        first = parfem.grid_mesh([2] * (2 + (shape == "box")), comm=comm)
        goal = {"max_unknowns": 600, "fraction": 0.9}
        for _, u in parfem.follow(build, first, end=0.2, step=0.02, initial=peak, **goal):
            mesh = u.space.mesh
            assert mesh.owned_cells < 1.3 * mesh.total_cells / comm.size
            yield mesh.total_cells, u.space.dim()

    together = list(meshes(MPI.COMM_WORLD))
    assert len(set(together)) > 1
    if MPI.COMM_WORLD.size > 1:
        assert on_root(MPI.COMM_WORLD, lambda: list(meshes(MPI.COMM_SELF))) == together


@pytest.mark.parallel
def test_thin_data_that_the_first_mesh_cannot_see_are_found(shared_path):
    """Each peak holds 1, and the source runs for a tenth."""
    text = """
        mesh = { shape = "interval", cells = 4 }
        define.first = "exp(-((x - 0.71)/0.002)^2)/(0.002*sqrt(pi))"
        define.later = "exp(-((x - 0.19)/0.002)^2)/(0.002*sqrt(pi))"
        fields.u.equation = "dt(u) = 0.001*laplace(u) + (0.5 < t < 0.6)*later"
        fields.u.initial = "20 + sin(pi*x) + first"
        time.end = 0.7
        adapt.max_unknowns = 300
        output.fields = []
        monitors.total = "integral(u) - 20 - 2/pi"
    """
    assert monitors(shared_path, text)["total"] == pytest.approx(1.1, rel=3e-3)


def test_a_peak_that_nothing_damps_keeps_its_height(shared_path):
    text = """
        mesh = { shape = "rectangle", cells = 8 }
        fields.u.equation = "dt(u) + dot([1, 1], grad(u)) = 0"
        fields.u.exact = "exp(-((x - 0.3 - t)^2 + (y - 0.3 - t)^2)/0.05^2)"
        fields.u.degree = 2
        time = { end = 0.3, steps = 30 }
        adapt.max_unknowns = 2500
        output.fields = []
        monitors.peak = "at(u, [0.6, 0.6])"
    """
    assert monitors(shared_path, text)["peak"] == pytest.approx(1, abs=0.02)


def test_a_point_source_does_not_draw_the_steps_down_with_its_cells(shared_path):
    text = """
        mesh = { shape = "rectangle", cells = 4 }
        fields.T.equation = "dt(T) = 0.001*laplace(T) + delta([0.3 + t/4, 0.43])"
        time = { end = 0.3, tolerance = 1e-3 }
        adapt.max_unknowns = 600
        output.fields = []
        monitors.moment = "integral((x - 0.3)*T)"
    """
    found = summary(shared_path, text, max_steps=150)
    assert found["monitors"]["moment"] == pytest.approx(0.3**2 / 8, rel=1e-2)


def test_a_wave_keeps_its_velocity(shared_path):
    keys = {"fields.u.equation": "dtt(u) = 0.36*laplace(u)", "fields.u.manufacture": False}
    keys |= {"fields.u.degree": 2, "adapt.max_unknowns": 200, "time.end": 0.1}
    found = summary(shared_path, PULSE, keys)
    assert found["errors"]["u"]["L2"] < 0.01 * math.sqrt(0.02 * math.sqrt(math.pi / 2))


def test_no_kernel_is_made_for_a_later_mesh(shared_path):
    summary(shared_path, PULSE, {"time.end": 0.05})
    known = set(cache._loaded)
    assert summary(shared_path, PULSE)["adaptations"] > 8
    assert set(cache._loaded) == known


@pytest.mark.parallel
@pytest.mark.parametrize(("text", "steps"), [(PULSE, 14), (CORNER, 3)], ids=["moving", "steady"])
def test_a_stopped_run_goes_on_with_its_mesh_on_other_ranks(shared_path, text, steps):
    path, out, comm = written(shared_path, text), shared_path / "out", MPI.COMM_WORLD
    whole = parfem.run(path, output=shared_path / "whole")
    if comm.rank == 0:
        stopped = parfem.run(path, output=out, max_steps=steps, comm=MPI.COMM_SELF)
        assert (stopped["status"], stopped["new_steps"]) == ("stopped", steps)
    comm.Barrier()
    found = parfem.run(path, output=out, resume=True)
    for key in ("steps", "cells", "most_unknowns"):
        assert found[key] == whole[key]
    assert len(found.get("cycles", ())) == len(whole.get("cycles", ()))
    assert found["monitors"] == pytest.approx(whole["monitors"], rel=1e-7)
    np.testing.assert_allclose(rows_of(out), rows_of(shared_path / "whole"), rtol=1e-7)


@pytest.mark.parallel
def test_a_time_limit_stops_a_steady_run_after_a_cycle(shared_path):
    found = summary(shared_path, CORNER, walltime=0)
    assert (found["stopped_by"], len(found["cycles"])) == ("the time limit", 1)


def test_the_table_cannot_go_between_two_parts_of_a_run(shared_path):
    path, out = written(shared_path, PULSE), shared_path / "out"
    parfem.run(path, output=out, max_steps=1)
    with pytest.raises(parfem.InputError, match="was run with this table"):
        parfem.run(path, {"adapt": None}, output=out, resume=True)


@pytest.mark.parallel
def test_a_stored_checkpoint_of_format_2_goes_on(shared_path):
    out, stored = shared_path / "out", Path(__file__).parent / "stopped-format-2"
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(stored, out)
    MPI.COMM_WORLD.Barrier()
    found = summary(shared_path, PULSE, {"output.fields": []}, output=out, resume=True)
    assert found["steps"] > json.loads((stored / "summary.json").read_text())["steps"] > 0
    assert found["monitors"]["total"] == pytest.approx(0.02 * math.sqrt(math.pi), rel=1e-3)
