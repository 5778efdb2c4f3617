"""A shortfall gets its one cause and its place, in cases whose cause is known."""

import re

import meshio
import numpy as np
import pytest

from case_models import INTERVAL, case_of, equation
from parfem.parallel.agreement import on_root
from parfem.studies.verify import verify

HELD = {"boundary": [{"on": "all", "value": 0}]}
LINE = INTERVAL | {"mesh.cells": 8}
KEYWORDS = ("corner", "condition", "coefficient", "curved", "initial", "locking", "tolerance")


@pytest.fixture
def cause(comm):
    def cause(*overrides, levels=3, direction="space"):
        text = next(verify(case_of(*overrides), levels, direction, comm).shortfalls())
        assert sum(word in text for word in KEYWORDS) <= 1
        return text

    return cause


@pytest.fixture
def fan(comm, shared_path):
    """A mesh of triangles from the origin to points on the unit circle, at these angles."""

    def fan(degrees):
        angles, path = np.radians(degrees), shared_path / "fan.vtu"
        points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
        rim = np.arange(1, len(degrees))
        cells = np.column_stack([0 * rim, rim, np.where(degrees[1:] == 360, 1, rim + 1)])
        points = np.pad(points[: cells.max() + 1], ((0, 0), (0, 1)))
        on_root(comm, lambda: meshio.write_points_cells(path, points, [("triangle", cells)]))
        return {"mesh": {"file": str(path), "refine": 1}}

    return fan


def place(text):
    found = re.search(r"(?:at|near) (?:x = ([-\d.e]+)|\((.*?)\))", text)
    return [float(number) for number in (found[1] or found[2]).split(",")]


@pytest.mark.parallel
def test_a_reentrant_corner(cause, fan):
    text = cause(fan(np.arange(0, 331, 66)), HELD, levels=4)
    assert "re-entrant corner at (0, 0)" in text


@pytest.mark.parallel
def test_a_change_of_boundary_condition(cause):
    part = {"mesh.boundaries.part": "y == 0 and x < 0.5", "boundary.0": {"on": "part", "value": 0}}
    assert "boundary condition changes at (0.5, 0)" in cause(part)


@pytest.mark.parametrize(
    ("exact", "named", "radius"),
    [("(1 - x^2 - y^2)/4", "curved wall", 1), ("(1 - x^2 - y^2)/5", "`exact`", 0)],
)
def test_a_polygon_is_blamed_only_for_what_it_explains(cause, fan, exact, named, radius):
    text = cause(fan(np.arange(0, 361, 20)), HELD, {"fields.u.exact": exact}, levels=4)
    assert named in text
    assert np.hypot(*place(text)) == pytest.approx(radius, abs=0.2)


@pytest.mark.parametrize(
    "data",
    [
        equation("-laplace(u) = where(x < 1/3, 1, 0)") | HELD,
        # Its last order is 2.2, by luck.
        equation("div(where(x < 1/3, 1, 10)*grad(u)) = 0")
        | {"fields.u.exact": "min(2.5*x, 0.75 + 0.25*x)"}
        | {"boundary": [{"on": "all", "value": "exact"}]},
    ],
    ids=["source", "coefficient"],
)
def test_a_jump_inside_cells(cause, data):
    text = cause(LINE, data, levels=4)
    assert "has a jump inside the cells" in text
    assert place(text) == pytest.approx([1 / 3], abs=1 / 64)


@pytest.mark.parametrize(
    ("direction", "cells"), [("space", 8), ("time", 100)], ids=["in space", "ringing in time"]
)
def test_a_jump_in_the_initial_data(cause, direction, cells):
    step = equation("dt(u) = laplace(u)") | {"fields.u.initial": "x < 0.25", "mesh.cells": cells}
    time = {"time": {"end": 0.1, "steps": 4, "method": "crank-nicolson"}}
    text = cause(LINE, step, time, direction=direction)
    assert "the initial data of u have a jump" in text
    assert place(text) == pytest.approx([0.25], abs=0.03)


def test_a_jump_in_time(cause):
    time = {"time": {"end": 0.5, "steps": 10, "method": "crank-nicolson"}}
    switched = equation("dt(u) = laplace(u) + (t > 0.37)")
    assert "a jump at t = 0.37;" in cause(LINE, HELD, switched, time, levels=4, direction="time")


def test_a_thin_beam_locks(cause):
    beam = {
        "fields": {
            "w": {"equation": "-div(1e4*(grad(w) - r)) = 1"},
            "r": {"equation": "-laplace(r) = 1e4*(grad(w) - r)"},
        },
        "boundary": [{"on": "xmin", "field": name, "value": 0} for name in "wr"],
    }
    assert "locking" in cause(INTERVAL, beam)


def test_a_loose_solver(cause):
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.9, "snes_type": "ksponly"}
    known = {"fields.u.exact": "x*(1 - x)/2", "fields.u.initial": 0}
    assert "solver.petsc" in cause(HELD, INTERVAL, known, {"solver.petsc": loose})


def test_a_layer_thinner_than_the_cells_has_no_cause_but_a_place(cause):
    layer = equation("u = 1e-6*laplace(u)") | {"boundary": [{"on": "xmax", "value": 1}]}
    text = cause(LINE, layer)
    assert "names no cause" in text
    assert place(text) == pytest.approx([1], abs=0.1)
