import math

import numpy as np
import pytest
from mpi4py import MPI

from parfem.mesh.generating.round import round_mesh
from parfem.mesh.measuring.measures import entity_measures
from parfem.mesh.measuring.quality import assess
from parfem.mesh.reference import geometry_element
from parfem.mesh.refining.refine import refine
from parfem.parallel.errors import InputError
from refining import assert_same, assert_sound, centres, whole


def volume_error(mesh, radius):
    cells = np.arange(mesh.owned_cells)
    volume = mesh.comm.allreduce(entity_measures(mesh.piece, mesh.tdim, cells, 0 * cells).sum())
    return abs(volume / (math.pi * radius**mesh.tdim * (1 if mesh.tdim == 2 else 4 / 3)) - 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_are_good_and_of_the_size_asked_for(comm, dim):
    mesh = round_mesh(dim, 2.0, 0.25, comm)
    assert_sound(mesh)
    quality = assess(mesh)
    # In 3D some edges are diagonals of octahedra, longer by a factor of sqrt(2).
    longest = 1.4 * math.sqrt(dim - 1) * 0.25
    assert 0.8 * 0.25 < quality.shortest_edge <= quality.longest_edge < longest
    assert quality.worst[0].smallest_angle > 30
    assert np.array_equal(mesh.select(dim - 1, ["wall"], ["boundary"]), mesh.piece.exterior)


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_wall_stays_round_on_any_rank_count(comm, dim, order):
    def made(comm):
        mesh = refine(round_mesh(dim, 2.0, 5.0, comm, order))
        return refine(mesh, centres(mesh)[:, 0] > 0.9)

    mesh = made(comm)
    assert_sound(mesh)
    assert_same(mesh, made(MPI.COMM_SELF))
    _, _, nodes, exterior, *_ = whole(mesh)
    closures = geometry_element(mesh.cell_type, order).entity_closure_dofs[dim - 1]
    np.testing.assert_allclose(np.linalg.norm(nodes[:, closures][exterior], axis=2), 2.0)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_volume_converges_at_twice_the_order(comm, dim, order):
    mesh = round_mesh(dim, 2.0, 0.7, comm, order)
    rate = math.log2(volume_error(mesh, 2.0) / volume_error(refine(mesh), 2.0))
    assert rate == pytest.approx(2 * order, abs=0.15)


@pytest.mark.parametrize("arguments", [(1, 1, 1), (2, 0, 1), (2, 1, math.nan), (3, 1, 1e-30)])
def test_bad_arguments_are_refused(comm, arguments):
    with pytest.raises(InputError):
        round_mesh(*arguments, comm)
