"""Fixtures for all tests. A test marked `parallel` runs on 1 and 3 ranks, any other on 1."""

import gc
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from launching import Job, mpi_launcher
from parfem.startup.environment import set_defaults
from sharing import Sharing

set_defaults()  # before MPI and numpy load, which read them

from mpi4py import MPI  # noqa: E402

from lockstep import Lockstep  # noqa: E402

# The same examples on every rank and in every run.
settings.register_profile(
    "parfem",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("parfem")

USERS_CFLAGS = os.environ.get("PARFEM_CFLAGS", "")


def pytest_addoption(parser):
    parser.addoption("--share", metavar="FOLDER", help="divide the tests with other runs")
    parser.addoption("--long", action="store_true", help="also run the tests marked long")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if config.option.share:
        config.pluginmanager.register(Sharing(config.option.share, MPI.COMM_WORLD))
    if MPI.COMM_WORLD.size == 1:
        return
    config.option.with_mpi = True  # pytest-mpi's --with-mpi, so that nobody has to type it
    config.pluginmanager.register(Lockstep())
    if MPI.COMM_WORLD.rank > 0:
        silence = open(os.devnull, "w")  # noqa: SIM115 - used until the process ends
        config.get_terminal_writer()._file = silence


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    alone = MPI.COMM_WORLD.size == 1
    for item in [] if alone else items:
        item.add_marker(pytest.mark.mpi)
        if item.get_closest_marker("long_in_parallel"):
            item.add_marker(pytest.mark.long)
    with_long = config.option.long or "long" in config.option.markexpr

    def is_wanted(item):
        marked = item.get_closest_marker
        return (alone or marked("parallel")) and (with_long or not marked("long"))

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


def pytest_collection_finish():
    """Spare each later garbage collection the objects that importing has made."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most kernels see a few cells only, and -Og more than halves the time to compile them."""
    optimized = item.config.option.long or item.get_closest_marker("optimized")
    os.environ["PARFEM_CFLAGS"] = USERS_CFLAGS if optimized else f"-Og {USERS_CFLAGS}"


def pytest_unconfigure():
    gc.unfreeze()  # or Basix reports them as leaks


@pytest.fixture(autouse=True)
def _free_petsc_objects(request):
    """Destroy what a parallel test has dropped, on all ranks together."""
    yield
    if MPI.COMM_WORLD.size == 1 or not request.node.get_closest_marker("parallel"):
        return
    gc.collect()
    petsc = sys.modules.get("petsc4py.PETSc")
    started = petsc is not None and petsc.Sys.isInitialized()
    if MPI.COMM_WORLD.allreduce(started, op=MPI.LAND):
        petsc.garbage_cleanup(petsc.COMM_WORLD)
    MPI.COMM_WORLD.Barrier()


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(mpi_tmp_path):
    """A temporary folder that all ranks agree on."""
    return mpi_tmp_path


@pytest.fixture
def start_command():
    """start_command(*words, cwd=None, env=None) gives a running Job, ended with the test."""
    jobs = []

    def start_command(*words, cwd=None, env=None):
        jobs.append(Job(words, cwd, env))
        return jobs[-1]

    yield start_command
    for job in jobs:
        job.close()


@pytest.fixture
def start(start_command):
    """start(ranks, *python_args, cwd=None, env=None) gives a running Job under mpiexec."""

    def start(ranks, *python_args, cwd=None, env=None):
        words = (mpi_launcher(), "-n", ranks, sys.executable, *python_args)
        return start_command(*words, cwd=cwd, env=env)

    return start


@pytest.fixture
def launch(start):
    """launch(ranks, *python_args, timeout=60, cwd=None, env=None) gives a CompletedProcess.

    `env` adds to the environment, and a value of None removes a variable.
    """

    def launch(ranks, *python_args, timeout=60, cwd=None, env=None):
        return start(ranks, *python_args, cwd=cwd, env=env).wait(timeout)

    return launch
