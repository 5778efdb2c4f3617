"""No step passes over the data."""

import math

import pytest
import ufl
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import TestFunction, dot, dx, grad

import parfem
from parfem import Constant, Dt, Function, FunctionSpace, assemble, evolve
from runs import rows_of
from typed import flux, listening, typed, value, warnings_in

SHAPES = {  # each of integral 1 in s
    "smooth": lambda s: ufl.exp(-(s**2)) / math.sqrt(math.pi),
    "window": lambda s: ufl.conditional(ufl.lt(abs(s), 1), 0.5, 0),
    "hat": lambda s: ufl.max_value(0, 1 - abs(s)),
    "soft window": lambda s: (ufl.tanh(4 * (s + 1)) - ufl.tanh(4 * (s - 1))) / 4,
}
ONE_FRAME = {"time.end": 1000, "output.every": 1000}
GAINED = {"fields.u.initial": 300, "monitors.gained": "integral(u - 300)"}
HEAT = "dt(u) = 0.01*laplace(u)"


@pytest.fixture(scope="module")
def bar():
    return Function(FunctionSpace(parfem.grid_mesh(4)))


@settings(max_examples=12)
@example(shape="smooth", place=0.777, decades=6, start=300)
@example(shape="window", place=0.123, decades=6, start=0)
@given(
    shape=st.sampled_from(list(SHAPES)),
    place=st.floats(0.1, 0.9),
    decades=st.floats(2, 6),
    start=st.sampled_from([0, 300]),
)
def test_a_pulse_of_any_place_and_width_delivers_its_integral(bar, shape, place, decades, start):
    u, v, mesh = bar, TestFunction(bar.space), bar.space.mesh
    centre, width = Constant(mesh, place), Constant(mesh, 10**-decades)
    pulse = SHAPES[shape]((parfem.Time(mesh) - centre) / width) / width
    form = (Dt(u) * v + dot(grad(u), grad(v))) * dx - pulse * v * mesh.ds("xmin")
    u.assign(start)
    _, said = listening(lambda: list(evolve(form, u, end=1, every=1)))
    assert assemble(u * dx) - start == pytest.approx(1, rel=1e-3)
    assert not said


def test_adaptive_steps_end_where_a_condition_on_the_time_switches(tmp_path):
    source, folder = "where(0.5 < t and 100*t < 51 and x < 2 + t, 1, 0)", tmp_path / "out"
    typed(tmp_path, f"dt(u) = {source}", {"time.end": 1, "output.every": 1}, output=folder)
    assert {0.5, 0.51} <= set(rows_of(folder, "steps.csv")[:, 0])


@pytest.mark.parallel
def test_a_train_of_windows(shared_path):
    train = "where(mod(t, 250) > 100 and floor(t/250) < ceil(2.5), mod(t, 250) < 100.01, 0)"
    summary, said = typed(shared_path, HEAT, ONE_FRAME, GAINED, boundary=[flux("xmin", train)])
    assert summary["monitors"]["gained"] == pytest.approx(0.03, rel=1e-6)
    assert not said


@pytest.mark.parametrize(
    ("equation", "keys", "gained"),
    [
        # In a coefficient, with a time for each region.
        (
            "dt(u) = -u*exp(-((t - when)/0.01)^2)/(0.01*sqrt(pi))",
            {
                "mesh.regions": {"a": "x < 0.5", "b": "x > 0.5"},
                "define.when": {"a": 333, "b": 777},
                "fields.u.family": "discontinuous",
            },
            300 * (1 / math.e - 1),
        ),
        # A source that sweeps through the mesh.
        ("dt(u) = 1000*exp(-((x - 10*(t - 555))/0.2)^2)/(0.2*sqrt(pi))", {}, 100),
        # Peaks that come again and again.
        ("dt(u) = 1000*exp(-1e8*sin(pi*(t + 70)/400)^2)", {}, 2 * 40 / math.sqrt(math.pi)),
    ],
)
def test_other_shapes_of_pulse(tmp_path, equation, keys, gained):
    summary, said = typed(tmp_path, equation, ONE_FRAME, GAINED, keys)
    assert summary["monitors"]["gained"] == pytest.approx(gained, rel=1e-3)
    assert not said


def test_a_train_too_long_to_follow_is_said_to_be(tmp_path):
    equation = "dt(u) = exp(-1e6*sin(100*pi*t + 1)^2)"
    _, said = typed(tmp_path, equation, ONE_FRAME, max_steps=1)
    assert ["too many pulses" in line for line in said] == [True]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_pulse_in_a_boundary_value(tmp_path):
    """The integral of u in time solves the steady equation, so its mean is half the pulse's."""
    keys = {
        "fields.s.equation": "dt(s) = u",
        "monitors.seen": "integral(s)",
        "mesh.cells": 4,
    }
    pulse = value("xmin", "exp(-((t - 432.1)/0.01)^2)/(0.01*sqrt(pi))")
    ends = [end | {"field": "u"} for end in (pulse, value("xmax", 0))]
    summary, _ = typed(tmp_path, "dt(u) = laplace(u)", ONE_FRAME, keys, boundary=ends)
    assert summary["monitors"]["seen"] == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("data", "is_missed"),
    [
        ("exp(-((t - 105)/0.1)^2)", True),
        ("exp(-((t - 110)/0.1)^2)", True),  # a step ends on its peak, and takes far too much
        ("where(abs(t - 105) < 1, 1, 0)", True),
        ("exp(-((t - 105)/30)^2)", False),
        ("where(t > 200 and t <= 300, 1, 0)", False),
        ("sin(t/50) + t/100", False),
    ],
)
def test_fixed_steps_that_miss_the_data_get_a_warning(tmp_path, data, is_missed):
    time = {"time": {"end": 1000, "step": 10, "method": "backward-euler"}, "output.every": 1000}
    summary, said = typed(tmp_path, HEAT, GAINED, time, boundary=[flux("xmin", data)])
    assert summary["steps"] == 100
    assert [data in line and "boundary.0.flux" in line for line in warnings_in(said)] == [
        True
    ] * is_missed
