"""scripts/setup and scripts/parfem in a copy of the checkout, with stand-ins for pip and parfem."""

import os
import shutil
import sys

import pytest

from launching import ROOT

PIP = """
import os, sys, time
with open(os.environ["PIP_CALLS"], "a") as calls:
    print(*sys.argv[1:], file=calls)
time.sleep(float(os.environ.get("PIP_SECONDS", 0)))
sys.exit(int(os.environ.get("PIP_STATUS", 0)))
"""
PARFEM = "import os, sys; print(__file__, os.getcwd(), sys.argv[1:], sep='\\n'); sys.exit(75)"


class Checkout:
    def __init__(self, folder, start_command):
        self.folder, self.start_command = folder, start_command
        self.root = folder / "a checkout"
        shutil.copytree(ROOT / "scripts", self.root / "scripts")
        shutil.copy(ROOT / "pyproject.toml", self.root)
        (self.root / "parfem").mkdir()
        (self.root / "parfem" / "__init__.py").touch()
        (self.root / "parfem" / "__main__.py").write_text(PARFEM)
        self.stand_ins = folder / "stand-ins"
        self.stand_ins.mkdir()
        (self.stand_ins / "pip.py").write_text(PIP)
        (self.stand_ins / "sitecustomize.py").write_text(
            "import sys; sys.modules['ensurepip'] = None"
        )

    def start(self, script, *arguments, **env):
        inherited = ("env", f"PYTHONPATH={self.stand_ins}")
        env.setdefault("PARFEM_PYTHON", sys.executable)
        env |= {"PARFEM_VENV": None, "PARFEM_MPIEXEC": "true"}
        env |= {"PIP_CALLS": self.folder / "calls"}
        words = (*inherited, self.root / "scripts" / script, *arguments)
        return self.start_command(*words, cwd=self.folder, env=env)

    def run(self, script, *arguments, **env):
        return self.start(script, *arguments, **env).wait()

    def pip_calls(self):
        calls = self.folder / "calls"
        return calls.read_text().splitlines() if calls.exists() else []


@pytest.fixture
def checkout(tmp_path, start_command):
    return Checkout(tmp_path, start_command)


def test_concurrent_first_calls_set_up_once_and_all_run(checkout):
    jobs = [checkout.start("parfem", "a b", "$c") for _ in range(3)]
    results = [job.wait() for job in jobs]
    expected = f"{checkout.root}/parfem/__main__.py\n{checkout.folder}\n['a b', '$c']\n"
    assert [(done.returncode, done.stdout) for done in results] == [(75, expected)] * 3
    assert sum("installing Python packages" in done.stderr for done in results) == 1
    assert checkout.run("parfem").stderr == ""
    assert checkout.run("parfem", PARFEM_PYTHON=checkout.root / ".venv/bin/python").stderr == ""

    (call,) = checkout.pip_calls()
    assert "fenics-ffcx" in call
    assert "numpy==" in call
    assert not any(name in call for name in ("pytest", "h5py", "petsc4py", "mpi4py"))


def test_extras_new_dependencies_and_a_move_are_noticed(checkout):
    assert checkout.run("setup").returncode == 0
    assert checkout.run("setup", "test").returncode == 0
    assert "pytest-mpi" in checkout.pip_calls()[-1]

    project = checkout.root / "pyproject.toml"
    project.write_text(project.read_text().replace("dependencies = [", 'dependencies = ["new",'))
    assert checkout.run("setup", PIP_STATUS=1).returncode == 2
    retried = checkout.run("setup")
    assert "making" not in retried.stderr
    assert [" new " in call for call in checkout.pip_calls()] == [False, False, True, True]

    checkout.root = checkout.root.rename(checkout.folder / "moved")
    assert checkout.run("parfem").stdout.startswith(f"{checkout.folder}/moved/")


def test_system_packages_that_come_go_or_change_are_noticed(checkout):
    assert checkout.run("setup").returncode == 0
    package = checkout.stand_ins / "six-1.0.dist-info"
    package.mkdir()
    assert "making" not in checkout.run("parfem").stderr
    assert checkout.run("parfem").stderr == ""
    assert len(checkout.pip_calls()) == 2

    package = package.rename(package.with_name("six-2.0.dist-info"))
    assert checkout.run("setup", PIP_STATUS=1).returncode == 2
    package.rmdir()
    (checkout.stand_ins / "h5py.py").write_text("raise ImportError('its library is gone')")
    done = checkout.run("setup")
    assert "h5py no longer loads: its library is gone" in done.stderr and "making" in done.stderr


def test_a_set_up_waits_for_one_on_another_machine(checkout):
    """As on GPFS, the other's flock cannot be seen from here."""
    (checkout.stand_ins / "stat").write_text(
        f'#!/bin/sh\n[ "$1" = -f ] && echo gpfs || exec {shutil.which("stat")} "$@"\n'
    )
    (checkout.stand_ins / "stat").chmod(0o755)
    turn = checkout.root / ".venv" / "parfem-state" / "turn"
    turn.mkdir(parents=True)
    job = checkout.start("setup", PATH=f"{checkout.stand_ins}:{os.environ['PATH']}")
    job.wait_until(lambda: "waiting for another" in job.stderr)
    assert "making" not in job.stderr
    turn.rmdir()
    assert job.wait().returncode == 0 and not turn.exists()


def test_a_killed_set_up_is_begun_again(checkout):
    job = checkout.start("setup", PIP_SECONDS=600)
    job.wait_until(checkout.pip_calls)
    job.kill()
    done = checkout.run("parfem")
    assert done.returncode == 75
    assert "making" in done.stderr


def test_an_environment_of_the_users_own_is_left_alone(checkout):
    theirs = checkout.root / ".venv" / "theirs"
    theirs.mkdir(parents=True)
    done = checkout.run("setup")
    assert done.returncode == 2
    assert "PARFEM_VENV" in done.stderr
    assert list(theirs.parent.iterdir()) == [theirs]


@pytest.mark.parametrize("arguments", [["-n"], ["-n", "0"], ["-n", "case.toml"]])
def test_a_bad_rank_count_is_refused_before_any_set_up(checkout, arguments):
    done = checkout.run("parfem", *arguments)
    assert done.returncode == 2
    assert "number of ranks" in done.stderr
    assert not (checkout.root / ".venv").exists()
