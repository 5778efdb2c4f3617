"""A step leaves nothing behind."""

import ctypes
import os

import pytest
from ufl import TestFunction, dot, dx, grad

import parfem
from sweeps import long_in_parallel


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
@pytest.mark.parametrize("steps", [1000, long_in_parallel(5000)])
def test_memory_is_flat_over_many_steps(small_pages, steps):
    space = parfem.FunctionSpace(parfem.grid_mesh([8, 8]))
    u, v = parfem.interpolate(1, space), TestFunction(space)
    form = ((parfem.Dt(u) + u**2) * v + dot(grad(u), grad(v))) * dx
    end = steps / 1000
    run = parfem.evolve(form, u, end=end, steps=steps, every=end / 5, method="backward-euler")
    used = [resident_megabytes() for _ in run]
    assert used[-1] - used[1] < 1
