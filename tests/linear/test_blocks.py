"""Coupled systems that are made to take the block preconditioners, against LU."""

import tempfile

import numpy as np
import pytest
from mpi4py import MPI

import parfem
from case_models import BASE
from parfem.linear import selection
from parfem.linear.blocks import schur
from parfem.linear.matrix_free import cost
from parfem.linear.multigrid import meshes
from typed import listening

pytestmark = pytest.mark.parallel
LID = "[4*x*(1 - x), 0]"
STRESS = "2*mu*sym(grad(u)) + 1.5*mu*div(u)*I - p*I"


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(meshes, "_COARSEST", 40)
    monkeypatch.setattr(meshes, "_LEAST_FOR_A_RANK", 1)
    for name in ("_SMALL", "_CHEAP_FACTORS", "_FACTORS_OVER_FORMS"):
        monkeypatch.setattr(selection, name, 0)
    monkeypatch.setattr(selection, "_FACTORS_OVER_BLOCKS", 0)
    monkeypatch.setattr(selection, "_WORTH_BLOCKS", 0)


@pytest.fixture
def without_matrix(monkeypatch):
    monkeypatch.setattr(cost, "LEAST_WORK", 0)
    monkeypatch.setattr(cost, "_PER_CELL", -1e3)
    monkeypatch.setattr(cost, "_has_blocks_to_coarsen", lambda element: True)


def vector(equation, **more):
    return {"shape": "vector", "degree": 2, "equation": equation} | more


def held(field, on, value):
    return {"field": field, "on": on, "value": value}


def cavity(equation="dot(grad(u), u) = div(0.02*grad(u) - p*I)", constraint="div(u) = 0", **more):
    return {
        "fields": {"u": vector(equation, **more), "p": {"equation": constraint}},
        "boundary": [held("u", "all", [0, 0]), held("u", "ymax", LID)],
    }


def one_step(step):
    return {"time": {"end": step, "steps": 1, "method": "backward-euler"}}


def run(folder, case, cells=12):
    sizes = {name: f"integral(inner({name}, {name}))" for name in case["fields"]}
    keys = {"mesh": {"shape": "rectangle", "cells": cells}, "monitors": sizes, "output.fields": []}
    output = MPI.COMM_WORLD.bcast(tempfile.mktemp(dir=folder))
    return listening(lambda: parfem.run(BASE, keys | case, output=output))


def iterations(folder, case, kind, cells=12):
    """Those of one linear solve, in the mean, once the answer is seen to be that of LU."""
    summary, said = run(folder, case, cells)
    solver = summary["solver"]
    assert (solver["linear"], said) == (f"a block preconditioner ({kind})", [])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cost, "LEAST_WORK", np.inf)
        patch.setattr(selection, "_WORTH_BLOCKS", np.inf)
        reference, _ = run(folder, case, cells)
    assert "LU" in reference["solver"]["linear"]
    assert summary["monitors"] == pytest.approx(reference["monitors"], rel=2e-7)
    return solver["linear_iterations"] / solver["newton_iterations"]


@pytest.mark.usefixtures("without_matrix")
def test_steady_flow_on_finer_meshes(shared_path):
    counts = [iterations(shared_path, cavity(), "steady flow in u and p", n) for n in (8, 16, 32)]
    assert max(counts) < min(2 * min(counts), 35)


@pytest.mark.usefixtures("without_matrix")
def test_unsteady_flow_over_steps_of_any_length(shared_path):
    flow = cavity("dt(u) + dot(grad(u), u) = div(0.02*grad(u) - p*I)")
    for step in (1e-4, 0.1, 100):
        assert iterations(shared_path, flow | one_step(step), "unsteady flow in u and p") < 35


@pytest.mark.usefixtures("without_matrix")
def test_a_lumped_mass_counts_as_inertia(shared_path):
    case = cavity("dt(u) = div(0.02*grad(u) - p*I)") | one_step(1e-3)
    case |= {
        "time.mass": "lumped",
        "mesh": {"shape": "rectangle", "cells": 12, "cell": "quadrilateral"},
    }
    assert iterations(shared_path, case, "Stokes flow in u and p") < 25


def test_names_order_signs_and_units_do_not_matter(shared_path):
    plain = iterations(shared_path, cavity(), "steady flow in u and p")
    fields = {
        "u": {"equation": "0 = 1e-7*div(p)"},
        "p": vector("div(2e7*grad(p)) - 1e-3*grad(u) = 1e9*dot(grad(p), p)"),
    }
    case = {"fields": fields, "boundary": [held("p", "all", [0, 0]), held("p", "ymax", LID)]}
    assert iterations(shared_path, case, "steady flow in p and u") == pytest.approx(plain, rel=0.3)


