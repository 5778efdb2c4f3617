"""Signals, kills and failures of single ranks, in real jobs."""

import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import parfem
from parfem.storage.monitor_table import read_table
from runs import HEAT, assert_same_results, count_rows, frames_of, summary_of, write_case

# It would run for minutes. A later end would only add periods of the data to survey at each start.
ENDLESS = HEAT.replace("end = 1\nsteps = 20", "end = 2e3\nstep = 0.0625").replace(
    "every = 0.1", "every = 0.25"
)
RUN = ("-m", "parfem", "case.toml")


def assert_resumes_as_unbroken(folder):
    case, output = folder / "case.toml", folder / "case.out"
    steps = parfem.run(case, output=output, resume=True, max_steps=3)["steps"]
    parfem.run(case, {"checkpoint.minutes": 15}, output=folder / "whole", max_steps=steps)
    assert_same_results(folder / "whole", output)


@pytest.mark.parametrize("how", ["SIGTERM to mpirun", "SIGUSR1 to mpirun", "Ctrl-C"])
def test_a_signal_ends_in_a_checkpoint(tmp_path, start, start_command, how):
    write_case(tmp_path, ENDLESS)
    if how == "Ctrl-C":
        job = start_command(sys.executable, *RUN, cwd=tmp_path)
    else:  # with Open MPI's own delay before it kills
        job = start(2, *RUN, cwd=tmp_path, env={"OMPI_MCA_odls_base_sigkill_timeout": None})
    job.wait_until(lambda: count_rows(tmp_path / "case.out") > 5)
    number = signal.SIGINT if how == "Ctrl-C" else signal.Signals[how.split()[0]]
    job.send_signal(number)
    done = job.wait(20)
    assert done.returncode == 75 or number == signal.SIGTERM  # mpirun then has its own status
    summary = summary_of(tmp_path / "case.out")
    assert summary["stopped_by"] == number.name and summary["steps"] >= 5
    assert "Traceback" not in done.stderr
    assert_resumes_as_unbroken(tmp_path)


