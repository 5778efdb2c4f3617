"""The stirred reaction, from the command line, the case file and Python."""

import contextlib
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from ufl import dx

import parfem
from launching import Job, mpi_launcher
from parfem.kernels import cache
from runs import summary_of
from viewing import view

pytestmark = pytest.mark.optimized

EXAMPLES = Path(__file__).parents[2] / "examples"
BACKWARD_EULER = {"time.method": "backward-euler", "time.step": 0.01, "solver.quadrature": 4}
# DOLFINx 0.11 with those settings and a direct solver, at t = 5.
TOTAL_A, TOTAL_B, PROBE_A = 0.2826809527, 0.2535032205, 0.1078432086


def monitors_of(folder):
    return np.genfromtxt(folder / "monitors.csv", delimiter=",", names=True)


def run(folder, overrides):
    return parfem.run(EXAMPLES / "reaction.toml", overrides, output=folder), monitors_of(folder)


def feed_in_unit_disc():
    """The integral of either feed, by Gauss's rule in the radius and the trapezoidal one around."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    r, angle = (nodes[:, None] + 1) / 2, np.linspace(0, 2 * np.pi, 200, endpoint=False)
    feed = np.exp(-50 * (r**2 + 0.75**2 - 1.5 * r * np.cos(angle)))
    return np.pi * weights @ (feed * r).mean(axis=1)


@pytest.fixture(scope="module")
def as_shipped(tmp_path_factory):
    """The output folder and the process of `parfem` with no arguments, on 2 ranks."""
    here = tmp_path_factory.mktemp("reaction")
    (here / "reaction.out").mkdir()
    command = (mpi_launcher(), "-n", 2, sys.executable, "-m", "parfem")
    with contextlib.closing(Job(command, cwd=here)) as job:
        return here / "reaction-2.out", job.wait(150)


def test_no_arguments_run_the_example_beside_earlier_results(as_shipped):
    folder, done = as_shipped
    assert done.returncode == 0 and done.stdout.count("parfem new") == 1
    assert summary_of(folder)["time"] == 5


def test_the_example_agrees_with_dolfinx_to_the_error_of_its_steps(as_shipped):
    summary = summary_of(as_shipped[0])
    assert summary["monitors"] == pytest.approx({"total_A": TOTAL_A, "total_B": TOTAL_B}, rel=1e-3)


@pytest.mark.parallel
def test_the_reaction_conserves_twice_A_less_B(shared_path):
    feeds = "integral(2*exp(-50*((x + 0.75)^2 + y^2)) - exp(-50*((x - 0.75)^2 + y^2)))"
    overrides = {"monitors.feeds": feeds, "output.every": 1}
    _, rows = run(shared_path / "out", overrides)
    assert rows["feeds"] == pytest.approx(feed_in_unit_disc(), rel=1e-4)  # the mesh is a polygon
    assert rows["total_A"][-1] < 0.95 * 5 * feed_in_unit_disc()  # so a good part has reacted
    assert 2 * rows["total_A"] - rows["total_B"] == pytest.approx(
        rows["t"] * rows["feeds"], rel=1e-6
    )


def test_vtk_reads_every_frame_with_its_time_and_values(as_shipped):
    folder, _ = as_shipped
    frames, rows = view(folder / "solution.xdmf"), monitors_of(folder)
    assert [frame.time for frame in frames] == pytest.approx(np.linspace(0, 5, 101), abs=1e-12)
    areas = frames[0].sizes("Area")
    for frame in frames:
        (row,) = rows[np.isclose(rows["t"], frame.time, rtol=0, atol=1e-12)]
        for name in "AB":
            total = areas @ frame.point_fields[name][frame.cells].mean(axis=1)
            assert total == pytest.approx(row[f"total_{name}"], rel=1e-10)
    # Each species peaks by its own inlet, a little way downstream.
    for name, inlet in {"A": [-0.75, 0], "B": [0.75, 0]}.items():
        peak = frames[1].points[frames[1].point_fields[name].argmax(), :2]
        assert np.linalg.norm(peak - inlet) < 0.15
        assert inlet[0] * peak[1] > 0


def test_a_loop_in_python_gives_the_numbers_of_the_case_file(tmp_path, monkeypatch):
    overrides = {**BACKWARD_EULER, "monitors.probe": "at(A, [-0.5, -0.5])", "output.fields": []}
    summary, _ = run(tmp_path / "out", overrides)
    from_case = [summary["monitors"][name] for name in ("total_A", "total_B", "probe")]
    assert from_case == pytest.approx([TOTAL_A, TOTAL_B, PROBE_A], rel=1e-5)

    monkeypatch.chdir(tmp_path)
    loop = runpy.run_path(str(EXAMPLES / "time_loop.py"))
    u = loop["u"]
    from_loop = [loop["total_A"], loop["total_B"], u.sub(0)(-0.5, -0.5)]
    assert from_loop == pytest.approx(from_case, rel=1e-5)

    # Without the reaction, a step adds the feed and nothing else. Every library that is not yet
    # in this process, whether compiled or read from disk, comes through the patched function.
    total_A = loop["A"] * dx
    before = parfem.assemble(total_A)
    monkeypatch.setattr(cache, "_load_or_build", lambda *_: pytest.fail("a new kernel was needed"))
    loop["K"].assign(0)
    loop["dt"].assign(0.5)
    loop["eps"].assign(0.2)
    parfem.solve(loop["F"] == 0, u)
    assert parfem.assemble(total_A) - before == pytest.approx(0.5 * feed_in_unit_disc(), rel=1e-4)
