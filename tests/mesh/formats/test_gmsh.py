import codecs
import gzip

import numpy as np
import pytest
from pytest import approx

from mesh_files import CUBE, PLATE, TRIANGLES, describe, gmsh, gmsh_plate, middles, put, sizes
from parfem.mesh.read import read_mesh
from parfem.parallel.errors import InputError

FORMS = [{"version": v, "binary": b} for v in ("2.2", "4.1") for b in (False, True)]
HEXAHEDRON_EDGES = "01 03 04 12 15 23 26 37 45 47 56 67"


@pytest.mark.parallel
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_an_entity_in_two_groups_keeps_both_and_counts_once(comm, shared_path, form):
    found = describe(put(shared_path / "a.msh", gmsh_plate(**form), comm), comm)
    assert (found["cells"], found["vertices"], found["tdim"], found["gdim"]) == (4, 6, 2, 2)
    assert (found["measure"], found["boundary_measure"]) == approx((2, 6))
    assert sizes(found, "regions") == approx({"côté gauche": 1, 2: 1, "both": 2})
    assert sizes(found) == approx({"inlet": 1, 2: 2, "joint": 1})
    assert [part.get("interior_measure") for part in found["boundaries"]] == [None, None, approx(1)]
    assert found["lower_groups"] == [{"id": 9, "name": "pin", "dim": 0, "entities": 1}]
    assert found["warnings"] == []


@pytest.mark.parallel
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_unused_nodes_gaps_mixed_orientation_and_no_groups(comm, shared_path, form):
    numbers = [70, 3, 2_000_000_000, 41, 5, 18]
    nodes = {99: (7, 7, 7), **dict(zip(numbers, PLATE, strict=True))}
    cells = [[numbers[n - 1] for n in cell[:: (-1) ** i]] for i, cell in enumerate(TRIANGLES)]
    path = put(shared_path / "a.msh", gmsh(nodes, [(2, [], c) for c in cells], **form), comm)
    mesh = read_mesh(path, comm, scale=10)
    assert (mesh.gdim, mesh.parts) == (2, ())
    # Cells and vertices are numbered in the file's order, on any number of ranks.
    piece = mesh.piece
    assert piece.nodes == approx(10 * np.array(PLATE)[piece.node_vertices, :2])
    assert np.array_equal(piece.cell_vertices() + 1, np.sort(TRIANGLES)[piece.cell_ids])


@pytest.mark.parallel
def test_a_wrong_name_lists_the_names_and_numbers_go_by_kind(comm, shared_path):
    mesh = read_mesh(put(shared_path / "a.msh", gmsh_plate(), comm), comm)
    with pytest.raises(InputError, match=r"no boundary 'outlet'.*'inlet', 'boundary-2', 'joint'"):
        mesh.ds("outlet")
    owned = slice(mesh.owned_cells)
    assert comm.allreduce(mesh.select(2, [1], ["region"])[owned].sum()) == 2
    assert comm.allreduce(mesh.select(1, [1], ["boundary"])[owned].sum()) == 1


@pytest.mark.parametrize(
    ("kind", "words"), [(17, ""), (12, "0123 0145 0347 1256 2367 4567 01234567")]
)
def test_a_second_order_cube(tmp_path, kind, words):
    nodes = middles(CUBE, f"{HEXAHEDRON_EDGES} {words}")
    elements = [(kind, [], range(1, len(nodes) + 1)), (1, [4], (1, 5))]
    found = describe(put(tmp_path / "a.msh", gmsh(nodes, elements)))
    assert (found["order"], found["measure"], found["boundary_measure"]) == approx((2, 1, 6))
    assert found["lower_groups"] == [
        {"id": 4, "name": None, "dim": 1, "entities": 1, "measure": approx(1)}
    ]


@pytest.mark.parametrize(
    ("kind", "corners", "words"), [(16, 4, "01 12 23 30"), (17, 8, HEXAHEDRON_EDGES)]
)
def test_serendipity_cells_keep_their_curved_shape(tmp_path, kind, corners, words):
    def bend(points):
        x, y = points[:, 0], points[:, 1]
        return np.column_stack([x, y * (1 + x * (1 - x)), points[:, 2:]])

    nodes = bend(np.array(middles(CUBE[:corners], words)))
    path = put(tmp_path / "a.msh", gmsh(nodes, [(kind, [], range(1, len(nodes) + 1))]))
    assert describe(path)["measure"] == approx(7 / 6)
    piece = read_mesh(path).piece
    assert piece.nodes[piece.cell_nodes[0, -1]] == approx(bend(np.full((1, piece.gdim), 0.5))[0])


def test_a_cubic_triangle(tmp_path):
    thirds = [(0, 0), (3, 0), (0, 3), (1, 0), (2, 0), (2, 1), (1, 2), (0, 2), (0, 1), (1, 1)]
    nodes = [(x, y * (1 + x * x / 2), 0) for x, y in np.array(thirds) / 3]
    found = describe(put(tmp_path / "a.msh", gmsh(nodes, [(21, [], range(1, 11))])))
    assert (found["order"], found["measure"]) == (3, approx(1 / 2 + 1 / 24))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.decode().encode("cp1252"),
        lambda data: b"$Comments\ncosts $5\n$EndComments\n\n" + data.rstrip(),
        gzip.compress,
    ],
)
def test_text_as_editors_save_it(tmp_path, change):
    plain = describe(put(tmp_path / "a.msh", gmsh_plate()))
    assert describe(put(tmp_path / "b.msh", change(gmsh_plate()))) == plain


def test_empty_and_stray_groups_cannot_be_used_unawares(tmp_path, caplog):
    elements = [*((2, [1], cell) for cell in TRIANGLES), (1, [2], (1, 6))]
    path = put(tmp_path / "a.msh", gmsh(PLATE, elements, [(1, 2, "chord"), (1, 3, "none")]))
    assert [part.name for part in read_mesh(path).parts] == ["region-1"]
    assert "1 of the 1 elements of boundary 'chord' are no edge of any cell" in caplog.text
    assert sizes(describe(path)) == {"chord": 0, "none": 0}


def test_a_file_with_only_its_boundary_saved_gets_a_warning(tmp_path, caplog):
    read_mesh(put(tmp_path / "a.msh", gmsh(PLATE, [(1, [1], (1, 2))], [(2, 1, "plate")])))
    assert "put the domain in a physical group" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"5 1 1 0", b"5 1,0 1 0", r"line 18: '1,0' is not a number"),
        (b"5 1 1 0", b"5 nan 1 0", "coordinate nan"),
        (b"5 1 1 0", b"4 1 1 0", "node 4 is defined twice"),
        (b"5 1 1 0", b"8 1 1 0", "node 5 is used but not defined"),
        (b"5 1 1 0\n", b"", r"\$Nodes holds less than"),
        (b"$EndElements", b"", "cut short"),
        (b"2.2 0 8", b"5.0 0 8", "format 5.0 is not supported"),
        (b"\n1 2 2 1 1", b"\n1 140 2 1 1", "element type 140"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=r"a\.msh: .*" + message):
        read_mesh(put(tmp_path / "a.msh", gmsh_plate().replace(old, new)))
