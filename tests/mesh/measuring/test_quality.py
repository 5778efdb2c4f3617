import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from pytest import approx

from mesh_files import gmsh, halves, lattice, put
from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.measuring.measures import Measures
from parfem.mesh.measuring.quality import assess, cell_shapes
from parfem.mesh.mending.flip import flip_edges
from parfem.mesh.mending.validate import check_cells
from parfem.mesh.mesh import Mesh
from parfem.mesh.read import read_mesh
from parfem.mesh.topology import find_exterior

REGULAR = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell_type", "upper", "angle", "ratio"),
    [
        ("triangle", [1, 1], 45, math.sqrt(3)),
        ("triangle", [3, 4], math.degrees(math.atan(3 / 4)), math.sqrt(3) / 2 * 5 / 2.4),
        ("quadrilateral", [1, 4], 90, 4),
        ("tetrahedron", [1, 1, 1], 45, 2),
        ("hexahedron", [1, 2, 5], 90, 5),
    ],
)
def test_angles_and_aspect_ratios_of_grids(comm, cell_type, upper, angle, ratio):
    mesh = grid_mesh([2] * len(upper), upper=upper, cell_type=cell_type, comm=comm)
    quality = assess(mesh)
    assert (quality.worst[0].smallest_angle, quality.largest_aspect_ratio) == approx((angle, ratio))
    assert max(quality.histogram) == mesh.total_cells
    assert [cell.cell_id for cell in quality.worst[:4]] == [0, 1, 2, 3]


def test_a_regular_tetrahedron(tmp_path):
    mesh = read_mesh(put(tmp_path / "a.msh", gmsh(REGULAR, [(4, [], (1, 2, 3, 4))])))
    assert cell_shapes(mesh.piece)[:2, 0] == approx([math.degrees(math.acos(1 / 3)), 1])


def sheared(path, shear, seed):
    """A parallelogram cut along the long diagonals, with an interface, a wire and a pin in it."""
    nodes, squares = lattice(6)
    random = np.random.default_rng(seed)
    for number, (x, y, _) in nodes.items():
        x, y = random.uniform(-0.03, 0.03, 2) + np.array([x, y])
        nodes[number] = (x + shear * y, y, 0)
    cells = [random.permutation(cell) for cell in halves(squares)]
    elements = [(2, [1 + index // 36], cell) for index, cell in enumerate(cells)]
    elements += [(1, [3], (9, 17)), (1, [4], (1, 2)), (1, [4], (1, 8)), (15, [5], (33,))]
    return read_mesh(put(path, gmsh(nodes, elements)))


@given(shear=st.floats(0.5, 5), seed=st.integers(0, 99))
def test_flipping_keeps_all_parts_and_leaves_no_edge_worth_flipping(tmp_path, shear, seed):
    before = sheared(tmp_path / "a.msh", shear, seed)
    piece, flips = flip_edges(before.piece)
    after = Mesh(MPI.COMM_SELF, piece)
    check_cells(after, list)
    assert flips > 0
    assert np.array_equal(find_exterior(MPI.COMM_SELF, piece).exterior, piece.exterior)
    assert assess(after).worst[0].smallest_angle >= assess(before).worst[0].smallest_angle
    for part in before.parts:
        dim = {"region": 2, "boundary": 1, "point": 0}[part.kind]
        old, new = Measures(before).of(part, dim), Measures(after).of(part, dim)
        assert (new.count, new.measure) == approx((old.count, old.measure))
    # Delaunay's condition: no cell's circumcircle holds the far vertex of a free neighbour.
    piece = after.piece
    for cells, edges in zip(*after.interior_facets, strict=True):
        if piece.labels[1][cells[0], edges[0]] == 0 and len(set(piece.labels[2][cells, 0])) == 1:
            arms = piece.nodes[piece.cell_nodes[cells[0]]]
            arms = arms - piece.nodes[piece.cell_nodes[cells[1], edges[1]]]
            lifted = np.linalg.det(np.column_stack([arms, (arms**2).sum(axis=1)]))
            assert lifted * np.linalg.det(arms[1:] - arms[0]) < 1e-12


def test_squares_are_not_flipped_back_and_forth():
    assert flip_edges(grid_mesh([4, 4], comm=MPI.COMM_SELF).piece)[1] == 0
