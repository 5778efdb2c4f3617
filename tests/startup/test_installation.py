"""Faults of an installation are refused at start, once, with the cure."""

import subprocess
import sys

import pytest

START = """
import sys
from parfem.startup.installation import check_installation
from parfem.parallel.errors import InputError
try:
    check_installation(sys.argv[1:])
except InputError as error:
    print(error, flush=True)
    sys.exit(2)
"""
STOP_IN_A_STEP = """
import itertools, signal, sys
from parfem.startup.installation import check_installation
check_installation()
from parfem.runner.limits import Limits
from parfem.cli.main import main
calls, check = itertools.count(), Limits.check
def signal_once(limits):
    if next(calls) == 20:
        signal.raise_signal(signal.SIGUSR1)
    check(limits)
Limits.check = signal_once
sys.exit(main())
"""
REPORT = "import sys; from parfem.cli.doctor import report; sys.exit(report())"


@pytest.fixture
def alone(start_command):
    def alone(program, *arguments, env=None):
        return start_command(sys.executable, "-c", program, *arguments, env=env).wait()

    return alone


def fake_petsc(folder, c_source="int unused;", scalar="float64", version=(3, 20, 0)):
    """An environment whose petsc4py has these traits, and a library with these symbols."""
    package = folder / "petsc4py"
    package.mkdir()
    library = package / "PETSc.so"
    build = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(build, input=c_source, text=True, check=True)
    (package / "__init__.py").touch()
    (package / "lib.py").write_text(
        "import numpy\n"
        "from types import SimpleNamespace as Module\n"
        "def ImportPETSc():\n"
        f"    return Module(__file__={str(library)!r}, ScalarType=numpy.{scalar},\n"
        f"                  Sys=Module(getVersion=lambda: {version}))\n"
    )
    return {"PYTHONPATH": folder}


def test_a_sound_installation_starts_petsc_with_its_options(launch):
    unset = dict.fromkeys(["H5PY_ALWAYS_USE_MPI", "OMP_NUM_THREADS", "SCOTCH_PTHREAD_NUMBER"])
    show = (
        "import os; from petsc4py import PETSc\n"
        "PETSc.Sys.Print(PETSc.COMM_WORLD.size, PETSc.Options().getString('pc_type'),"
        f" *map(os.environ.get, {list(unset)}))"
    )
    done = launch(3, "-c", START + show, "-pc_type", "sor", env=unset)
    assert (done.returncode, done.stdout) == (0, "3 sor 1 1 1\n"), done.stderr


def test_a_stop_from_inside_a_petsc_callback_ends_cleanly(alone, tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(
        'mesh = { shape = "interval", cells = 4 }\n'
        'fields.u.equation = "dt(u) = 1 - u^3"\n'
        'time = { end = 1, steps = 100, method = "backward-euler" }\n'
    )
    done = alone(STOP_IN_A_STEP, case, "--quiet", "--output", tmp_path / "out")
    assert done.returncode == 75, done.stderr
    assert "leaked" not in done.stderr


def test_importing_the_checks_loads_none_of_what_they_check(alone):
    program = "import sys, parfem.cli.doctor; print({'numpy', 'mpi4py'} & set(sys.modules))"
    assert alone(program).stdout == "set()\n"


def test_the_report_is_printed_once_and_says_whether_h5py_is_parallel(launch):
    import h5py

    done = launch(3, "-c", REPORT)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("parfem can run here") == 1
    assert "3 ranks" in done.stdout
    assert ("passes through one rank" in done.stdout) == (not h5py.get_config().mpi)


def test_petsc_on_another_mpi_is_refused_on_every_rank(launch, tmp_path):
    env = fake_petsc(tmp_path, "int PMPI_Init(void) { return 0; }")
    done = launch(3, "-c", START, env=env)
    assert done.returncode == 2
    assert done.stdout.count("PETSc and mpi4py use different MPI libraries") == 3
    assert "--no-binary mpi4py" in done.stdout


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"c_source": "int Petsc_MPI_Init(void) { return 0; }"}, "built without MPI"),
        ({"scalar": "complex128"}, "PETSc is complex"),
        ({"scalar": "float32"}, "not in double precision"),
        ({"version": (3, 15, 5)}, "3.15.5 is too old"),
    ],
)
def test_an_unfit_petsc_is_refused(alone, tmp_path, traits, message):
    done = alone(START, env=fake_petsc(tmp_path, **traits))
    assert done.returncode == 2
    assert message in done.stdout


def test_bindings_built_for_another_numpy_name_the_numpy(alone, tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ValueError('numpy.dtype size changed')")
    done = alone(START, env={"PYTHONPATH": tmp_path})
    assert done.returncode == 2
    assert "built for another numpy" in done.stdout


@pytest.mark.parametrize(("rank", "status", "messages"), [(0, 2, 1), (1, 0, 0)])
def test_of_serial_copies_from_a_foreign_launcher_the_first_objects(alone, rank, status, messages):
    done = alone(START, env={"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": rank})
    assert done.returncode == status
    assert done.stdout.count("srun --mpi=pmix") == messages


def test_a_missing_compiler_is_refused(alone):
    done = alone(START, env={"CC": "no-such-compiler"})
    assert done.returncode == 2
    assert "no-such-compiler" in done.stdout


def test_the_report_goes_on_past_a_fault(alone, tmp_path):
    done = alone(REPORT, env={**fake_petsc(tmp_path, scalar="complex128"), "CC": "false"})
    assert done.returncode == 2
    assert "PETSc is complex" in done.stdout
    assert "cannot build a library" in done.stdout
    assert "2 to mend" in done.stdout
