"""Runs that are made to take the solvers for large problems, against analysis and against LU."""

import numpy as np
import pytest

from parfem.linear import selection
from parfem.linear.matrix_free import cost
from parfem.linear.multigrid import meshes
from parfem.parallel.errors import InputError
from typed import flux, typed, value

pytestmark = pytest.mark.parallel
IN_BOTH = "multigrid in the degree and the mesh, without a matrix"
SQUARE = {"mesh.shape": "rectangle", "mesh.cell": "quadrilateral", "mesh.cells": 16}
SIZE = {"monitors.size": "integral(inner(u, u))"}
HELD = [value("xmin", 0)]


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(cost, "LEAST_WORK", 0)
    monkeypatch.setattr(cost, "_PER_CELL", -1e3)
    monkeypatch.setattr(meshes, "_COARSEST", 40)
    monkeypatch.setattr(meshes, "_LEAST_FOR_A_RANK", 1)
    for name in ("_SMALL", "_CHEAP_FACTORS", "_REUSED_FACTORS", "_FACTORS_OVER_FORMS"):
        monkeypatch.setattr(selection, name, 0)


def like_lu(folder, equation, *groups, boundary=HELD, tolerance=1e-7):
    """The solver's summary and the messages, once the answer is seen to be that of a matrix."""
    summary, said = typed(folder, equation, SIZE, *groups, boundary=boundary)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cost, "LEAST_WORK", np.inf)
        lu = {"solver.petsc.pc_type": "lu"}
        reference, _ = typed(folder, equation, SIZE, *groups, lu, boundary=boundary)
    assert summary["monitors"] == pytest.approx(reference["monitors"], rel=tolerance)
    return summary["solver"], said


@pytest.mark.parametrize(("degree", "name"), [(1, "multigrid in the mesh"), (2, IN_BOTH)])
def test_iterations_do_not_grow_with_the_mesh(shared_path, degree, name):
    counts = []
    for cells in (15, 120):
        keys = {"mesh.cells": cells, "fields.u.degree": degree, "monitors.total": "integral(u)"}
        summary, said = typed(shared_path, "-laplace(u) = 1", SQUARE, keys, boundary=HELD)
        assert summary["monitors"]["total"] == pytest.approx(
            1 / 3, rel=cells**-2 if degree == 1 else 1e-8
        )
        assert (summary["solver"]["linear"], said) == (name, [])
        counts.append(summary["solver"]["linear_iterations"])
    assert counts[1] <= 1.3 * counts[0] < 25


@pytest.mark.parametrize(
    "mesh",
    [
        {"mesh.shape": "disc", "mesh.size": 0.5, "mesh.refine": 3},
        {"mesh.shape": "rectangle", "mesh.cells": [33, 21], "mesh.periodic": ["y"]},
        {"mesh.shape": "rectangle", "mesh.cells": 32, "mesh.upper": [1, 0.01]},
        {"mesh.shape": "box", "mesh.cells": [9, 8, 11]},
    ],
    ids=["refined", "periodic", "stretched", "box"],
)
def test_meshes_that_can_be_coarsened(shared_path, mesh):
    table = {"mesh": {key.removeprefix("mesh."): given for key, given in mesh.items()}}
    held = [value("all" if "mesh.refine" in mesh else "xmin", 0)]
    solver, said = like_lu(shared_path, "-laplace(u) = 1 + x", table, boundary=held)
    assert (solver["linear"], said) == ("multigrid in the mesh", [])
    assert solver["linear_iterations"] < 30


@pytest.mark.parametrize("degree", [1, 2])
def test_elasticity_with_a_sliding_wall(shared_path, degree):
    keys = {"fields.u.shape": "vector", "fields.u.degree": degree, "mesh.cell": "triangle"}
    walls = [value("xmin", [0, 0]), {"on": "ymin", "field": "u[1]", "value": 0}]
    equation = "-div(2e9*sym(grad(u)) + 1e9*div(u)*I) = [1e3, -1e3]"
    solver, said = like_lu(shared_path, equation, SQUARE, keys, boundary=walls)
    assert "the mesh" in solver["linear"]
    assert (said, solver["linear_iterations"] < 40) == ([], True)