@pytest.mark.usefixtures("without_matrix")
def test_an_outlet_and_a_short_step(shared_path):
    case = cavity("dt(u) + dot(grad(u), u) = div(0.02*grad(u) - p*I)") | one_step(1e-3)
    case["boundary"] = [held("u", ["ymin", "ymax"], [0, 0]), held("u", "xmin", "[y*(1 - y), 0]")]
    assert iterations(shared_path, case, "unsteady flow in u and p") < 25


@pytest.mark.usefixtures("without_matrix")
def test_stokes_flow_with_a_viscosity_that_varies(shared_path):
    case = cavity("div(exp(9*x)*sym(grad(u)) - p*I) = 0")
    assert iterations(shared_path, case, "Stokes flow in u and p") < 45


def test_equal_order_flow(shared_path):
    case = cavity(degree=1, stabilize="supg")
    assert iterations(shared_path, case, "steady flow in u and p", 24) < 35


@pytest.mark.usefixtures("without_matrix")
def test_heat_rides_on_a_flow(shared_path):
    case = cavity("dot(grad(u), u) - div(grad(u) - p*I) = [0, 3000*T]")
    case["fields"] = {"T": {"degree": 2, "equation": "dot(u, grad(T)) = laplace(T)"}} | case[
        "fields"
    ]
    case["boundary"][1:] = [held("T", "xmin", 1), held("T", "xmax", 0)]
    assert iterations(shared_path, case, "steady flow in u and p; T") < 40


@pytest.mark.usefixtures("without_matrix")
def test_consolidation_over_steps_of_any_length(shared_path):
    fields = {
        "p": {"equation": "dt(1e-10*p + div(u)) = div(1e-11*grad(p))"},
        "u": vector(f"div({STRESS}) = [0, 1e4*x]"),
    }
    boundary = [held("u", "ymin", [0, 0]), held("u[0]", ["xmin", "xmax"], 0), held("p", "ymax", 0)]
    case = {"define": {"mu": 4e6}, "fields": fields, "boundary": boundary}
    kind = "poroelasticity or stabilised Stokes flow in u and p"
    for step in (0.1, 100, 1e5):
        assert iterations(shared_path, case | one_step(step), kind) < 20


@pytest.mark.parametrize("order", [1, -1], ids=["as printed", "equations swapped"])
def test_cahn_hilliard(shared_path, order):
    first, second = ["dt(c) = laplace(m)", "m = 0.1*c^3 - 0.01*laplace(c)"][::order]
    fields = {"c": {"equation": first, "initial": "cos(pi*x)*y"}, "m": {"equation": second}}
    for step, cells in [(1e-6, 12), (1e-2, 12), (1e-2, 48), (1, 12)]:
        case = {"fields": fields} | one_step(step)
        assert iterations(shared_path, case, "a fourth-order equation in c and m", cells) < 15


def test_a_simply_supported_plate(shared_path):
    fields = {"w": {"equation": "m = -laplace(w)"}, "m": {"equation": "-laplace(m) = 1"}}
    case = {"fields": fields, "boundary": [held(name, "all", 0) for name in fields]}
    assert iterations(shared_path, case, "a fourth-order equation in w and m", 32) < 25


def test_a_stall_falls_back_and_says_so(shared_path, monkeypatch):
    case = cavity("div(grad(u) - p*I) = 0")
    expected, _ = run(shared_path, case)
    monkeypatch.setattr(schur.SchurBlock, "apply", lambda _, right, out: out.fill(0))
    summary, said = run(shared_path, case)
    assert "(a block preconditioner (Stokes flow in u and p)) failed; going on with" in said[0]
    assert summary["monitors"] == pytest.approx(expected["monitors"], rel=2e-7)


@pytest.mark.usefixtures("without_matrix")
def test_nearly_incompressible_hexahedra(shared_path):
    fields = {
        "u": vector("div(sym(grad(u)) - p*I) = [0, 0, 1]"),
        "p": {"equation": "div(u) = -1e-6*p"},
    }
    mesh = {"shape": "box", "cells": 4, "cell": "hexahedron"}
    case = {"mesh": mesh, "fields": fields, "boundary": [held("u", "xmin", [0, 0, 0])]}
    assert iterations(shared_path, case, "nearly incompressible material in u and p") < 45
