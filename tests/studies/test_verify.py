"""`parfem verify` and `parfem check`."""

import json
import math
import re

import numpy as np
import pytest

from parfem.case.load import load_case
from parfem.parallel.errors import InputError
from parfem.studies.check import check_case
from parfem.studies.fit import ErrorModel, extrapolated, from_differences, observed_order
from parfem.studies.report import report_lines
from parfem.studies.verify import verify

HEAT = """
[mesh]
shape = "interval"
cells = [8]

[fields.u]
equation = "dt(u) = laplace(u) + (pi^2 - 1)*exp(-t)*sin(pi*x)"
initial = "sin(pi*x)"
exact = "exp(-t)*sin(pi*x)"

[[boundary]]
on = "all"
value = 0

[time]
end = 1
steps = 10
method = "bdf2"

[monitors]
heat = "integral(u)"
"""
HEAT_AT_END = 2 / math.pi / math.e


@pytest.fixture
def case(tmp_path):
    (tmp_path / "heat.toml").write_text(HEAT)
    return lambda **keys: load_case(
        tmp_path / "heat.toml", {k.replace("__", "."): v for k, v in keys.items()}
    )


def test_two_steps_predict_the_finer_mesh():
    model = ErrorModel.fit([(1, 1, 0.874e-3), (0.5, 1, 0.857e-3)], p=2, q=2)
    assert model.error(1, 0.5) == pytest.approx(0.2355e-3, abs=1e-8)
    assert model.error(0.5, 0.5) == pytest.approx(0.2185e-3, abs=1e-8)
    assert model.dominant == "space"


def test_extrapolation_is_exact_on_a_pure_power():
    errors = 3 * 0.25 ** np.arange(4)
    assert from_differences(list(-np.diff(errors)), expected=2) == pytest.approx(errors)
    assert extrapolated(list(7 + errors), expected=2)[0] == pytest.approx(7)
    assert observed_order([1e-3, 1.25e-4, 1e-15], noise=1e-12) == pytest.approx(3)
    assert observed_order([1e-14, 1e-15], noise=1e-12) is None


@pytest.mark.parallel
@pytest.mark.parametrize("exact", ["exp(-t)*sin(pi*x)", None])
def test_orders_and_error_bars_with_and_without_an_exact_solution(case, comm, exact):
    result = verify(case(fields__u__exact=exact), 3, "both", comm)
    report = result.as_json()
    assert report["space"]["u"]["rate_L2"] == pytest.approx(2, abs=0.05)
    assert report["space"]["u"]["rate_H1"] == pytest.approx(1, abs=0.05)
    # The mesh's error is thirty times the step's, and still does not hide this order.
    assert report["time"]["u"]["rate_L2"] == pytest.approx(2, abs=0.15)
    assert (report["dominant"], report["shortfalls"]) == ("space", [])
    heat = report["monitors"]["heat"]
    assert 0.8 * heat["error"] < abs(heat["value"] - HEAT_AT_END) < heat["error"]
    assert abs(heat["limit"] - HEAT_AT_END) < heat["limit_error"] < 0.1 * heat["error"]
    assert "space dominates" in "\n".join(report_lines(result))


def test_time_can_dominate(case, comm):
    coarse_in_time = case(time__method="backward-euler", mesh__cells=[64])
    assert verify(coarse_in_time, 3, "both", comm).dominant() == "time"


def test_a_solution_that_the_elements_hold_passes(case, comm):
    linear = case(
        fields__u={"equation": "dt(u) = laplace(u)", "exact": "t*x", "manufacture": True},
        boundary__0__value="exact",
    )
    result = verify(linear, 3, "both", comm)
    assert result.as_json()["space"]["u"]["rate_L2"] is None
    assert not list(result.shortfalls())


def test_a_singularity_is_named(case, comm):
    rough = case(
        time=None,
        fields__u={"equation": "-laplace(u) = 0", "exact": "x^0.75", "manufacture": True},
        boundary__0__value="exact",
    )
    (shortfall,) = verify(rough, 3, "both", comm).shortfalls()
    assert "source is singular near x = 0;" in shortfall
    with pytest.raises(InputError, match="steady"):
        verify(rough, 3, "time", comm)


def test_a_wrong_source_fails_on_the_command_line(case, launch, tmp_path):
    wrong = "fields.u.equation=dt(u) = laplace(u) + (pi^2 + 1)*exp(-t)*sin(pi*x)"
    command = ["-m", "parfem", "verify", case().path, "--levels", "3", "--in", "space"]
    done = launch(3, *command, "--json", "--set", wrong, cwd=tmp_path, timeout=120)
    assert done.returncode == 3
    assert abs(json.loads(done.stdout)["space"]["u"]["rate_L2"]) < 0.1
    assert done.stderr.count("check the source") == 1
    assert launch(1, *command, cwd=tmp_path, timeout=120).returncode == 0
    assert (tmp_path / "heat.verify.png").read_bytes().startswith(b"\x89PNG")


def numbers(lines, start):
    (line,) = (line for line in lines if line.startswith(start))
    return [float(word) for word in re.findall(r" (\d[\d.e+-]*)", line)]


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [10, 400])
def test_check_gives_the_eigenvalues_of_lumped_p1(case, comm, cells):
    lines = list(check_case(case(mesh__cells=[cells], time__mass="lumped"), comm))
    least, greatest = 4 * cells**2 * np.sin(np.pi * np.array([1, cells - 1]) / cells / 2) ** 2
    assert numbers(lines, "eigenvalues") == pytest.approx([least, greatest], rel=1e-3)
    assert numbers(lines, "largest stable")[0] == pytest.approx(2 / greatest, rel=1e-3)


@pytest.mark.parallel
def test_check_shows_a_steady_case(case, comm):
    steady = case(time=None, fields__u={"equation": "8*grad(u) - 0.25*laplace(u) = 1"})
    text = "\n".join(lines := list(check_case(steady, comm)))
    assert "grad(test(u))" in text
    assert "all: u = 0" in text
    assert "9 unknowns, 2 of them prescribed" in text
    assert numbers(lines, "cell Peclet") == pytest.approx([8 / 8 / (2 * 0.25)])
