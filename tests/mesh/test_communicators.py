"""Meshes on parts of the world, and meshes that are dropped."""

import gc

import numpy as np
import pytest
from ufl import TestFunction, dx

import parfem
from sweeps import long_in_parallel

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


def test_a_periodic_mesh_has_one_answer_on_one_to_six_ranks(launch):
    done = launch(6, "-c", PERIODIC, timeout=120)
    assert done.returncode == 0, done.stderr
    rows = np.loadtxt(done.stdout.splitlines())
    assert rows == pytest.approx(np.tile([36, 0.25, rows[0, 2], rows[0, 2]], (6, 1)), rel=1e-11)


@pytest.mark.parallel
@pytest.mark.parametrize("meshes", [300, long_in_parallel(3000)])
def test_meshes_may_be_dropped_while_only_one_rank_collects(comm, meshes):
    gc.disable()
    try:
        for count in range(meshes):
            mesh = parfem.grid_mesh([3])
            if count % 100 == 0:
                v = TestFunction(parfem.FunctionSpace(mesh))
                assert parfem.assemble(v * dx).sum() == pytest.approx(1)
                if comm.rank == 0:
                    gc.collect(0)
    finally:
        gc.enable()
