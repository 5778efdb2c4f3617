"""Step control is not fooled, and does not crawl in silence."""

import numpy as np
import pytest

import parfem
from parfem.stepping.methods.schemes import RungeKutta
from typed import flux, typed, value, warnings_in

SOIL = {
    "mesh": {"shape": "interval", "upper": 10, "cells": 10},
    "define.Se": "(1 + (0.036*abs(u))^1.56)^-0.359",
    "define.K": "1.04*sqrt(Se)*(1 - (1 - Se^2.786)^0.359)^2",
    "fields.u.initial": -6000,
}
RAIN = "dt(0.352*Se) = div(K*grad(u + x))"


def spoil(monkeypatch, change, calls):
    """Make some attempts end with other values, which their estimate may or may not show."""
    attempt, count = RungeKutta.attempt, iter(range(10**6))

    def spoiled(scheme, state, step, estimating):
        new, error = attempt(scheme, state, step, estimating)
        if next(count) in calls:
            change(new.values[0][: scheme.dynamics.system.size], error)
        return new, error

    monkeypatch.setattr(RungeKutta, "attempt", spoiled)


@pytest.mark.parallel
@pytest.mark.parametrize("share", [1, 1e-9])
def test_a_runaway_step_excuses_neither_itself_nor_later_ones(shared_path, monkeypatch, share):
    def run_away(values, error):
        values[:] = 1e23
        error[:] = share * 1e23

    spoil(monkeypatch, run_away, [3])
    keys = {"fields.u.initial": 1, "time.end": 50, "output.every": 50, "monitors.u": "integral(u)"}
    summary, _ = typed(shared_path, "dt(u) = -u^3", keys)
    assert summary["monitors"]["u"] == pytest.approx(101**-0.5, rel=2e-4)


def test_a_step_whose_balance_does_not_close_is_rejected(tmp_path, monkeypatch):
    spoil(monkeypatch, lambda values, _: np.multiply(values, 1.2, out=values), [3])
    keys = {"fields.u.initial": 1, "time.end": 50, "output.every": 50, "monitors.u": "integral(u)"}
    summary, said = typed(tmp_path, "dt(u) = -u^3", keys)
    assert summary["monitors"]["u"] == pytest.approx(101**-0.5, rel=2e-4)
    assert not said


def test_a_crawl_ends_with_the_field_and_the_place(tmp_path, monkeypatch):
    """The front is thinner than a cell, and the node ahead would have to be drier than dry."""
    monkeypatch.setattr("parfem.stepping.lengths.crawl._WINDOW", 40)
    with pytest.raises(parfem.SolverError, match=r"steps stay near .* u at \[[89]\].*resolve"):
        typed(tmp_path, RAIN, SOIL, {"time.end": 2}, boundary=[flux("xmax", 0.5)])


def test_a_finer_quadrature_takes_that_front(tmp_path):
    keys = {"time": {"end": 2, "steps": 4, "method": "backward-euler"}, "solver.quadrature": 16}
    summary, _ = typed(tmp_path, RAIN, SOIL, keys, boundary=[flux("xmax", 0.5)])
    assert summary["balance"]["u"]["stored"] == pytest.approx(1, rel=1e-7)


@pytest.mark.parallel
def test_a_fixed_step_with_no_root_is_taken_in_parts(shared_path):
    """Backward Euler has no step longer than 1/(4 u). It overshoots, so u ends above 1/(1 - t)."""
    keys = {"fields.u.initial": 1, "monitors.u": "integral(u)"}
    time = {"time": {"end": 0.3, "steps": 1, "method": "backward-euler"}}
    summary, said = typed(shared_path, "dt(u) = u^2", keys, time)
    half = (1 - (1 - 0.6) ** 0.5) / 0.3
    assert summary["monitors"]["u"] == pytest.approx((1 - (1 - 0.6 * half) ** 0.5) / 0.3, rel=1e-7)
    assert summary["steps"] == 1 and "shorter parts" in said[0] and not warnings_in(said)


@pytest.mark.parametrize("method", ["auto", "midpoint", "heun"])
def test_bounds_hold_in_time_and_are_reported(tmp_path, method):
    keys = {"fields.u.initial": 1, "fields.u.bounds": [0, np.inf], "monitors.u": "minimum(u)"}
    time = {"time": {"end": 2, "steps": 8, "method": method}}
    summary, said = typed(tmp_path, "dt(u) = -1", keys, time)
    assert summary["monitors"]["u"] == 0
    assert len(said) == 1 and "ends on its bounds" in said[0]


def test_data_outside_the_bounds_are_refused(tmp_path):
    keys = {"fields.u.bounds": [0, 1], "time.end": 1}
    with pytest.raises(parfem.InputError, match=r"u at \[1\] lies outside"):
        typed(tmp_path, "dt(u) = laplace(u)", keys, boundary=[value("xmax", 2)])
