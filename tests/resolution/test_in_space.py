"""No quadrature passes over the data unnoticed."""

import math
import re

import numpy as np
import pytest

from typed import flux, typed, value

SQUARE = {"mesh.shape": "rectangle", "mesh.cells": 8}
CUBE = {"mesh.shape": "box", "mesh.cells": 3, "mesh.cell": "hexahedron"}
HELD = [value("xmin", 0)]


def reported(said):
    """The place, the total that the run has, and the true one."""
    (warning,) = said
    place, seen, true = re.search(
        r"near \[(.*?)\].*out as (\S+), but is about (\S+)\.", warning
    ).groups()
    return np.array(place.split(","), dtype=float), float(seen), float(true)


@pytest.mark.parametrize(
    ("keys", "source", "total", "x"),
    [
        pytest.param(SQUARE, "exp((x - 1)/1e-3)/1e-3", 1, 1, marks=pytest.mark.parallel),
        (SQUARE, "exp(-((x - 0.33)^2 + (y - 0.6)^2)/1e-10)/1e-10", math.pi, 0.33),
        (SQUARE, "where(abs(x + y/5 - 0.4) < 1e-3, 1, 0)", 2e-3, 0.3),
        ({}, "exp(-((x - 0.525)/1e-3)^2)", 1e-3 * math.sqrt(math.pi), 0.525),  # on a Gauss point
        (CUBE, "exp((x - 1)/1e-5)/1e-5", 1, 1),
        # Enough cells for the search to begin with boxes.
        ({"mesh.cells": 10_000}, "exp(-((x - 0.52521)/1e-7)^2)", 1e-7 * math.sqrt(math.pi), 0.525),
    ],
)
def test_a_thin_source(shared_path, keys, source, total, x):
    summary, said = typed(shared_path, f"-laplace(u) = {source}", keys, boundary=HELD)
    place, seen, true = reported(said)
    assert source in said[0] and "fields.u.equation" in said[0]
    assert seen == pytest.approx(summary["balance"]["u"]["source"], rel=1e-3, abs=1e-9 * total)
    assert true == pytest.approx(total, rel=0.05) and abs(place[0] - x) < 0.2


def test_a_thin_flux_that_comes_later(tmp_path):
    spot = flux("ymax", "exp(-((x - 0.33)/1e-4)^2)*where(t > 0.3 and t < 0.4, 1, 0)")
    _, said = typed(tmp_path, "dt(u) = laplace(u)", SQUARE, {"time.end": 1}, boundary=[spot])
    place, _, true = reported(said)
    assert true == pytest.approx(1e-4 * math.sqrt(math.pi), rel=0.05)
    assert place == pytest.approx([0.3125, 1])


@pytest.mark.parametrize("centre", [0.5, 0.52])
def test_a_thin_initial_value(tmp_path, centre):
    keys = {
        "fields.u.initial": f"300 + 1000*exp(-((x - {centre})/1e-3)^2)",
        "time": {"end": 1, "steps": 1},
    }
    _, seen, true = reported(typed(tmp_path, "dt(u) = laplace(u)", keys)[1])
    assert seen == pytest.approx(350 if centre == 0.5 else 300) and true == pytest.approx(
        301.8, abs=0.5
    )


@pytest.mark.parametrize(
    "data",
    [
        "exp(-50*((x - 0.3)^2 + y^2))",
        "where(x < 0.5, 1, 0)",
        "sin(9*x)*sin(7*y)",
        "(x^2 + y^2)^-0.25",
    ],
)
def test_resolved_data_get_no_warning(tmp_path, data):
    keys = {"fields.u.initial": "where(x < 0.5, 1, 0)", "time": {"end": 1, "steps": 1}}
    assert not typed(tmp_path, f"dt(u) - laplace(u) = {data}", SQUARE, keys)[1]


@pytest.mark.parallel
@pytest.mark.parametrize(("wall", "is_frozen"), [(1.05, True), (20, False)])
def test_a_flux_that_no_quadrature_point_sees(shared_path, wall, is_frozen):
    """With the enthalpy as the field, only a sliver of the first cell is molten."""
    time = {"time": {"end": 0.1, "steps": 10, "method": "backward-euler"}}
    _, said = typed(
        shared_path, "dt(u) = laplace(max(u - 1, 0))", time, boundary=[value("xmin", wall)]
    )
    assert any("does not resolve the flux of u near [0.025]" in line for line in said) == is_frozen
    assert is_frozen or not any(line.startswith("warning") for line in said)
