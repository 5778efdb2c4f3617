"""Nothing in a deck that bears on the mesh is passed over in silence, nor refused without need."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx

import mesh_files
from mesh_files import CUBE, PLATE, TRIANGLES, abaqus, exodus, gmsh, middles, put, sizes, text
from parfem.mesh.measuring.summary import summarise
from parfem.mesh.read import read_file
from parfem.parallel.errors import InputError

PLATE_DECK = abaqus(PLATE, "CPS3", TRIANGLES)
BRICK = abaqus(CUBE, "C3D8", [range(1, 9)])


def read(path, content=None, comm=MPI.COMM_SELF):
    """The summary of a mesh, with its notices and its warnings as one text each."""
    file = read_file(path if content is None else put(path, content, comm), comm)
    return summarise(file), " ".join(file.facts.notices), " ".join(file.facts.warnings)


@pytest.mark.parallel
def test_abaqus_keywords_parameters_and_values_may_be_shortened(comm, shared_path):
    more = """*ELS, ELS=odd, GEN
1, 3, 2
*ELSET, ELSET=most,
 GENERATE
1, 3
*NSE, NS=floor, G, UNS
1, 3
*SURF, NA=top, TY=NO
4
5
"""
    deck = PLATE_DECK.replace("*Node", "*Nod, sys=rect").replace("*Element, type", "*Elem, t")
    found, notices, warnings = read(shared_path / "a.inp", deck + more, comm)
    assert sizes(found, "regions") == approx({"odd": 1, "most": 1.5})
    assert sizes(found, "node_sets", "nodes") == {"floor": 3, "top": 2}
    assert notices == warnings == ""


@pytest.mark.parametrize(
    ("name", "more", "warning"),
    [
        ("a.inp", "*ELSET, ELSET=A, GENRATE\n1, 4", "line 13: *ELSET has an unknown GENRATE"),
        ("a.inp", "*ELEMNT, TYPE=CPS3\n5, 1, 2, 4", "line 13: it has an unknown *ELEMNT"),
        ("a.inp", "*EL, TYPE=CPS3\n5, 1, 2, 4", "write one of ELEMENT, ELSET"),
        ("a.inp", "*IMPERFECTION\n1, 0.1, 0.1", "the nodes stay where they are listed"),
        (
            "a.inp",
            "*Node Print\nU\n*Surface Inter, name=A\n*Solid Sec\n*Step\n*Novel\n*End Step",
            "",
        ),
        ("a.bdf", "CTRSHL,9,1,1,2,4\n", "CTRSHL is unknown"),
        ("a.bdf", "BEGIN SUPER=2\n", "another section begins"),
        ("a.bdf", "PSHELL,10,1,0.1\nCONV,1,1\nSPC1,1,123,1\n", ""),
        ("a.mesh", "Triangels\n1\n1 2 4 1\n", "the section Triangels is unknown"),
        ("a.mesh", "Corners\n1\n1\nNormals\n1\n0 1\nVertexOnGeometricEdge\n0\n", ""),
    ],
)
def test_only_unknown_words_that_may_bear_on_the_mesh_get_a_warning(tmp_path, name, more, warning):
    deck = {
        "a.inp": PLATE_DECK + more,
        "a.bdf": mesh_files.NASTRAN_PLATE.replace("ENDDATA", more + "ENDDATA"),
        "a.mesh": mesh_files.MEDIT_PLATE.replace("End", more + "End"),
    }[name]
    warnings = read(tmp_path / name, deck)[2]
    assert warning in warnings if warning else not warnings


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*NSET, NSET=A, IN\n1", "IN, which may be INSTANCE or INTERNAL or INPUT"),
        ("*NGE\n1, 3", r"\*NGEN is not supported"),
        ("*IMPORT, UPDATE=NO\nA", r"\*IMPORT is not supported"),
        ("*ELEMENT, TYPE=COH2D4, OFF=3\n5, 1, 2", "with OFFSET is not supported"),
        ("*NODE, SYS=C\n7, 1, 90", "with SYSTEM=C is not supported"),
        ("*NODE\n7 1 90", "put commas there"),
        ("*INCLUDE", "needs INPUT="),
        ("*ELSET, ELSET=A, GEN\n4, 1", "cannot count from 4 to 1"),
        ("5, 1, 2,\n6, 1, 2, 4", "needs a number and 3 nodes for each CPS3.* element 5"),
    ],
)
def test_what_abaqus_would_read_otherwise_is_refused(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.inp", PLATE_DECK + more)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.xdmf", '"Mixed"', '"Mixed" Order="1 0 2"', "Order is not supported"),
        ("a.xdmf", '"XYZ"', '"XYZ" Origin="1 0 0"', "Origin is not supported"),
        ("a.xml", 'v2="4"', 'v2="4" v3="3"', "celltype says triangle"),
        ("a.mesh", "End", "Polygons 1 5 1 2 3 6 4 0 End", "Polygons is not supported"),
        ("a.bdf", "ENDDATA", "SELOC,1,1,2,3,4,5,6", "SELOC cannot be read"),
    ],
)
def test_what_other_formats_would_read_otherwise_is_refused(tmp_path, name, old, new, message):
    plates = {
        "a.xdmf": mesh_files.XDMF_PLATE,
        "a.xml": mesh_files.DOLFIN_PLATE,
        "a.mesh": mesh_files.MEDIT_PLATE,
        "a.bdf": mesh_files.NASTRAN_PLATE,
    }
    with pytest.raises(InputError, match=message) as error:
        read(tmp_path / name, plates[name].replace(old, new))
    assert "damaged" not in str(error.value)


def test_a_medit_section_may_come_twice(tmp_path):
    deck = mesh_files.MEDIT_PLATE.replace("Triangles\n4", "Triangles\n2")
    assert read(tmp_path / "a.mesh", deck.replace("2 3 6", "Triangles 2 2 3 6"))[0]["cells"] == 4


@pytest.mark.parametrize(("order", "version"), [("<", 2), (">", 4)])
def test_binary_medit_keeps_its_quadratic_cells(tmp_path, order, version):
    def pack(code, values):
        return np.array(values, dtype=order + code).tobytes()

    wide = "i8" if version == 4 else "i4"
    points = middles([(0, 0), (1, 0), (0, 1)], "01 12 20")
    points[3] = (0.5, -0.3)  # a parabola adds two thirds of its box
    bodies = {
        3: pack("i4", 2),
        4: pack(wide, 6) + b"".join(pack("f8", point) + pack(wide, 0) for point in points),
        13: pack(wide, [1, 1]),
        24: pack(wide, [1, 1, 2, 3, 4, 5, 6, 7]),
    }
    data = pack("i4", [1, version])
    for code, body in bodies.items():
        data += pack("i4", code) + pack(wide, len(data) + 4 + int(wide[1]) + len(body)) + body
    found, _, warnings = read(tmp_path / "a.meshb", data + pack("i4", 54) + pack(wide, 0))
    assert (sizes(found, "regions"), warnings) == (approx({7: 0.7}), "")


@pytest.mark.parametrize("inner", ["mesh/nodes", "nodes"])
@pytest.mark.parametrize("suffix", [".inp", ".bdf"])
def test_an_include_within_an_included_file_counts_from_either_folder(tmp_path, suffix, inner):
    if suffix == ".inp":
        include, nodes, cells = "*INCLUDE, INPUT={}.inp\n", *PLATE_DECK.split("*Element")
        cells = "*Element" + cells
    else:
        include = "INCLUDE '{}\n   .bdf'\n"
        nodes = text(*(("GRID", n, "", *point) for n, point in enumerate(PLATE, 1)), between=",")
        cells = text(*(("CTRIA3", n, 1, *c) for n, c in enumerate(TRIANGLES, 1)), between=",")
    (tmp_path / "mesh").mkdir()
    put(tmp_path / f"mesh/nodes{suffix}", nodes)
    put(tmp_path / f"mesh/part{suffix}", include.format(inner) + cells)
    assert read(tmp_path / f"a{suffix}", include.format("mesh/part"))[0]["measure"] == approx(2)


@pytest.mark.parametrize("line", ["1, 2, 3, 4, 5, 6, 7, 8, 3, 0,", "1, 2, 3, 4,\n5, 6, 7, 8, 1"])
def test_surplus_entries_of_an_element_are_left_out(tmp_path, line):
    deck = abaqus(CUBE, "C3D8I", [], f"1, {line}\n")
    found, notices, warnings = read(tmp_path / "a.inp", deck)
    assert (found["measure"], warnings) == (approx(1), "")
    assert "entries after the 8 nodes of a C3D8I are left out" in notices


@pytest.mark.parametrize(
    ("element", "notice"),
    [
        ("B31, ELSET=Beam\n2, 7, 9, 1", "1 beams or lines are no edge of any cell"),
        ("T3D2\n2, 1, 7", "1 beams or lines are no edge of any cell"),
        ("D, ELSET=Gas\n2, 0, 9, 7", "elements of type D are left out"),
        ("FRAME3D\n2, 7, 9", "elements of type FRAME3D are left out"),
        ("SPRINGA\n2, 7, 9", "elements of type SPRINGA are left out"),
    ],
)
def test_abaqus_beams_and_networks_beside_a_solid_get_a_notice(tmp_path, element, notice):
    deck = f"{BRICK}*NODE\n9, 2, 2, 2\n*ELEMENT, TYPE={element}\n*ELSET, ELSET=All\n1, 2\n"
    found, notices, warnings = read(tmp_path / "a.inp", deck)
    assert (sizes(found, "regions"), warnings) == (approx({"All": 1}), "")
    assert notice in notices


def test_nastran_rods_and_springs_beside_a_plate_get_a_notice(tmp_path):
    more = "GRID,7,,5.,5.\nCONROD,8,6,7,1,0.1\nCELAS2,9,1.,1,1\n"
    found, notices, warnings = read(
        tmp_path / "a.bdf", mesh_files.NASTRAN_PLATE.replace("ENDDATA", more)
    )
    assert (found["measure"], warnings) == (approx(2), "")
    assert "type CELAS2 are left out" in notices and "1 beams or lines" in notices


def test_exodus_springs_and_element_sets(tmp_path):
    path = exodus(tmp_path / "a.e", PLATE, "TRI3", TRIANGLES, {"floor": [(1, 1)]}, version=4)
    with h5py.File(path, "r+") as file:
        del file["eb_prop1"]
        file.update(eb_prop1=[7, 8], connect2=[[1, 6]], els_prop1=[7], elem_els1=[1, 2, 3])
        file["connect2"].attrs["elem_type"] = "SPRING"
    found, notices, warnings = read(path)
    assert (sizes(found, "regions"), warnings) == (approx({"body": 2}), "")
    assert "1 beams or lines" in notices and "element sets are left out" in notices


def with_node_twice(name, x):
    """The plate, whose node at (1, 0) is listed again at (x, 0)."""
    if name == "a.inp":
        return PLATE_DECK + f"*NODE, NSET=Again\n2, {x}, 0\n*NSET, NSET=Run, GENERATE\n1, 2\n"
    if name == "a.bdf":
        return mesh_files.NASTRAN_PLATE.replace("ENDDATA", f"GRID,2,,{x},0.")
    if name == "a.xml":
        again = f'<vertex index="1" x="{x}" y="0"/></vertices>'
        return mesh_files.DOLFIN_PLATE.replace("</vertices>", again)
    data = gmsh(PLATE, [(2, [], cell) for cell in TRIANGLES])
    return data.replace(b"$Nodes\n6\n", f"$Nodes\n7\n2 {x} 0 0\n".encode())


@pytest.mark.parametrize("name", ["a.inp", "a.bdf", "a.xml", "a.msh"])
def test_a_node_may_be_listed_twice_but_only_at_one_place(tmp_path, name):
    found, _, warnings = read(tmp_path / name, with_node_twice(name, 1 + 1e-12))
    assert (found["vertices"], found["boundary_measure"], warnings) == (6, approx(6), "")
    if name == "a.inp":
        assert sizes(found, "node_sets", "nodes") == {"Again": 1, "Run": 2}
    with pytest.raises(InputError, match=r"[12] is defined twice, at different places"):
        read(tmp_path / name, with_node_twice(name, 1.001))


def test_an_abaqus_element_may_be_listed_twice_but_only_at_one_place(tmp_path):
    again = PLATE_DECK + "*ELEMENT, TYPE=CPS3, ELSET=Again\n{}, 1, 2, 5\n"
    found = read(tmp_path / "a.inp", again.format(1))[0]
    assert (found["cells"], sizes(found, "regions")) == (4, approx({"Again": 0.5}))
    with pytest.raises(InputError, match="element 2 is defined twice, at different places"):
        read(tmp_path / "a.inp", again.format(2))


def test_a_set_keeps_its_spelling_and_answers_to_its_capitals(tmp_path):
    path = put(tmp_path / "a.inp", PLATE_DECK + "*ELSET, ELSET=elall\n1\n*ELSET, ELSET=ELALL\n2")
    assert sizes(read(path)[0], "regions") == approx({"elall": 1})
    mesh = read_file(path, MPI.COMM_SELF).mesh
    assert mesh.select(2, ["ELALL"], ["region"]).sum() == 2
    with pytest.raises(InputError, match="did you mean 'elall'"):
        mesh.dx("Elall")


def test_dolfin_cells_go_by_celltype_whatever_their_records_are_called(tmp_path):
    deck = mesh_files.DOLFIN_PLATE.replace("<triangle", "<tetrahedron")
    found, notices, warnings = read(tmp_path / "a.xml", deck)
    assert (found["measure"], notices, warnings) == (approx(2), "", "")
