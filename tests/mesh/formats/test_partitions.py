"""One file of a partitioned mesh is read with all the others, or refused."""

import h5py
import pytest
from mpi4py import MPI
from pytest import approx

import mesh_files
from mesh_files import PLATE, TRIANGLES, describe, exodus, put, sizes, text
from parfem.parallel.errors import InputError

TRIANGLE = """<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="3" NumberOfPolys="1">
<Points><DataArray type="Float32" NumberOfComponents="3">0 0 0 1 0 0 0 1 0</DataArray></Points>
<Polys><DataArray type="Int32" Name="connectivity">0 1 2</DataArray>
<DataArray type="Int32" Name="offsets">3</DataArray></Polys></Piece></PolyData></VTKFile>"""


def gmsh_partitions(version, held):
    """A file with some of the plate's partitions. Triangle k is partition k, and in group 5."""
    nodes = sorted({node for k in held for node in TRIANGLES[k - 1]})
    if version == "2.2":
        sections = {
            "Nodes": text([len(nodes)], *((n, *PLATE[n - 1]) for n in nodes)),
            "Elements": text(
                [len(held)], *((k, 2, 4, 5, 1, 1, k, *TRIANGLES[k - 1]) for k in held)
            ),
        }
    else:
        entities = ((10 + k, 2, 1, 1, k, *[0] * 6, 1, 5, 0) for k in range(1, 5))
        blocks = ((2, 10 + k, 2, 1, k, *TRIANGLES[k - 1]) for k in held)
        places = (PLATE[n - 1] for n in nodes)
        sections = {
            "PartitionedEntities": text([4, 0], [0, 0, 4, 0], *entities),
            "Nodes": text([1, len(nodes), 1, 6], [2, 11, 0, len(nodes)], nodes, *places),
            "Elements": text([len(held), len(held), 1, 4], *blocks),
        }
    sections = {"MeshFormat": f"{version} 0 8\n"} | sections
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items())


def split(folder, version, comm=MPI.COMM_SELF):
    return [put(folder / f"a_{k}.msh", gmsh_partitions(version, [k]), comm) for k in range(1, 5)]


@pytest.mark.parallel
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_any_file_of_a_gmsh_mesh_stands_for_all(comm, shared_path, version):
    found = describe(split(shared_path, version, comm)[1], comm)
    assert (sizes(found, "regions"), found["warnings"]) == (approx({5: 2}), [])
    assert found["boundary_measure"] == approx(6)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_partitions_in_one_file_need_no_others(tmp_path, version):
    found = describe(put(tmp_path / "a_1.msh", gmsh_partitions(version, range(1, 5))))
    assert (found["measure"], found["warnings"]) == (approx(2), [])


@pytest.mark.parametrize(
    ("version", "gone", "message"),
    [
        ("4.1", [3], r"a_4\.msh is missing"),
        ("2.2", [1], r"a_2\.msh is missing"),
        ("2.2", [2, 3], "the files after number 2 are missing"),
    ],
)
def test_a_missing_gmsh_partition_is_named(tmp_path, version, gone, message):
    paths = split(tmp_path, version)
    for index in gone:
        paths[index].unlink()
    with pytest.raises(InputError, match=f"one partition of a mesh .*{message}"):
        describe(paths[0])


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_a_renamed_gmsh_partition_is_refused(tmp_path, version):
    with pytest.raises(InputError, match=r"one partition .* only number 2"):
        describe(put(tmp_path / "b.msh", gmsh_partitions(version, [2])))


def test_an_exodus_partition_is_known_by_its_name_or_its_counts(tmp_path):
    for name in ("a.e.4.0", "a.e"):
        path = exodus(tmp_path / name, PLATE, "TRI3", TRIANGLES, {"floor": [(1, 1)]}, version=4)
        with h5py.File(path, "r+") as file:
            file.create_dataset("num_elems_global", [16], "f4")
        with pytest.raises(InputError, match=r"one partition .*(0 of 4|4 of 16).* `epu"):
            describe(path)


def test_a_med_partition_is_known_by_its_joints(tmp_path):
    with h5py.File(mesh_files.med_plate(tmp_path / "a.med"), "r+") as file:
        file.create_group("JNT/plate/joint_1")
    with pytest.raises(InputError, match=r"one partition .*joints"):
        describe(tmp_path / "a.med")


def test_a_medit_partition_is_known_by_its_communicators(tmp_path):
    deck = mesh_files.MEDIT_PLATE.replace("End", "ParallelVertexCommunicators\n1\n1 2\nEnd")
    with pytest.raises(InputError, match="one partition"):
        describe(put(tmp_path / "a.0.mesh", deck))


def test_xdmf_that_includes_grids_from_other_files_is_refused(tmp_path):
    include = '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" href="b.xmf"/></Domain>'
    with pytest.raises(InputError, match=r"partitions from other files, such as b\.xmf"):
        describe(put(tmp_path / "a.xdmf", mesh_files.XDMF_PLATE.replace("</Domain>", include)))


def test_a_vtk_piece_is_known_by_the_list_that_names_it(tmp_path):
    (tmp_path / "a").mkdir()
    piece = put(tmp_path / "a/a_0.vtp", TRIANGLE)

    def listing(name, *entries):
        lines = (f'<{entry}="a/a_{k}.vtp"/>' for k, entry in enumerate(entries))
        return put(tmp_path / name, f"<VTKFile>{''.join(lines)}</VTKFile>")

    listing("a.pvd", 'DataSet timestep="0" file', 'DataSet timestep="1" file')
    listing("one.pvtp", "Piece Source")
    assert describe(piece)["warnings"] == []
    listing("a.vtm", "DataSet file", "DataSet file")
    assert "a.vtm lists it among 2 blocks" in describe(piece)["warnings"][0]
    pieces = listing("a.pvtp", "Piece Source", "Piece Source")
    with pytest.raises(InputError, match=r"one partition .*a\.pvtp lists 2"):
        describe(piece)
    with pytest.raises(InputError, match=r"only lists the partitions.* 2 files"):
        describe(pieces)


def test_a_vtk_piece_is_known_by_its_ghost_cells(tmp_path):
    ghosts = '<CellData><DataArray type="UInt8" Name="vtkGhostType">1</DataArray></CellData><Polys>'
    with pytest.raises(InputError, match=r"one partition .*ghost cells"):
        describe(put(tmp_path / "a.vtp", TRIANGLE.replace("<Polys>", ghosts)))
