import gzip

import meshio
import numpy as np
import pytest
from pytest import approx

import mesh_files
from mesh_files import CUBE, PLATE, TRIANGLES, abaqus, describe, exodus, middles, put, sizes
from parfem.mesh.read import read_mesh
from parfem.parallel.agreement import on_root
from parfem.parallel.errors import InputError

TETRAHEDRON = [(0, 0, 0), (1, 0, 0), (0, 2, 0), (0, 0, 3)]
WEDGE = [(0, 0, 0), (3, 0, 0), (0, 4, 0), (0, 0, 2), (3, 0, 2), (0, 4, 2)]
VTK_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
PATRAN_EDGES = "01 12 23 30 04 15 26 37 45 56 67 74"


def centres(path, names):
    """The centre of each of the boundaries, which have one facet each."""
    mesh = read_mesh(path)
    dim = mesh.tdim - 1
    chosen = [np.nonzero(mesh.select(dim, [name], ["boundary"])) for name in names]
    return np.concatenate([mesh.midpoints(dim, *facets) for facets in chosen])


@pytest.mark.parallel
def test_abaqus_sets_and_surfaces(comm, shared_path):
    found = describe(put(shared_path / "a.inp", mesh_files.ABAQUS_PLATE, comm), comm)
    assert sizes(found, "regions") == approx({"left half": 1})
    assert sizes(found) == approx({"Outlet": 1})
    assert found["node_sets"] == [
        {"id": None, "name": "Floor", "nodes": 3, "exterior_facet_measure": approx(2)}
    ]


def test_abaqus_faces_of_a_quadratic_brick(tmp_path):
    surfaces = "".join(f"*SURFACE, NAME=S{n}\n1, S{n}\n" for n in range(1, 7))
    deck = abaqus(middles(CUBE, VTK_EDGES), "C3D20R", [range(1, 21)], surfaces)
    path = put(tmp_path / "a.inp", deck.replace("15, 16", "15,\n16"))
    assert describe(path)["measure"] == approx(1)
    expected = [(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)]
    assert 2 * centres(path, [f"S{n}" for n in range(1, 7)]) == approx(np.array(expected))


@pytest.mark.parametrize(
    ("kind", "points", "areas"),
    [("C3D4", TETRAHEDRON, [1, 1.5, 3.5, 3]), ("DC3D6", WEDGE, [6, 6, 6, 10, 8])],
)
def test_abaqus_faces(tmp_path, kind, points, areas):
    surfaces = "".join(f"*SURFACE, NAME=S{n}\n1, S{n}\n" for n in range(1, len(areas) + 1))
    deck = abaqus(points, kind, [range(1, len(points) + 1)], surfaces)
    assert list(sizes(describe(put(tmp_path / "a.inp", deck))).values()) == approx(areas)


def test_abaqus_instances_are_placed_and_named(tmp_path):
    put(tmp_path / "plate.inp", mesh_files.ABAQUS_PLATE)
    deck = """*Part, name=Plate
*Include, input=.\\plate.inp
*End Part
*Assembly, name=All
*Instance, name=A, part=PLATE
*End Instance
*Instance, name=B,
 part=Plate
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*Elset, elset=Tip, instance=B
3,
*Elset, elset=Lefts
"a.left half", B.1
*Surface, name=Skin
Lefts,
*End Assembly
"""
    path = put(tmp_path / "a.inp", deck)
    found = describe(path)
    regions = {"A.left half": 1, "B.left half": 1, "Tip": 0.5, "Lefts": 1.5}
    assert sizes(found, "regions") == approx(regions)
    assert sizes(found)["Skin"] == approx(4)
    assert centres(path, ["A.Outlet", "B.Outlet"]) == approx(np.array([(2, 0.5), (4.5, 2)]))


