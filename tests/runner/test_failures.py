"""A failure on one rank ends the whole job soon, with its cause and a failing status."""

import time

import pytest

import parfem
from launching import ROOT
from runs import HEAT, STEADY, write_case

RUNS = {
    "steady": STEADY,
    "transient": HEAT,
    "adaptive": STEADY.replace("degree = 2", "degree = 1") + "\n[adapt]\nmax_unknowns = 400\n",
    "space-time": HEAT.replace("backward-euler", "space-time"),
}
# The function that fails, at which of its calls, and how.
PHASES = {
    "mesh": ("parfem.mesh.mesh:add_ghosts", 1, "memory"),
    "kernels": ("parfem.fem.assemble:integral_kernel", 2, "other"),
    "jacobian": ("parfem.nonlinear.jacobian:Jacobian.update", 1, "memory"),
    "residual": ("parfem.nonlinear.residual.system:System.residual", 1, "solver"),
    "callback": ("parfem.nonlinear.convergence:Progress.judge", 2, "memory"),
    "petsc": ("parfem.linear.solver:LinearSolver.aim", 1, "petsc"),
    "pivot": ("parfem.linear.solver:LinearSolver.aim", 2, "pivot"),
    "monitors": ("parfem.fem.assemble:Functional.__call__", 1, "other"),
    "frame": ("parfem.storage.hdf5:write_blocks", 1, "other"),
    "checkpoint": ("parfem.storage.checkpoint:write_hdf5", 1, "memory"),
}
OWN_PHASES = {
    ("transient", "step"): ("parfem.nonlinear.residual.system:System.residual", 9, "solver"),
    ("adaptive", "estimate"): ("parfem.adaptivity.loop:estimate", 2, "memory"),
    ("adaptive", "refine"): ("parfem.adaptivity.loop:refine_within", 1, "other"),
    ("space-time", "shell"): ("parfem.nonlinear.tangent:Tangent.solve", 3, "memory"),
}
FAILURES = {(run, phase): how for run in RUNS for phase, how in PHASES.items()} | OWN_PHASES
CAUSES = {"memory": "out of memory", "pivot": "PETSc failed"}
ALWAYS_RUN = {
    ("steady", "callback", 1),
    ("transient", "pivot", 0),
    ("transient", "step", 1),
    ("adaptive", "frame", 0),
    ("space-time", "shell", 1),
}


@pytest.mark.parametrize(
    ("run", "phase", "rank"),
    [
        pytest.param(*key, rank, marks=[pytest.mark.long] * ((*key, rank) not in ALWAYS_RUN))
        for key in FAILURES
        for rank in (0, 1)
    ],
)
def test_a_failure_on_one_rank_ends_all(tmp_path, launch, run, phase, rank):
    write_case(tmp_path, RUNS[run])
    target, call, kind = FAILURES[run, phase]
    program = ROOT / "tests" / "support" / "failing.py"
    done = launch(2, program, rank, target, call, kind, "case.toml", cwd=tmp_path)
    assert time.time() - float(done.stdout.split("failing at")[1].split()[0]) < 10
    assert done.returncode in (1, 2, 3)
    assert done.stderr.count("error: ") == 1 and CAUSES.get(kind, "the cause") in done.stderr


@pytest.mark.parametrize(
    "option",
    [
        "-snes_monitor",
        "-log_view",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("-snes_view", "-ksp_monitor", "-ksp_converged_reason")
        ),
    ],
)
def test_a_file_that_petsc_cannot_open_ends_all(tmp_path, launch, option):
    write_case(tmp_path, STEADY)
    done = launch(2, "-m", "parfem", "case.toml", option, ":absent/log.txt", cwd=tmp_path)
    assert done.returncode == 2 and "absent/log.txt" in done.stderr


@pytest.mark.parametrize("text", [STEADY, HEAT], ids=["steady", "transient"])
@pytest.mark.parametrize(
    ("option", "value"), [("snes_linesearch_type", "btt"), ("ksp_monitor", ":absent/log.txt")]
)
def test_only_numerical_failures_are_fallen_back_on(tmp_path, caplog, text, option, value):
    with pytest.raises(parfem.InputError, match=value.lstrip(":")):
        case = write_case(tmp_path, text)
        parfem.run(case, {f"solver.petsc.{option}": value}, output=tmp_path / "out")
    assert "notice" not in caplog.text
