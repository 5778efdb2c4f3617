"""The first of the seeded kills of scripts/test-kills."""

import os
import sys

from launching import ROOT, mpi_launcher


def test_ten_real_kills_lose_nothing(start_command):
    words = ("--kills", 10, "--seed", 1, "--mpiexec", mpi_launcher())
    env = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "scripts" / "lib")])}
    job = start_command(sys.executable, ROOT / "scripts/trials/kills.py", *words, env=env)
    done = job.wait(170)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "10 kills lost nothing" in done.stdout
    for covered in ("launcher", "another rank", "checkpoints", "frames", "ranks: 1", "ranks: 3"):
        assert covered in done.stdout
