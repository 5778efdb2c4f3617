"""Exchanges, agreed errors, and the "Ranks" traps that concern resources."""

import ctypes
import gc
import os

import numpy as np
import pytest
from ufl import TestFunction, dot, dx, grad

import parfem
from parfem.parallel.agreement import agreed, on_root
from parfem.parallel.exchange import Route

PERIODIC = """
import numpy as np, parfem, ufl
from mpi4py import MPI
world = MPI.COMM_WORLD
for size in range(1, world.size + 1):
    comm = world.Split(world.rank < size)
    space = parfem.FunctionSpace(parfem.grid_mesh([6, 6], periodic=["x", "y"], comm=comm))
    u, v = parfem.Function(space), ufl.TestFunction(space)
    x, y = ufl.SpatialCoordinate(space.mesh)
    parfem.solve((ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - x * y) * v) * ufl.dx == 0, u)
    found = space.dim(), parfem.assemble(u * ufl.dx), u.at([0, 0.4]), u.at([1, 0.4])
    if world.rank == 0:
        print(*found)
"""


@pytest.mark.parallel
def test_a_route_delivers_in_order_and_brings_answers_back(comm):
    destinations = np.random.default_rng(comm.rank).integers(comm.size, size=20 * (comm.rank != 1))
    rows = np.stack(
        [np.full(len(destinations), comm.rank), destinations, np.arange(len(destinations))], 1
    )
    route = Route(comm, destinations)
    arrived = route.send(rows)
    assert (arrived[:, 0] == route.sources).all()
    assert (arrived[:, 1] == comm.rank).all()
    assert arrived.tolist() == sorted(arrived.tolist())
    assert (route.reply(2 * arrived) == 2 * rows).all()


@pytest.mark.parallel
def test_an_error_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(KeyError, match="the last rank"), agreed(comm):
        if comm.rank == comm.size - 1:
            raise KeyError("the last rank")
    with pytest.raises(FileNotFoundError):
        on_root(comm, lambda: os.stat("no such file"))


def test_a_periodic_mesh_has_one_answer_on_one_to_six_ranks(launch):
    done = launch(6, "-c", PERIODIC, timeout=120)
    assert done.returncode == 0, done.stderr
    rows = np.loadtxt(done.stdout.splitlines())
    assert rows == pytest.approx(np.tile([36, 0.25, rows[0, 2], rows[0, 2]], (6, 1)), rel=1e-11)


@pytest.mark.parallel
def test_meshes_may_be_dropped_while_only_one_rank_collects(comm):
    gc.disable()
    try:
        for count in range(3000):
            mesh = parfem.grid_mesh([3])
            if count % 100 == 0:
                v = TestFunction(parfem.FunctionSpace(mesh))
                assert parfem.assemble(v * dx).sum() == pytest.approx(1)
                if comm.rank == 0:
                    gc.collect(0)
    finally:
        gc.enable()


def resident_megabytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@pytest.fixture
def small_pages():
    """The kernel may fill in a huge page at any moment, which adds up to 2 MB that nothing uses."""
    prctl, set_thp_disable = ctypes.CDLL(None).prctl, 41
    prctl(set_thp_disable, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    yield
    prctl(set_thp_disable, *map(ctypes.c_ulong, (0, 0, 0, 0)))


@pytest.mark.parallel
def test_memory_is_flat_over_many_steps(small_pages):
    space = parfem.FunctionSpace(parfem.grid_mesh([8, 8]))
    u, v = parfem.interpolate(1, space), TestFunction(space)
    form = ((parfem.Dt(u) + u**2) * v + dot(grad(u), grad(v))) * dx
    run = parfem.evolve(form, u, end=5, steps=5000, every=1, method="backward-euler")
    used = [resident_megabytes() for _ in run]
    assert used[-1] - used[1] < 1
