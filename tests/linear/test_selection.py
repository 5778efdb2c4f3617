"""The choice of linear solver in the course of a run."""

import numpy as np
import pytest
from mpi4py import MPI

import parfem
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
