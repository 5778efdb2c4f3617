"""Hanging nodes get a warning that says where they are, and sound meshes get none."""

import numpy as np
import pytest

from mesh_files import CUBE, describe, gmsh, halves, lattice, middles, put
from parfem.mesh.mending.point_tree import Boxes, PointTree

GMSH_TYPES = {(2, 3): 2, (2, 4): 3, (2, 9): 10, (3, 4): 4, (3, 8): 5}
# Six tetrahedra around the diagonal from corner 0 to corner 6 of a cube.
KUHN = ["0126", "0236", "0376", "0746", "0456", "0516"]


def block(count, dim, shift=0.0, simplices=False):
    """The corners of the cells of a unit square or cube, which is moved along x."""
    nodes, cells = lattice(count, dim)
    if simplices:
        cut = [[cell[int(i)] for i in word] for cell in cells for word in KUHN * (dim == 3)]
        cells = cut or halves(cells)
    return np.array([[nodes[n] for n in cell] for cell in cells]) + np.eye(3)[0] * shift


def warnings(comm, folder, dim, *bodies, move=lambda points: points):
    """Nodes are shared within each body, and not between bodies."""
    nodes, elements = [], []
    for cells in bodies:
        points, numbers = np.unique(cells.reshape(-1, 3).round(12), axis=0, return_inverse=True)
        rows = (len(nodes) + 1 + numbers.reshape(len(cells), -1)).tolist()
        elements += [(GMSH_TYPES[dim, len(row)], [], row) for row in rows]
        nodes += move(points).tolist()
    return describe(put(folder / "a.msh", gmsh(nodes, elements), comm), comm)["warnings"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "simplices", "counts", "expected"),
    [
        (2, True, (2, 4), "2 hanging nodes lie inside a facet of another cell, as at (1, 0.25)"),
        (2, False, (2, 3), "3 hanging nodes lie inside a facet of another cell, as at (1, 0.33"),
        (3, True, (1, 2), "5 hanging nodes lie inside a facet of another cell, as at (1, 0, 0.5)"),
        (3, False, (1, 3), "12 hanging nodes"),
    ],
)
def test_hanging_nodes_are_counted_and_located(comm, shared_path, dim, simplices, counts, expected):
    cells = np.concatenate([block(n, dim, x, simplices) for x, n in enumerate(counts)])
    (found,) = warnings(comm, shared_path, dim, cells)
    assert found.startswith(expected)


def test_they_are_found_on_a_warped_face_with_rounded_coordinates(comm, tmp_path):
    def warp(points):
        x, y, z = points.T
        return np.column_stack([x + 0.3 * y * z + y / 7, y + z / 3, z + x / 9]).round(5)

    cells = np.concatenate([block(2, 3), block(4, 3, 1)])
    (found,) = warnings(comm, tmp_path, 3, cells, move=warp)
    assert found.startswith("16 hanging nodes")


def test_they_are_found_on_the_curved_edge_of_a_surface(comm, tmp_path):
    def bend(points):
        x, y, _ = points.T
        return np.column_stack([x + y * (1 - y), y, x * y])

    squares = np.concatenate([block(1, 2), block(3, 2, 1)])
    cells = np.array([middles(square, "01 12 23 30 0123") for square in squares])
    (found,) = warnings(comm, tmp_path, 2, cells, move=bend)
    assert found.startswith("2 hanging nodes")


def test_faces_with_crossed_diagonals_do_not_conform_either(comm, tmp_path):
    cube = block(1, 3, simplices=True)
    (found,) = warnings(comm, tmp_path, 3, np.concatenate([cube, cube * [1, -1, 1] + [1, 1, 0]]))
    assert found.startswith("faces lie against others that are cut differently, as at (1, 0.33")


@pytest.mark.parallel
def test_a_contact_surface_is_legal_and_has_no_hanging_nodes(comm, shared_path):
    found = warnings(comm, shared_path, 2, block(2, 2), block(3, 2, 1))
    assert "2 unconnected pieces" in found[0] and "meet at (1, 0.333333)" in found[0]
    assert "hanging" not in " ".join(found)


def test_a_crack_whose_nodes_coincide_has_no_hanging_nodes(comm, tmp_path):
    nodes, squares = lattice(2)
    squares[1][0] = 10  # node 2, at (0, 0.5), is doubled
    path = put(tmp_path / "a.msh", gmsh(nodes | {10: nodes[2]}, [(3, [], s) for s in squares]))
    (found,) = describe(path)["warnings"]
    assert found.startswith("unmerged nodes coincide at 1 places")


def test_thin_walls_and_narrow_slits_get_no_warning(comm, tmp_path):
    # Five tetrahedra cut the top and the bottom of a cube along different diagonals.
    words = ["0134", "1236", "1456", "3467", "1346"]
    wall = np.array([[CUBE[int(i)] for i in word] for word in words]) * [1, 1, 1e-6]
    assert warnings(comm, tmp_path, 3, wall) == []
    left, right = block(2, 2), block(3, 2, 1)
    right[..., 0] += 0.02 * right[..., 1]  # the slit closes at y = 0
    assert warnings(comm, tmp_path, 2, np.concatenate([left, right])) == []


def test_long_slanted_boxes_meet_only_their_own_points():
    """Boxes along the axes would each hold a share of all the points."""
    count = 3000
    starts = np.arange(count)[:, None] * np.array([1.0, -1.0]) / count
    ends = np.stack([starts, starts + 1], axis=1)
    boxes = Boxes.around(ends, 1, np.full(count, 0.1 / count))
    found = np.hstack([np.stack(pair) for pair in PointTree(ends.reshape(-1, 2)).within(boxes)])
    assert sorted(found.T.tolist()) == [[point // 2, point] for point in range(2 * count)]
