import numpy as np
import pytest
from pytest import approx

from mesh_files import PLATE, TRIANGLES, abaqus, describe, gmsh, halves, lattice, middles, put
from parfem.mesh.read import read_mesh
from parfem.parallel.errors import InputError

pytestmark = pytest.mark.parallel


@pytest.fixture
def write(comm, shared_path):
    def write(nodes, kind, cells):
        return put(shared_path / "a.msh", gmsh(nodes, [(kind, [], cell) for cell in cells]), comm)

    return write


@pytest.mark.parametrize("flat", [(1, 2, 3), (1, 2, 2)])
def test_a_flat_cell_is_located(comm, write, flat):
    with pytest.raises(InputError, match=r"1 cell is flat: element 5 near \((1|0.666667), 0\)"):
        read_mesh(write(PLATE, 2, [*TRIANGLES, flat]), comm)


def test_thin_cells_far_from_the_origin_are_not_flat(comm, write):
    nodes = np.array(PLATE) * [1, 1e-7, 1] + [1e6, 0, 0]
    assert describe(write(nodes, 2, TRIANGLES), comm)["measure"] == approx(2e-7)


def test_an_inverted_triangle_is_located(comm, write):
    nodes, squares = lattice(8)
    nodes[41] = (0.65, 0.55, 0)
    with pytest.raises(InputError, match=r"tangled \(overlapping a neighbour\).* near \(0\.[45]"):
        read_mesh(write(nodes, 2, halves(squares)), comm)


@pytest.mark.parametrize(("dim", "kind"), [(2, 3), (3, 5)])
def test_tensor_cells_may_have_any_orientation_but_not_cross_themselves(comm, write, dim, kind):
    nodes, cells = lattice(3, dim)
    for index, cell in enumerate(cells):
        around = np.roll([0, 1, 2, 3][:: (-1) ** (index // 4)], index)
        cells[index] = [cell[i] for i in (*around, *(around + 4))[: len(cell)]]
    assert describe(write(nodes, kind, cells), comm)["measure"] == approx(1)
    nodes[len(nodes)] = (0.7, 0.7, 0.7 * (dim - 2))
    with pytest.raises(InputError, match=rf"1 cell is tangled.* element {len(cells)} near"):
        read_mesh(write(nodes, kind, cells), comm)


def test_quadrilaterals_folded_over_each_other(comm, write):
    nodes = [(0.5 if x == 2 else x, y, z) for x, y, z in PLATE]
    with pytest.raises(InputError, match=r"2 cells are tangled \(overlapping"):
        read_mesh(write(nodes, 3, [(1, 2, 5, 4), (2, 3, 6, 5)]), comm)


def test_a_curved_side_may_touch_but_not_pass_a_zero_jacobian(comm, write):
    nodes = middles([(0, 0, 0), (1, 0, 0), (0, 1, 0)], "01 12 20")
    nodes[3], nodes[5] = (0.25, 0, 0), (0, 0.25, 0)
    assert describe(write(nodes, 9, [range(1, 7)]), comm)["measure"] == approx(0.5)
    nodes[3] = (0.5, 0.6, 0)
    with pytest.raises(InputError, match="partly inside out"):
        read_mesh(write(nodes, 9, [range(1, 7)]), comm)


def test_three_cells_on_a_facet_are_a_network_but_no_plane_mesh(comm, write):
    found = describe(write(PLATE, 1, [(1, 2), (2, 3), (2, 5)]), comm)
    assert (found["measure"], found["boundary_measure"], found["warnings"]) == (approx(3), 3, [])
    with pytest.raises(InputError, match="overlapping"):
        read_mesh(write(PLATE, 2, [*TRIANGLES, (2, 5, 3)]), comm)


def test_a_repeated_cell_counts_once(comm, shared_path):
    deck = abaqus(PLATE, "CPS3", [*TRIANGLES, TRIANGLES[1][::-1]])
    assert describe(put(shared_path / "a.inp", deck, comm), comm)["measure"] == approx(2)


def test_unmerged_nodes_and_unconnected_pieces_get_warnings(comm, write, caplog):
    nodes, squares = lattice(8)
    assert describe(write(nodes, 3, squares), comm)["warnings"] == []
    both = nodes | {100 + number: (x + 1 + 1e-13, y, z) for number, (x, y, z) in nodes.items()}
    path = write(both, 3, [*squares, *(np.array(squares) + 100)])
    pieces, unmerged = describe(path, comm)["warnings"]
    assert "2 unconnected pieces" in pieces
    assert "coincide at 9 places, such as (1, 0)" in unmerged
    read_mesh(path, comm)
    assert caplog.text.count("warning: ") == (2 if comm.rank == 0 else 0)


def test_many_pieces_are_counted_across_ranks(comm, write):
    nodes, squares = lattice(15)
    strips = [square for index, square in enumerate(squares) if index % 15 % 2 == 0]
    (warning,) = describe(write(nodes, 3, strips), comm)["warnings"]
    assert "8 unconnected pieces" in warning
