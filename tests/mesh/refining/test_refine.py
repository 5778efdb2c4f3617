import numpy as np
import pytest
from mpi4py import MPI

from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.measuring.measures import entity_measures
from parfem.mesh.measuring.quality import assess
from parfem.mesh.polytopes import node_points
from parfem.mesh.reference import DIMENSIONS, entity_corners, is_simplex, shape_functions
from parfem.mesh.refining.refine import lineage, refine
from parfem.parallel.errors import InputError
from refining import (
    CELL_TYPES,
    assert_same,
    assert_sound,
    bent,
    centres,
    lifted,
    mapped_grid,
    notched,
    whole,
    with_axis_named,
)


def also_in_parallel(*values):
    return [pytest.param(value, marks=pytest.mark.parallel) for value in values]


def scattered(mesh):
    return refine(mesh, mesh.piece.cell_ids[: mesh.owned_cells] % 7 == 0)


def measure(mesh, dim, name, kind):
    """The measure of a part, counting each entity once."""
    cells, entities = np.nonzero(mesh.select(dim, [name], [kind])[: mesh.owned_cells])
    corners = entity_corners(mesh.cell_type, dim)[entities]
    keys = np.sort(mesh.piece.cell_vertices()[cells[:, None], corners], axis=1)
    sizes = entity_measures(mesh.piece, dim, cells, entities) if dim else np.ones(len(cells))
    keys, sizes = (np.concatenate(mesh.comm.allgather(array)) for array in (keys, sizes))
    return sizes[np.unique(keys, axis=0, return_index=True)[1]].sum()


@pytest.mark.parametrize("step", [refine, scattered])
@pytest.mark.parametrize("order", [1, 3, *also_in_parallel(2)])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_conforming_and_the_same_on_any_rank_count(comm, cell_type, order, step):
    mesh, alone = (step(step(mapped_grid(c, cell_type, order))) for c in (comm, MPI.COMM_SELF))
    assert_sound(mesh)
    assert_same(mesh, alone)


@pytest.mark.parametrize("step", [refine, scattered])
@pytest.mark.parametrize("shape", [bent, lifted])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_children_follow_the_curved_map(comm, cell_type, shape, step):
    if shape is lifted and DIMENSIONS[cell_type] == 3:
        shape = np.square
    coarse = mapped_grid(comm, cell_type, 2, shape)
    mesh = step(coarse)
    origin, cells = lineage(mesh), np.arange(len(mesh.piece))
    weights = shape_functions(mesh.cell_type, 1, node_points(mesh.cell_type, 2))[0]
    in_parent = (weights @ origin.corners(cells, mesh.tdim)).reshape(-1, mesh.tdim)
    straight = whole(mapped_grid(comm, cell_type, 1, np.copy))[2][origin.parent_ids]
    table = shape_functions(cell_type, 1, in_parent)[0]
    table = table.reshape(len(cells), len(weights), straight.shape[1])
    nodes = mesh.piece.nodes[mesh.piece.cell_nodes]
    np.testing.assert_allclose(nodes, shape(table @ straight), atol=1e-14)


@pytest.mark.parametrize("step", [refine, scattered])
@pytest.mark.parametrize("cell_type", [*CELL_TYPES[:-1], *also_in_parallel("hexahedron")])
def test_named_parts_keep_their_measure(comm, cell_type, step):
    dim = DIMENSIONS[cell_type]
    mesh = grid_mesh([2] * dim, 0, [2, 3, 5][:dim], cell_type, comm=comm)
    mesh = with_axis_named(mesh) if dim == 3 else mesh
    mesh.name_region("left", lambda x: x[0] < 1)
    mesh = step(step(mesh))
    assert measure(mesh, dim, "left", "region") == pytest.approx([1, 3, 15][dim - 1])
    assert measure(mesh, dim - 1, "xmax", "boundary") == pytest.approx([1, 3, 15][dim - 1])
    if dim == 3:
        assert measure(mesh, 1, "axis", "edge") == pytest.approx(2)
        assert measure(mesh, 0, "origin", "point") == 1