def is_blocked(pid, number):
    status = dict(
        line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    return int(status["SigBlk"], 16) >> (number - 1) & 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_during_start_up_waits_for_the_run(tmp_path, start_command, number):
    write_case(tmp_path, ENDLESS)
    job = start_command(sys.executable, *RUN, cwd=tmp_path)
    job.wait_until(lambda: is_blocked(job.process.pid, signal.SIGUSR1))
    job.send_signal(number)
    assert job.wait().returncode == 75
    assert_resumes_as_unbroken(tmp_path)


@pytest.mark.parametrize(("name", "statuses"), [("SIGUSR1", [75]), ("SIGINT", [75, 130])])
def test_a_signal_that_reaches_the_compiler_too(tmp_path, start_command, name, statuses):
    write_case(tmp_path, '[mesh]\nshape = "interval"\ncells = 2\n[fields.u]\nequation = "u = 1"')
    compiler = tmp_path / "signalling-cc"
    compiler.write_text(
        f"#!{sys.executable} -IS\nimport os, signal, sys\n"
        "signal.signal(signal.SIGINT, signal.SIG_DFL)\n"
        f"for pid in (os.getppid(), os.getpid()): os.kill(pid, signal.{name})\n"
        f"os.execv({shutil.which('cc')!r}, ['cc', *sys.argv[1:]])"
    )
    compiler.chmod(0o755)
    environment = {"CC": compiler, "PARFEM_CACHE": tmp_path / "cache"}
    done = start_command(sys.executable, *RUN, cwd=tmp_path, env=environment).wait()
    assert done.returncode in statuses and "compiler" not in done.stderr


def is_stopped(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "T"


def test_kills_at_twenty_moments(tmp_path, start):
    """A frozen job has on disk what a killed one would, so one start gives many moments."""
    case = write_case(tmp_path, ENDLESS + "[checkpoint]\nminutes = 1e-9")
    output, moments, folders = tmp_path / "case.out", random.Random(5), []
    for ranks in (3, 1):
        rows = count_rows(output)
        job = start(ranks, *RUN, "--resume", cwd=tmp_path)  # the second finds a dead run's lock
        job.wait_until(lambda rows=rows: count_rows(output) > rows + 3)
        pids = job.rank_pids()
        for _ in range(10):
            job.signal_ranks(signal.SIGCONT)
            time.sleep(moments.uniform(0, 0.02))
            job.signal_ranks(signal.SIGSTOP)
            job.wait_until(lambda pids=pids: all(map(is_stopped, pids)))
            folders.append(shutil.copytree(output, tmp_path / f"killed-{len(folders)}"))
        job.kill()
        assert (output / ".parfem-lock").exists()
    steps, rare = count_rows(output) + 1, {"checkpoint.minutes": 15}
    parfem.run(case, rare, output=tmp_path / "whole", max_steps=steps)
    frames, rows = frames_of(tmp_path / "whole"), read_table(tmp_path / "whole/monitors.csv")[1]
    for folder in folders:
        assert summary_of(folder)["status"] == "stopped"
        for (t, values), (s, expected) in zip(frames_of(folder), frames, strict=False):
            assert t == s and np.abs(values - expected).max() < 1e-9
        summary = parfem.run(case, rare, output=folder, resume=True, max_steps=1)
        assert summary["steps"] > 2 and count_rows(folder) == summary["steps"] + 1
        assert summary["monitors"] == pytest.approx(rows[summary["steps"]][1], abs=1e-9)
        assert len(frames_of(folder)) == summary["steps"] // 4 + 1


def test_the_end_of_a_slurm_job_is_noticed(tmp_path, monkeypatch):
    case = write_case(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 5))
    assert parfem.run(case, output=tmp_path / "a")["stopped_by"] == "the time limit"
    monkeypatch.delenv("SLURM_JOB_END_TIME")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for end, status in ((time.strftime("%FT%T"), "stopped"), ("NONE", "finished")):
        (tmp_path / "squeue").write_text(f"#!/bin/sh\necho 8 2999-01-01T00:00:00; echo 7 {end}")
        (tmp_path / "squeue").chmod(0o755)
        assert parfem.run(case, output=tmp_path / "a", resume=True)["status"] == status


def test_ranks_that_start_parfem_alone_say_why_they_wait(start):
    script = """
import parfem
from mpi4py import MPI
parfem._PATIENCE_SECONDS = 0.1
if MPI.COMM_WORLD.rank == 0:
    parfem.run
else:
    MPI.COMM_WORLD.recv()
"""
    job = start(2, "-c", script)
    job.wait_until(lambda: "from parfem import run" in job.stderr, timeout=30)


FAILING = """
import sys, time
import parfem
parfem.run
from mpi4py import MPI
from parfem.cli.main import main
from parfem.nonlinear.residual.system import System

residual = System.residual
def failing(system, *rate):
    if MPI.COMM_WORLD.rank == 1 and float(system.time) > 0.3:
        print("failing at", time.time(), flush=True)
        raise OSError("the cause")
    return residual(system, *rate)
System.residual = failing
"""


# test_failures.py times the command line at its full patience.
IMPATIENT_COMMAND = """
sys.modules["parfem.parallel.failure"]._PATIENCE_SECONDS = 0
sys.exit(main(["case.toml"]))
"""


@pytest.mark.parametrize(
    "call", [IMPATIENT_COMMAND, "parfem.run('case.toml')"], ids=["command", "library"]
)
def test_an_exception_on_one_rank_ends_all(tmp_path, launch, call):
    write_case(tmp_path)
    done = launch(3, "-c", FAILING + call, cwd=tmp_path)
    assert time.time() - float(done.stdout.split("failing at")[1].split()[0]) < 10
    assert done.returncode == 1
    assert done.stderr.count("OSError: the cause") == 1 and "on rank 1:" in done.stderr
    assert len(frames_of(tmp_path / "case.out")) >= 3
