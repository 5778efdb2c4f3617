"""The choice of linear solver in the course of a run."""

import numpy as np
import pytest
from mpi4py import MPI
from ufl import TestFunction, dot, dx, grad

import parfem
from parfem.nonlinear.newton import Newton
from parfem.nonlinear.residual.system import System
from parfem.nonlinear.stage import Stage
from parfem.parallel.agreement import on_root


@pytest.mark.parallel
def test_a_field_that_starts_from_nothing_does_not_hold_on_to_a_direct_solver(shared_path):
    """A decays into B, whose total is then 2 (exp(-t) - exp(-2t))."""
    case = """
        mesh = { shape = "rectangle", cells = 48 }
        fields.A = { equation = "dt(A) = laplace(A)/100 - 2*A", initial = "2*x" }
        fields.B = { equation = "dt(B) = laplace(B)/100 + 2*A - B" }
        fields.C = { equation = "dt(C) = laplace(C)/100 + B" }
        time = { end = 1 }
        monitors = { total = "integral(B)" }
        output = { fields = [] }
    """
    on_root(MPI.COMM_WORLD, lambda: (shared_path / "chain.toml").write_text(case))
    summary = parfem.run(shared_path / "chain.toml", output=shared_path / "out")
    assert summary["monitors"]["total"] == pytest.approx(2 * (np.exp(-1) - np.exp(-2)), rel=1e-4)
    assert "BiCGStab" in summary["solver"]["linear"]


@pytest.mark.parallel
def test_small_cells_among_large_ones_get_factors():
    """The mass dominates the large cells, and the small ones would set the iterations."""
    mesh = parfem.grid_mesh([56, 56])
    assert solver_on(mesh) == "CG with Jacobi"
    for _ in range(4):
        corners = mesh.piece.nodes[mesh.piece.corner_nodes[: mesh.owned_cells]]
        mesh = parfem.refine(mesh, abs(corners).max(axis=(1, 2)) < 0.07)
    assert "LU" in solver_on(mesh) or "Cholesky" in solver_on(mesh)


def solver_on(mesh):
    V = parfem.FunctionSpace(mesh)
    u, v = parfem.Function(V), TestFunction(V)
    system = System((parfem.Dt(u) * v + dot(grad(u), grad(v))) * dx, u)
    stage = Stage(0, [np.zeros(system.size)] * 2, [1, 2000])
    return Newton(system, 1e-8, {}, True).prepare(stage, stage.base[0]).choice.name
