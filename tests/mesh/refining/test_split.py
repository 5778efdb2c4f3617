from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from mesh_files import CUBE, PLATE, abaqus, describe, gmsh, lattice, middles, put, sizes
from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.measuring.measures import Measures
from parfem.mesh.mesh import Mesh
from parfem.mesh.read import read_mesh
from parfem.mesh.refining.split import split_into_simplices
from parfem.mesh.topology import find_exterior
from parfem.parallel.errors import InputError

# A cube with a pyramid on top, a prism at its side, and a tetrahedron on the pyramid.
HOUSE = [*CUBE, (0.5, 0.5, 2), (2, 0, 0), (2, 1, 0), (0.5, -1, 1)]
HOUSE_ELEMENTS = [
    (5, [1], (1, 2, 3, 4, 5, 6, 7, 8)),
    (7, [2], (5, 6, 7, 8, 9)),
    (6, [3], (2, 10, 6, 3, 11, 7)),
    (4, [4], (5, 6, 9, 12)),
    (3, [1], (1, 2, 3, 4)),
    (3, [1], (2, 10, 11, 3)),
    (3, [2], (5, 6, 7, 8)),
]
HOUSE_AREA = 4 + (2 + 2**0.5) + 3 * 1.25**0.5 / 2 + 0.5 + 2 * 1.8125**0.5 / 2


@pytest.mark.parallel
@pytest.mark.parametrize(("cell_type", "count"), [("quadrilateral", 2), ("hexahedron", 6)])
def test_ranks_split_shared_faces_alike(comm, cell_type, count):
    dim = 2 if count == 2 else 3
    piece = grid_mesh([3] * dim, cell_type=cell_type, comm=comm).owned_piece()
    shuffled = np.random.default_rng(1).permutation(4**dim)[piece.node_vertices]
    split = split_into_simplices(comm, replace(piece, node_vertices=shuffled))
    assert np.array_equal(find_exterior(comm, split).exterior, split.exterior)
    assert sorted(np.concatenate(comm.allgather(split.cell_ids))) == list(range(count * 3**dim))
    measures = Measures(Mesh(comm, split))
    assert (measures.measure, measures.boundary_measure) == approx((1, 2 * dim))
    assert [measures.of(part, dim - 1).measure for part in split.parts] == approx([1] * 2 * dim)


@pytest.mark.parallel
@settings(max_examples=10)
@given(order=st.permutations(range(len(HOUSE))))
def test_mixed_cells_conform_and_keep_their_parts(comm, shared_path, order):
    nodes = {index + 1: HOUSE[index] for index in order}
    found = describe(put(shared_path / "a.msh", gmsh(nodes, HOUSE_ELEMENTS), comm), comm)
    assert (found["cells"], found["split"]["cells"]) == (4, 6 + 2 + 3 + 1)
    assert found["split"]["boundary_measure"] == approx(HOUSE_AREA)
    assert sizes(found, "regions") == approx({1: 1, 2: 1 / 3, 3: 1 / 2, 4: 1 / 6})
    assert sizes(found) == approx({1: 2, 2: 1})


def test_splitting_is_announced_and_cuts_a_dart_through_its_notch(tmp_path, caplog):
    nodes = [*PLATE[:3], (0.7, 0.3, 0), *PLATE[4:]]
    for cell in ((1, 2, 5, 4), (2, 5, 4, 1)):
        path = put(tmp_path / "a.msh", gmsh(nodes, [(3, [], cell), (2, [], (2, 3, 5))]))
        assert describe(path)["measure"] == approx(0.8)
    assert read_mesh(path).cell_type == "triangle"
    assert "1 quadrilateral cells and 1 triangle cells are split into 3" in caplog.text


def test_a_curved_prism_stays_curved(tmp_path):
    corners = [CUBE[i] for i in (0, 1, 3, 4, 5, 7)]
    nodes = [
        (x * (1 + z * (1 - z)), y, z) for x, y, z in middles(corners, "01 02 03 12 14 25 34 35 45")
    ]
    found = describe(put(tmp_path / "a.msh", gmsh(nodes, [(18, [], range(1, 16))])))
    assert (found["order"], found["measure"]) == (2, approx(7 / 12))
    assert found["split"]["measure"] == approx(7 / 12, rel=0.02)


def test_a_warped_face_is_measured_as_the_file_has_it(tmp_path):
    nodes = [*HOUSE[:3], (0, 1, -0.6), *HOUSE[4:]]
    found = describe(put(tmp_path / "a.msh", gmsh(nodes, HOUSE_ELEMENTS)))
    assert found["measure"] == approx(2 + 0.6 / 4)
    assert found["split"]["measure"] in (approx(2 + 0.6 / 6), approx(2 + 0.6 / 3))


@pytest.mark.parametrize("seed", range(3))
def test_twisted_layers_are_split_without_turning_a_cell_inside_out(tmp_path, seed):
    random = np.random.default_rng(seed)
    nodes, bricks = lattice(4, dim=3)
    for number, point in nodes.items():
        if not {0, 1} & set(point):
            nodes[number] = point + random.uniform(-0.09, 0.09, 3)
    shuffled = {number: nodes[number] for number in random.permutation(list(nodes))}
    sides = ((0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7))
    prisms = [(6, [], [brick[i] for i in side]) for brick in bricks for side in sides]
    found = describe(put(tmp_path / "a.msh", gmsh(shuffled, prisms)))["split"]
    assert (found["measure"], found["boundary_measure"]) == approx((1, 6))


@given(order=st.permutations(range(8)))
def test_collapsed_bricks_are_read_as_wedges(tmp_path, order):
    cells = [(1, 2, 3, 3, 5, 6, 7, 7), (1, 3, 4, 4, 5, 7, 8, 8)]
    more = "*SURFACE, NAME=floor\n1, S1\n2, S1\n*SURFACE, NAME=back\n2, S4\n"
    deck = abaqus({index + 1: CUBE[index] for index in order}, "C3D8", cells, more)
    found = describe(put(tmp_path / "a.inp", deck))
    assert (found["split"]["cells"], found["measure"], found["boundary_measure"]) == approx(
        (6, 1, 6)
    )
    assert sizes(found) == approx({"floor": 1, "back": 1})


@pytest.mark.parametrize(
    ("kind", "corners", "edges", "expected"),
    [
        ("CPS8", (0, 1, 2, 2), "01 12 23 30", (0.5, 2 + 2**0.5)),
        (
            "C3D20",
            (0, 1, 2, 2, 4, 5, 6, 6),
            "01 12 23 30 45 56 67 74 04 15 26 37",
            (0.5, 3 + 2**0.5),
        ),
    ],
)
def test_collapsed_quadratic_cells_keep_their_sides(tmp_path, kind, corners, edges, expected):
    points = middles([CUBE[i] for i in corners], edges)
    nodes, cell = np.unique(points, axis=0, return_inverse=True)
    found = describe(put(tmp_path / "a.inp", abaqus(nodes, kind, [cell.ravel() + 1])))
    assert (found["measure"], found["boundary_measure"]) == approx(expected)


def test_a_square_against_two_triangles_never_leaves_a_slit(tmp_path):
    def read(*tetrahedra):
        elements = [HOUSE_ELEMENTS[0], *((4, [], cell) for cell in tetrahedra)]
        return describe(put(tmp_path / "a.msh", gmsh(HOUSE, elements)))

    assert read((5, 6, 7, 9), (5, 7, 8, 9))["boundary_measure"] == approx(5 + 2 * 1.25**0.5)
    with pytest.raises(InputError, match="face of element 1 meets triangles"):
        read((5, 6, 8, 9), (6, 7, 8, 9))
