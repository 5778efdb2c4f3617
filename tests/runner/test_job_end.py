"""The end of a SLURM job, when the environment's is stale. scripts/test-slurm asks a real SLURM."""

import os
import time
from datetime import datetime

import pytest

import parfem
from parfem.runner.job_end import JobEnd
from runs import write_case


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """slurm(end at launch, squeue's script) gives a function that counts the calls of squeue."""

    def slurm(at_launch, answer):
        calls = tmp_path / "calls"
        calls.write_text("")
        (tmp_path / "squeue").write_text(f"#!/bin/sh\necho >>{calls}\n{answer}\n")
        (tmp_path / "squeue").chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        monkeypatch.setenv("SLURM_JOB_ID", "7")
        monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time() + at_launch)))
        return lambda: len(calls.read_text())

    return slurm


def ends_in(seconds):
    return (
        f"echo 8 2999-01-01T00:00:00; echo 7 {datetime.fromtimestamp(time.time() + seconds):%FT%T}"
    )


@pytest.mark.parametrize(
    ("at_launch", "answer", "stops"),
    [
        (5, lambda: ends_in(5), True),
        (5, lambda: "exit 1", True),
        (5, lambda: "echo 7 Unknown", True),
        (-5, lambda: ends_in(3600), False),
        (5, lambda: "echo 7 NONE", False),
        (5, lambda: "true", False),
        (5, lambda: "echo slurm_load_jobs error: Invalid job id specified >&2; exit 1", False),
        (-3600, lambda: "exit 1", False),
        (-3600, lambda: ends_in(-3600), False),
        (-3600, lambda: ends_in(5), True),
    ],
)
def test_slurm_is_asked_once_before_a_stop(slurm, at_launch, answer, stops):
    calls = slurm(at_launch, answer())
    end = JobEnd()
    assert end.is_within(1.0) == stops
    assert stops or not end.is_within(1.0)
    assert calls() == 1


def test_slurm_is_left_in_peace_while_the_end_is_far(slurm):
    calls = slurm(3600, "exit 1")
    assert not JobEnd().is_within(60.0) and calls() == 0


def test_a_suspension_is_not_taken_for_a_long_step(slurm):
    slurm(-7200, ends_in(3600))
    end = JobEnd()
    assert not end.is_within(10800.0)
    assert end.is_within(10800.0)


@pytest.mark.parallel
@pytest.mark.parametrize(("left", "steps"), [(3600, 20), (5, 1)])
def test_all_ranks_follow_what_slurm_says(comm, shared_path, slurm, left, steps):
    calls = slurm(-86400, ends_in(left))
    case = write_case(shared_path, comm=comm)
    assert parfem.run(case, output=shared_path / "out", walltime=3600)["steps"] == steps
    assert calls() == (comm.rank == 0)