@pytest.mark.parametrize("step", [refine, scattered])
@pytest.mark.parametrize("cell_type", [*CELL_TYPES[:-1], *also_in_parallel("hexahedron")])
def test_periodic_meshes_stay_closed(comm, cell_type, step):
    dim = DIMENSIONS[cell_type]
    mesh, alone = (
        step(step(grid_mesh([3] * dim, 0.1, 0.8, cell_type, "xyz"[:dim], c)))
        for c in (comm, MPI.COMM_SELF)
    )
    assert_sound(mesh, periodic=True)
    assert_same(mesh, alone)
    assert measure(mesh, dim, "all", "region") == pytest.approx(0.7**dim)


@pytest.mark.parametrize("cell_type", [*also_in_parallel(*CELL_TYPES[:2]), *CELL_TYPES[2:]])
def test_one_brick_ends_up_balanced_with_shared_nodes(comm, cell_type):
    dim = DIMENSIONS[cell_type]
    mesh, levels = grid_mesh([1] * dim, cell_type=cell_type, comm=comm), [6, 4, 3][dim - 1]
    for _ in range(levels):
        mesh = refine(mesh)
    assert max(comm.allgather(mesh.owned_cells)) <= 1.15 * mesh.total_cells / comm.size
    assert np.array_equal(np.unique(whole(mesh)[1]), np.arange((2**levels + 1) ** dim))
    assert comm.size > 1 or len(mesh.piece.nodes) == (2**levels + 1) ** dim


def worst_mean_ratio(mesh):
    corners, edges = whole(mesh)[2], entity_corners("tetrahedron", 1)
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
    squares = ((corners[:, edges[:, 0]] - corners[:, edges[:, 1]]) ** 2).sum(axis=(1, 2))
    return (12 * (3 * volumes) ** (2 / 3) / squares).min()


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_tetrahedra_lose_no_quality(comm, seed):
    skew = np.eye(3) + (0 if seed is None else np.random.default_rng(seed).uniform(-1, 1, (3, 3)))
    meshes = [mapped_grid(comm, "tetrahedron", shape=lambda x: x @ skew, cells=1)]
    for _ in range(4):
        meshes.append(refine(meshes[-1]))
    ratios = np.array([worst_mean_ratio(mesh) for mesh in meshes])
    assert ratios.min() >= ratios[0] - 1e-12


@pytest.mark.parametrize(("dim", "levels"), [(2, 20), (3, 8)])
def test_angles_stay_bounded_towards_a_corner(comm, dim, levels):
    mesh = mapped_grid(comm, "triangle" if dim == 2 else "tetrahedron")
    first = assess(mesh)
    for level in range(levels):
        mesh = refine(mesh, np.linalg.norm(centres(mesh), axis=1) < 0.7 * 0.5**level)
    last = assess(mesh)
    assert_sound(mesh)
    assert last.shortest_edge <= first.longest_edge * 0.5**levels
    assert last.worst[0].smallest_angle >= first.worst[0].smallest_angle / (2 if dim == 2 else 3)


@pytest.mark.parallel
def test_refinement_in_one_corner_is_rebalanced(comm):
    mesh = grid_mesh([12, 12], comm=comm)
    for _ in range(2):
        mesh = refine(mesh, centres(mesh).max(axis=1) < 0.3)
    assert max(comm.allgather(mesh.owned_cells)) <= 1.15 * mesh.total_cells / comm.size


@pytest.mark.parametrize("cell_type", CELL_TYPES[1:])
def test_marking_nothing_only_splits(comm, cell_type):
    mesh = notched(comm, DIMENSIONS[cell_type], cell_type=cell_type)
    same = refine(mesh, np.zeros(mesh.owned_cells, dtype=bool))
    assert same.total_cells == [24, 288][mesh.tdim - 2]
    if is_simplex(cell_type):
        assert_same(same, mesh)


@pytest.mark.parallel
def test_bad_marks_on_one_rank_fail_on_all(comm):
    mesh = grid_mesh([4, 4], comm=comm)
    with pytest.raises(InputError, match="True or False for each"):
        refine(mesh, np.zeros(mesh.owned_cells, dtype=int if comm.rank == 0 else bool))
