"""The warning of wiggles comes when they are there, and only then."""

import re

import numpy as np
import pytest

import parfem
from case_models import BASE, case_of, model_of
from parfem.case.model.oscillations import swings
from parfem.studies.check import check_case

LAYER = {
    "mesh": {"shape": "interval", "cells": 20},
    "define": {"k": 0.0125},
    "fields.u.equation": "grad(u) = k*laplace(u)",
    "boundary": [{"on": "xmin", "value": 0}, {"on": "xmax", "value": 1}],
    "output.fields": [],
}
CARRIED = LAYER | {
    "mesh": {"shape": "interval", "cells": 60},
    "define": {"k": 1e-9},
    "fields.u.equation": "dt(u) + grad(u) = k*laplace(u)",
    "fields.u.initial": "exp(-100*(x - 0.3)^2)",
    "boundary": [{"on": "xmin", "value": 0}, {"on": "xmax", "flux": 0}],
    "time": {"end": 3, "steps": 150},
    "output.every": 3,
}


@pytest.fixture
def warnings(caplog, comm):
    return lambda: comm.bcast([m for m in caplog.messages if m.startswith("warning")])


@pytest.fixture
def run(shared_path, warnings):
    def run(keys):
        parfem.run(BASE, keys, output=shared_path / "out")
        return warnings()

    return run


@pytest.mark.parallel
def test_a_boundary_layer_is_told_with_its_size_and_place(run):
    # At a Peclet number of 2 the last nodes hold 1/9, -1/3 and 1, so the swing is 4/9.
    (warning,) = run(LAYER)
    assert "u oscillates from node to node by 0.44 (33 % of its range) near x = 0.925," in warning
    assert "Peclet number is 2;" in warning
    assert 'stabilize = "supg" in [fields.u]' in warning


@pytest.mark.parametrize(
    "change",
    [{"define.k": 0.03}, {"boundary.0.value": 1}, {"fields.u.stabilize": "supg"}],
    ids=["resolved", "flat", "stabilised"],
)
def test_a_layer_that_does_not_oscillate_is_not(run, change):
    assert not run(LAYER | change)


def test_check_cannot_know(comm, warnings):
    assert "cell Peclet number of u: 2" in list(check_case(case_of(LAYER), comm))
    assert not warnings()


def test_a_smooth_hill_is_carried_out_with_no_warning(run):
    assert not run(CARRIED)


def test_wiggles_that_have_left_by_the_end_are_told(run):
    wall = {"define.k": 0.002, "boundary": [{"on": "all", "value": 0}]}
    (warning,) = run(CARRIED | wall)
    place, time = map(float, re.search(r"near x = (\S+) at t = (\S+),", warning).groups())
    assert place > 0.9
    assert time == pytest.approx(0.7, abs=0.2)  # when the hill meets the wall


@pytest.mark.parallel
@pytest.mark.parametrize(("wiggle", "count"), [(0, 0), (0.1, 1)])
def test_one_component_of_degree_two_in_a_shear(wiggle, count, warnings):
    flow = {"shape": "vector", "degree": 2, "equation": "dot(grad(u), [1, 0]) = 0.001*laplace(u)"}
    model = model_of({"mesh.cells": 8, "fields.u": flow})
    model.u.interpolate(
        lambda x: [np.sin(5 * x[1]), x[1] + wiggle * np.cos(16 * np.pi * x[0]) * (x[0] > 0.6)]
    )
    model.oscillations.watch(0.0)
    model.oscillations.warn()
    assert len(warnings()) == count


@pytest.mark.parametrize(
    ("values", "size"),
    [
        (np.sin(np.pi * np.arange(20) / 2), 2),
        (np.sin(np.pi * np.arange(20) / 4), 0),
        (np.arange(20) % 10.0, 0),
        (np.arange(20) > 9.5, 0),
    ],
    ids=["four nodes a wave", "eight nodes a wave", "a sharp shock", "a sharp step"],
)
def test_only_quick_swings_both_ways_count(values, size):
    found = swings(np.column_stack([values, np.ones(20), np.full(20, 5)]), degree=1)
    assert max((swing for swing, _ in found), default=0) == pytest.approx(size)
