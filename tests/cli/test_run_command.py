"""What `parfem run` prints and returns."""

import contextlib
import fcntl
import logging
import os
import pty
import shlex
import struct
import sys
import termios

import pytest

from launching import mpi_launcher
from parfem.cli.main import main
from parfem.linear.options import has_package
from runs import BLOW_UP, HEAT, STEADY, contents, frames_of, summary_of, write_case


@pytest.fixture
def command(comm, shared_path, monkeypatch, capsys):
    """command(text, *words) gives the status, and what all ranks wrote to each stream."""
    monkeypatch.chdir(shared_path)
    logger = logging.getLogger("parfem")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logger, name, getattr(logger, name))

    def command(text, *words):
        write_case(shared_path, text, comm)
        status = main(["case.toml", *words])
        return status, *(comm.allreduce(stream) for stream in capsys.readouterr())

    return command


BAD = {
    "syntax": (HEAT.replace("[time]", "[time"), "line"),
    "key": (HEAT.replace("steps =", "stepps ="), "stepps"),
    "name": (HEAT.replace("k*laplace", "kappa*laplace"), "kappa"),
    "boundary": (HEAT.replace('"xmin"', '"left"'), "xmin"),
    "shape": (HEAT.replace("u^3", "grad(u)"), "equation"),
    "mesh": (HEAT.replace('shape = "rectangle"\ncells = [6, 6]', 'file = "no.msh"'), "no.msh"),
    "probe": (HEAT.replace("[0.7, 0.2]", "[1.7, 0.2]"), "probe"),
    "option": (HEAT.replace("[solver]", '[solver]\npetsc = { pc_type = "nonsense" }'), "nonsense"),
    "late option": (
        HEAT.replace("[solver]", '[solver]\npetsc = {pc_type = "asm", sub_pc_type = "nonsense"}'),
        "nonsense",
    ),
    "steady option": (STEADY + '[solver]\npetsc = { ksp_type = "nonsense" }', "nonsense"),
    "unstable": (HEAT.replace("backward-euler", "forward-euler"), "largest stable step"),
}


@pytest.mark.parallel
@pytest.mark.parametrize("fault", BAD)
def test_bad_input_gives_one_message_and_touches_nothing(command, shared_path, fault):
    text, cause = BAD[fault]
    status, _, errors = command(text)
    assert status == 2 and errors.count("error: ") == 1 and cause in errors
    assert "Traceback" not in errors and not (shared_path / "case.out").exists()
    command(HEAT, "--max-steps", "1")
    before = contents(shared_path / "case.out")
    for flag in ("--overwrite", "--resume"):
        assert command(text, flag)[0] == 2
        assert contents(shared_path / "case.out") == before


@pytest.mark.parallel
@pytest.mark.parametrize("source", ["u^2", "sqrt(0.62 - t)"])
def test_divergence_and_nan_keep_the_frames(command, shared_path, source):
    status, _, errors = command(BLOW_UP.replace("u^2", source))
    summary = summary_of(shared_path / "case.out")
    assert status == 3 and errors.count("error: ") == 1 and "Try a shorter step" in errors
    assert summary["status"] == "failed" and f"at t = {summary['time']:.9g}:" in errors
    assert len(frames_of(shared_path / "case.out")) == summary["steps"] // 2 + 1 >= 7


@pytest.mark.parallel
def test_a_log_has_plain_lines_once(command, shared_path):
    status, lines, errors = command(HEAT)
    assert (status, errors) == (0, "") and "\r" not in lines and "\x1b" not in lines
    assert lines.count("%  t = ") == 10 and lines.count("finished at t = 1 after 20 steps") == 1
    logged = (shared_path / "case.out/run.log").read_text().splitlines()
    assert [line[20:] for line in logged] == lines.splitlines()


def test_limits_quiet_and_debug(command):
    assert command(HEAT, "--max-steps", "2", "--quiet") == (75, "", "")
    status, lines, _ = command(HEAT, "--resume", "--walltime", "00:00:00")
    assert status == 75 and "stopped by the time limit at t = 0.15" in lines
    status, _, errors = command(HEAT, "--debug")
    assert status == 2 and "Traceback" in errors and "holds results already" in errors


@pytest.mark.parametrize(
    "words",
    [
        "--walltime 10",
        "--max-steps -1",
        "--resume --overwrite",
        "--output case.toml",
        "--output case.toml/inside",
        "--set time",
        "-n 2",
        "--resum",
    ],
)
def test_bad_arguments(command, shared_path, words):
    status, _, errors = command(HEAT, *words.split())
    assert status == 2 and errors.count("\n") == 1
    assert os.listdir(shared_path) == ["case.toml"]


def test_petsc_options_pass_through(tmp_path, launch):
    write_case(tmp_path)
    multigrid = "hypre" if has_package("hypre") else "gamg"
    options = f"-ts_monitor -snes_monitor -ksp_view -pc_type {multigrid} -log_view -ts_moniter"
    done = launch(2, "-m", "parfem", "case.toml", *options.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" TS dt ") == 21
    for text in ("SNES Function norm", f"type: {multigrid}", "PETSc Performance Summary"):
        assert text in done.stdout
    said = [line for line in done.stderr.splitlines() if not line.startswith("notice: h5py")]
    assert said == ["warning: PETSc had no use for -ts_moniter: check the spelling"]


def test_a_job_says_once_that_its_case_is_missing(tmp_path, launch):
    done = launch(3, "-m", "parfem", "absent.toml", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("absent.toml") == 1
    assert not os.listdir(tmp_path)


def test_a_run_outlives_a_closed_pipe(tmp_path, start_command):
    write_case(tmp_path)
    line = f"set -o pipefail; {shlex.quote(sys.executable)} -m parfem case.toml | true"
    done = start_command("bash", "-c", line, cwd=tmp_path).wait()
    assert (done.returncode, done.stderr) == (0, "")
    assert summary_of(tmp_path / "case.out")["status"] == "finished"


@pytest.mark.parametrize("under_mpirun", [False, True])
def test_a_terminal_gets_a_bar(tmp_path, start_command, under_mpirun):
    write_case(tmp_path)
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 90, 0, 0))
    words = [mpi_launcher(), "-n", "2"] * under_mpirun + [sys.executable, "-m", "parfem"]
    line = f"exec {shlex.join(words)} case.toml >{os.ttyname(terminal)} 2>&1"
    done = start_command("sh", "-c", line, cwd=tmp_path, env={"TERM": "xterm"}).wait()
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as file:
        while part := file.read(4096):
            shown += part
    assert done.returncode == 0 and b"finished at t = 1" in shown
    assert b"\x1b[2K" in shown and b"step 1 of size 0.05" in shown and b"%  t = " not in shown