def test_a_floating_problem(shared_path):
    keys = {"fields.u.degree": 4, "mesh.cells": 6}
    solver, said = like_lu(shared_path, "-laplace(u) = x - 0.5", SQUARE, keys, boundary=[])
    assert (solver["linear"], said) == (IN_BOTH, [])


@pytest.mark.parametrize("stored", ["u", "u + u^2"])
def test_nonlinear_steps(shared_path, stored):
    keys = {"fields.u.degree": 2, "fields.u.initial": 1, "mesh.cell": "triangle"}
    time = {"time.end": 1, "time.steps": 4, "time.method": "bdf2", "solver.tolerance": 1e-10}
    equation, walls = f"dt({stored}) = div((1 + u)*grad(u))", [flux("xmin", "-5*u")]
    solver, said = like_lu(shared_path, equation, SQUARE, keys, time, boundary=walls)
    assert (solver["linear"], said) == (IN_BOTH, [])


@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_of_a_million(shared_path, degree):
    equation = (
        "-div(where(abs(x - 0.5625) < 0.125 and abs(y - 0.4375) < 0.125, 1e6, 1)*grad(u)) = 1"
    )
    solver, _ = like_lu(shared_path, equation, SQUARE, {"fields.u.degree": degree}, tolerance=1e-6)
    assert solver["linear"] != "multigrid in the mesh"


@pytest.mark.parametrize(
    ("equation", "keys"),
    [
        ("-laplace(u) = 1", {"mesh.upper": [1, 1e-3], "mesh.cells": [40, 10]}),
        ("-div(2*sym(grad(u)) + 1e5*div(u)*I) = [0, -1]", {"fields.u.shape": "vector"}),
    ],
    ids=["stretched", "incompressible"],
)
def test_a_stall_is_noticed(shared_path, monkeypatch, equation, keys):
    monkeypatch.setattr(selection, "_STALLED", {True: 15, False: 15})
    keys = keys | {"fields.u.degree": 2, "mesh.cell": "triangle"}
    _, said = like_lu(shared_path, equation, SQUARE, keys, tolerance=1e-5)
    assert "without a matrix) failed; going on with" in said[0]


def test_strong_advection_gets_a_matrix(shared_path):
    equation = "-0.02*laplace(u) + dot([1, 0.5], grad(u)) = 1"
    solver, _ = like_lu(shared_path, equation, SQUARE, {"fields.u.degree": 2, "mesh.cells": 4})
    assert "without a matrix" not in solver["linear"]


def test_an_option_that_needs_a_matrix_gets_one(shared_path):
    keys = {"fields.u.degree": 2, "solver.petsc.pc_type": "lu", "monitors.total": "integral(u)"}
    summary, _ = typed(shared_path, "-laplace(u) = 1", SQUARE, keys, boundary=HELD)
    assert summary["solver"]["linear"] == "lu, as asked"
    assert summary["monitors"]["total"] == pytest.approx(1 / 3, rel=1e-10)


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_explicit_steps(shared_path, mass):
    keys = {"fields.u.degree": 4, "fields.u.initial": "sin(pi*x/2)", "mesh.cells": 3}
    time = {"time.end": 0.2, "time.steps": 20, "time.method": "rk4", "time.mass": mass}
    equation, walls = "dtt(u) = laplace(u) - sin(u)", [value("xmin", "t^3")]
    solver, said = like_lu(shared_path, equation, SQUARE, keys, time, boundary=walls)
    assert (solver["linear_iterations"] == 0, said) == (mass == "lumped", [])


def test_an_unstable_step_is_refused_without_a_matrix(shared_path):
    """Lumped bilinear cells of side h have the highest frequency 2/h, and RK4 reaches sqrt(8)."""
    time = {"time.end": 1, "time.steps": 10, "time.method": "rk4", "time.mass": "lumped"}
    with pytest.raises(InputError, match=r"0\.08[89]"):
        typed(shared_path, "dtt(u) = laplace(u)", SQUARE, {"fields.u.initial": "x"}, time)