def test_abaqus_local_systems_blank_fields_and_quadratic_trusses(tmp_path):
    deck = "*SYSTEM\n1, 0, 0, 1, 5, 0\n*NODE\n1\n2, 1.D0,,\n3, 2.\n*ELEMENT, TYPE=T3D3\n1, 1, 2, 3"
    found = describe(put(tmp_path / "a.inp", deck))
    assert (found["measure"], found["bounds"]) == (approx(2), [[1, 0], [1, 2]])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*NGEN\n1, 3", r"line 13: \*NGEN is not supported"),
        ("*INCLUDE, INPUT=a.inp", "includes itself"),
        ("*INCLUDE, INPUT=b.inp", r"b\.inp is missing"),
        ("*ELSET, ELSET=A\nB", "uses 'B'"),
        ("*SURFACE, NAME=A\n1, S4", "element 1, a triangle, has no such side"),
        ("*ELEMENT, TYPE=U1\n5, 1, 2, 4", "type U1 is not supported"),
        ("** note\n5, 1, 2, x", "line 14: 'x' is not a whole number"),
    ],
)
def test_abaqus_faults_are_named(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        read_mesh(put(tmp_path / "a.inp", abaqus(PLATE, "CPS3", TRIANGLES, more)))


@pytest.mark.parallel
@pytest.mark.parametrize("version", [1, 2, 4, 5])
def test_exodus_side_sets_in_every_netcdf_format(comm, shared_path, version):
    path, points = shared_path / "a.exo", np.array(PLATE)[:, :2]
    sets = {"floor": [(1, 1), (3, 1)], "": [(1, 3), (2, 1)]}
    on_root(comm, lambda: exodus(path, points, "TRI3", TRIANGLES, sets, version))
    found = describe(path, comm)
    assert found["regions"] == [{"id": 7, "name": "body", "measure": approx(2)}]
    assert sizes(found) == approx({"floor": 2, 102: 2**0.5})
    assert sizes(found, "node_sets", "exterior_facet_measure") == approx({9: 1})


@pytest.mark.parametrize(
    ("kind", "points", "areas"),
    [
        ("TETRA", middles(TETRAHEDRON, "01 12 20 03 13 23"), {1: 1.5, 2: 3.5, 3: 3, 4: 1}),
        ("WEDGE", middles(WEDGE, "01 12 20 03 14 25 34 45 53"), {1: 6, 2: 10, 3: 8, 4: 6, 5: 6}),
        ("SHELL4", [(0, 0, 0), (6, 0, 0), (3, 4, 0), (0, 4, 0)], {3: 6, 4: 5, 5: 3, 6: 4}),
        ("TRI3", WEDGE[:3], {3: 3, 4: 5, 5: 4}),
        ("TRI3", WEDGE[:3], {1: 3, 2: 5, 3: 4}),
        ("BAR2", [(0,), (3,)], {1: 1, 2: 1}),
    ],
)
def test_exodus_sides(tmp_path, kind, points, areas):
    sets = {str(side): [(1, side)] for side in areas}
    path = exodus(tmp_path / "a.e", points, kind, [range(1, len(points) + 1)], sets)
    assert sizes(describe(path)) == approx({str(side): area for side, area in areas.items()})


def test_exodus_sides_of_a_quadratic_brick(tmp_path):
    points = middles(CUBE, f"{PATRAN_EDGES} 01234567 0123 4567 0347 1256 0145 2367")
    sets = {str(side): [(1, side)] for side in range(1, 7)}
    path = exodus(tmp_path / "a.g", points, "HEX27", [range(1, 28)], sets)
    expected = [(1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1), (1, 1, 0), (1, 1, 2)]
    assert 2 * centres(path, sets) == approx(np.array(expected))


def test_med_families_with_accents(tmp_path):
    found = describe(mesh_files.med_plate(tmp_path / "a.med"))
    assert sizes(found, "regions") == approx({"pièce": 1, "both": 2})
    assert sizes(found) == approx({"floor": 2})
    assert sizes(found, "node_sets", "exterior_facet_measure") == approx({"left": 1})


def test_medit_keeps_double_precision(tmp_path):
    found = describe(put(tmp_path / "a.mesh", mesh_files.MEDIT_PLATE))
    assert sizes(found, "regions") == approx({1: 0.1, 2: 0.1}, rel=1e-14)
    assert sizes(found) == approx({7: 2})


def test_nastran_fields_and_coordinate_systems(tmp_path):
    found = describe(put(tmp_path / "a.bdf", mesh_files.NASTRAN_PLATE))
    assert sizes(found, "regions") == approx({10: 1, 20: 1})
    assert (found["boundary_measure"], sizes(found)) == (approx(6), approx({30: 1}))


def test_nastran_quadratic_brick_from_an_included_file(tmp_path):
    grids = [("GRID", n, "", *point) for n, point in enumerate(middles(CUBE, PATRAN_EDGES), 1)]
    put(tmp_path / "grids.bdf", mesh_files.text(*grids, between=","))
    deck = (
        "INCLUDE 'grids.bdf'\nCHEXA,1,1,1,2,3,4,5,6,+\n+,7,8,9,10,11,12,13,14\n,15,16,17,18,19,20"
    )
    found = describe(put(tmp_path / "a.nas", deck))
    assert (found["order"], found["measure"], found["boundary_measure"]) == approx((2, 1, 6))


def test_dolfin_markers(tmp_path):
    path = put(tmp_path / "a.xml.gz", gzip.compress(mesh_files.DOLFIN_PLATE.encode()))
    assert sizes(describe(path), "regions") == approx({0: 0.5, 3: 0.5})
    assert sizes(describe(path)) == approx({4: 2**0.5})


@pytest.mark.parametrize("floor", [(0, 3), (2, 7)], ids=["by vertices", "as met"])
def test_dolfin_markers_beside_the_mesh(tmp_path, floor):
    entities = "".join(f'<entity index="{i}" value="{8 * (i in floor)}"/>' for i in range(9))
    markers = f'<dolfin><mesh_function type="uint" dim="1">{entities}</mesh_function></dolfin>'
    put(tmp_path / "a_facet_region.xml", markers)
    path = put(tmp_path / "a.xml", mesh_files.DOLFIN_PLATE)
    assert sorted(centres(path, [8]).tolist()) == [[0.5, 0], [1.5, 0]]


def test_xdmf_with_mixed_cells_inline(tmp_path):
    found = describe(put(tmp_path / "a.xdmf", mesh_files.XDMF_PLATE))
    assert (sizes(found, "regions"), sizes(found)) == (approx({1: 1, 2: 1}), approx({6: 1}))


@pytest.mark.parametrize("name", ["a.vtk", "a.vtu", "a.xdmf"])
def test_cell_data_marks_parts(tmp_path, name):
    cells = [("triangle", np.array(TRIANGLES) - 1), ("line", [(0, 1), (1, 2)])]
    data = {
        "layer": [[1, 1, 1, 2], [0, 0]],
        "MaterialIDs": [[0, 0, 5, 5], [3, 0]],
        "stress": [[1.0, 2.0, 3.0, 4.0], [0.0, 0.0]],
    }
    meshio.Mesh(np.array(PLATE, dtype=float), cells, cell_data=data).write(tmp_path / name)
    found = describe(tmp_path / name)
    assert sizes(found, "regions") == approx({0: 1, 5: 1, "layer-1": 1.5, "layer-2": 0.5})
    assert sizes(found) == approx({3: 1})


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
@pytest.mark.parametrize("more", ["", "0347 1256 0145 2367 0123 4567 01234567"])
def test_a_second_order_cube_in_vtk_order(tmp_path, name, more):
    points = middles(CUBE, f"{VTK_EDGES} {more}")
    meshio.Mesh(points, [(f"hexahedron{len(points)}", [range(len(points))])]).write(tmp_path / name)
    found = describe(tmp_path / name)
    assert (found["order"], found["measure"], found["boundary_measure"]) == approx((2, 1, 6))


def test_vtk_files_as_recent_versions_write_them(tmp_path):
    wedge = middles(WEDGE, "01 12 20 34 45 53 03 14 25")
    path = tmp_path / "a.vtk"
    arrays = {
        "POINTS 15 double": np.array(wedge, dtype=">f8"),
        "CELLS 2 15\nOFFSETS vtktypeint64": np.array([0, 15], dtype=">i8"),
        "CONNECTIVITY vtktypeint64": np.arange(15).astype(">i8"),
        "CELL_TYPES 1": np.array([26], dtype=">i4"),
        "CELL_DATA 1\nSCALARS zone int\nLOOKUP_TABLE default": np.array([4], dtype=">i4"),
    }
    body = b"".join(f"{head}\n".encode() + data.tobytes() + b"\n" for head, data in arrays.items())
    put(path, b"# vtk DataFile Version 5.1\n\nBINARY\nDATASET UNSTRUCTURED_GRID\n" + body)
    assert sizes(describe(path), "regions") == approx({4: 12})
    path = tmp_path / "a.vtu"
    meshio.Mesh(PLATE, [("VTK_LAGRANGE_TRIANGLE", np.array(TRIANGLES) - 1)]).write(path)
    put(path, "\ufeff" + path.read_text().replace('version="0.1"', 'version="2.2"'))
    assert describe(path)["measure"] == approx(2)


@pytest.mark.parametrize(
    ("types", "pieces", "message"), [("5 42", 1, "not supported"), ("5 12", 2, "several pieces")]
)
def test_what_meshio_would_read_in_part_is_refused(tmp_path, types, pieces, message):
    array = '<DataArray type="Int64" format="ascii" Name='
    corners = mesh_files.text(*CUBE)
    piece = f"""<Piece NumberOfPoints="8" NumberOfCells="2">
<Points>{array}"p" NumberOfComponents="3">{corners}</DataArray></Points>
<Cells>{array}"connectivity">0 1 2 0 1 2 3 4 5 6 7</DataArray>{array}"offsets">3 11</DataArray>
{array}"types">{types}</DataArray></Cells></Piece>"""
    grid = f"<UnstructuredGrid>{piece * pieces}</UnstructuredGrid>"
    with pytest.raises(InputError, match=message):
        read_mesh(put(tmp_path / "a.vtu", f'<VTKFile type="UnstructuredGrid">{grid}</VTKFile>'))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "ending", ["msh", "inp", "exo", "med", "mesh", "bdf", "vtk", "vtu", "xdmf", "xml", "txt"]
)
def test_a_file_that_is_no_mesh_is_our_error_on_all_ranks(comm, shared_path, ending):
    path = shared_path / f"a.{ending}"
    with pytest.raises(InputError, match=rf"a\.{ending}: the mesh file does not exist"):
        read_mesh(path, comm)
    with pytest.raises(InputError, match=rf"a\.{ending}: "):
        read_mesh(put(path, "not a mesh\n", comm), comm)
