import numpy as np
import pytest

from mesh_files import abaqus, halves, lattice, middles, put
from parfem.mesh.read import read_mesh


@pytest.fixture
def entities(comm, shared_path):
    """The midpoints, by dimension, of what a set of the nodes that meet a condition labels."""

    def entities(nodes, kind, cells, condition):
        chosen = ",".join(str(number) for number, point in nodes.items() if condition(*point))
        deck = abaqus(nodes, kind, cells, f"*NSET, NSET=set\n{chosen}\n")
        mesh = read_mesh(put(shared_path / "a.inp", deck, comm), comm)
        found = []
        for dim in range(mesh.tdim):
            marked = np.nonzero(mesh.select(dim, ["set"], ["node set"]))
            everywhere = np.concatenate(comm.allgather(mesh.midpoints(dim, *marked)))
            found.append({tuple(point) for point in everywhere.round(9).tolist()})
        return found

    return entities


@pytest.mark.parallel
def test_the_whole_boundary_takes_no_chord_across_a_corner(entities):
    nodes, squares = lattice(4)
    vertices, edges = entities(nodes, "CPS3", halves(squares), lambda x, y, _: {x, y} & {0, 1})
    assert len(vertices) == len(edges) == 16
    assert all({x, y} & {0, 1} for x, y in edges)


@pytest.mark.parallel
def test_a_line_through_the_interior_takes_its_edges(entities):
    nodes, squares = lattice(4)
    _, edges = entities(nodes, "CPS3", halves(squares), lambda x, y, _: x == 0.5)
    assert edges == {(0.5, y / 8) for y in (1, 3, 5, 7)}


def test_two_points_on_opposite_sides_are_not_joined(entities):
    nodes, squares = lattice(1)
    vertices, edges = entities(nodes, "CPS3", halves(squares), lambda x, y, _: x == y)
    assert (vertices, edges) == ({(0, 0), (1, 1)}, set())


def test_a_filled_patch_takes_all_its_edges(entities):
    nodes, squares = lattice(4)
    _, edges = entities(nodes, "CPS4", squares, lambda x, y, _: x <= 0.5 and y <= 0.5)
    assert len(edges) == 12


@pytest.mark.parallel
def test_a_face_and_an_edge_of_a_cube(entities):
    nodes, bricks = lattice(2, dim=3)
    vertices, edges, faces = entities(nodes, "C3D8", bricks, lambda x, y, z: z == 0 or x == y == 1)
    assert len(vertices) == 11
    assert faces == {(x, y, 0) for x in (0.25, 0.75) for y in (0.25, 0.75)}
    assert {edge for edge in edges if edge[2] > 0} == {(1, 1, 0.25), (1, 1, 0.75)}


def test_half_of_a_split_face_is_not_taken(entities):
    nodes, bricks = lattice(1, dim=3)
    wedges = [[bricks[0][i] for i in local] for local in ((0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7))]
    for left_out in ((0, 0), (0, 1), (1, 0), (1, 1)):
        found = entities(nodes, "C3D6", wedges, lambda x, y, z, o=left_out: y == 0 and (x, z) != o)
        assert [len(of_dim) for of_dim in found] == [3, 2, 0]


def test_midside_nodes_decide_on_quadratic_cells(entities):
    points = middles([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], "01 12 23 30")
    nodes = dict(enumerate(points, 1))
    vertices, edges = entities(nodes, "CPS8", [range(1, 9)], lambda x, y, _: x in (0, 1))
    assert (len(vertices), edges) == (4, {(0, 0.5), (1, 0.5)})
