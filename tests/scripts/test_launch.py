"""How scripts/parfem runs its ranks: statuses, messages and signals."""

import os
import pty
import signal
import subprocess
import sys
import termios
import time
from pathlib import Path

import pytest

from launching import ROOT, mpi_launcher

LAUNCH = (sys.executable, ROOT / "scripts" / "lib" / "launch.py", mpi_launcher())
FAILS = """
import sys
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print("result", flush=True)
    print("one message", file=sys.stderr)
sys.exit(int(sys.argv[1]))
"""
# After the signal it needs the given time, as if to finish a step and write a checkpoint.
STOPS = """
import signal, sys, time
from mpi4py import MPI
asked = []
signal.signal(signal.SIGUSR1, lambda *_: asked.append(True))
comm = MPI.COMM_WORLD
comm.Barrier()
print("running", flush=True)
while not comm.allreduce(bool(asked), op=MPI.LOR):
    time.sleep(0.01)
time.sleep(float(sys.argv[1]))
sys.exit(75)
"""


@pytest.fixture
def running(start_command):
    def running(ranks, seconds):
        job = start_command(*LAUNCH, ranks, sys.executable, "-c", STOPS, seconds)
        job.wait_until(lambda: job.stdout.count("running") == ranks)
        return job, list(job.processes())

    return running


def all_end(pids):
    def lives(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    deadline = time.monotonic() + 20
    while any(map(lives, pids)) and time.monotonic() < deadline:
        time.sleep(0.02)
    survivors = list(filter(lives, pids))
    for pid in survivors:
        os.kill(pid, signal.SIGKILL)
    return not survivors


@pytest.mark.parametrize(("ranks", "status"), [(1, 3), (3, 2)])
def test_a_failure_gives_its_status_and_its_one_message(start_command, ranks, status):
    env = {"OMPI_MCA_orte_execute_quiet": None}
    done = start_command(*LAUNCH, ranks, sys.executable, "-c", FAILS, status, env=env).wait()
    assert (done.returncode, done.stdout, done.stderr) == (status, "result\n", "one message\n")


@pytest.mark.parametrize(
    ("ranks", "number", "seconds"),
    [(1, signal.SIGINT, 0), (2, signal.SIGUSR1, 0), (3, signal.SIGTERM, 1.2)],
)
def test_a_signal_to_the_whole_group_lets_the_ranks_finish(running, ranks, number, seconds):
    job, pids = running(ranks, seconds)
    os.killpg(job.process.pid, number)
    assert job.wait().returncode == 75
    assert all_end(pids)


def test_a_second_interrupt_ends_the_run_at_once(running):
    job, pids = running(3, 600)
    job.send_signal(signal.SIGINT)
    job.wait_until(lambda: "Ctrl-C again" in job.stderr)
    time.sleep(0.2)
    job.send_signal(signal.SIGINT)
    assert job.wait(20).returncode == 130
    assert all_end(pids)


def test_no_rank_outlives_a_killed_script(running):
    job, pids = running(2, 600)
    job.send_signal(signal.SIGKILL)
    assert all_end(pids)


def test_ranks_learn_the_width_of_a_terminal():
    keyboard, screen = pty.openpty()
    termios.tcsetwinsize(screen, (24, 113))
    env = {name: value for name, value in os.environ.items() if name != "PARFEM_TERMINAL"}

    def width(stderr):
        command = [*LAUNCH, "1", "printenv", "PARFEM_TERMINAL"]
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=stderr, env=env).stdout

    widths = width(screen), width(subprocess.DEVNULL)
    os.close(keyboard)
    os.close(screen)
    assert widths == (b"113\n", b"")
