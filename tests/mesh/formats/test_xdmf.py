import h5py
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx

from mesh_files import (
    CUBE,
    abaqus,
    describe,
    gmsh,
    gmsh_plate,
    halves,
    lattice,
    middles,
    put,
    sizes,
)
from parfem.mesh.formats.xdmf.reader import Array
from parfem.mesh.formats.xdmf.writer import write_xdmf
from parfem.mesh.read import read_mesh
from parfem.parallel.agreement import on_root
from parfem.parallel.errors import InputError

pytestmark = pytest.mark.parallel
BRICK = middles(CUBE, "01 12 23 30 45 56 67 74 04 15 26 37")
SETS = '*NSET, NSET="<&\'é>"\n1, 2, 9\n*SURFACE, NAME=top\n1, S2\n'
SOURCES = {
    "plate.msh": gmsh_plate(),
    "brick.inp": abaqus(BRICK, "C3D20", [range(1, 21)], SETS),
    "line.msh": gmsh([(0, 0, 0), (2, 0, 0), (1, 0, 0)], [(8, [1], (1, 2, 3)), (15, [2], (2,))]),
    "square.msh": gmsh(lattice(7)[0], [(3, [1 + c[0] % 3], c) for c in lattice(7)[1]]),
}


def convert(comm, folder, name):
    source, target = put(folder / name, SOURCES[name], comm), folder / "out.xdmf"
    on_root(comm, lambda: write_xdmf(target, read_mesh(source, MPI.COMM_SELF).piece))
    return source, target


def by_cell(mesh):
    """All that is known of each cell, in order of the cells' ids."""
    piece = mesh.owned_piece()
    columns = [
        piece.cell_ids[:, None],
        piece.cell_vertices(),
        *piece.nodes[piece.cell_nodes].transpose(2, 0, 1),
        piece.exterior,
        *(piece.labels[dim] for dim in sorted(piece.labels)),
    ]
    rows = np.concatenate(mesh.comm.allgather(np.hstack(columns)))
    return rows[np.argsort(rows[:, 0])]


@pytest.mark.parametrize("name", SOURCES)
def test_a_converted_mesh_is_the_same_mesh_on_any_ranks(comm, shared_path, name):
    source, target = convert(comm, shared_path, name)
    original, converted = read_mesh(source, MPI.COMM_SELF), read_mesh(target, comm)
    assert converted.parts == original.parts
    assert np.array_equal(by_cell(converted), by_cell(original))


def test_a_second_order_cube_is_written_in_vtk_order(comm, shared_path):
    _, target = convert(comm, shared_path, "brick.inp")
    found = describe(target, comm)
    assert (found["measure"], found["boundary_measure"]) == approx((1, 6))
    with h5py.File(target.with_suffix(".h5"), "r") as file:
        points = file["coordinates"][()][file["cells/nodes"][0]]
    centres = middles(CUBE, "0347 1256 0145 2367 0123 4567 01234567")[8:]
    assert points == approx(np.array([*BRICK, *centres]))


def test_a_rank_reads_only_its_share(comm, shared_path, monkeypatch):
    _, target = convert(comm, shared_path, "square.msh")
    shares, rows = [], Array.rows

    def recording(array, *arguments):
        values = rows(array, *arguments)
        shares.append(values.size / array.size)
        return values

    monkeypatch.setattr(Array, "rows", recording)
    read_mesh(target, comm)
    assert shares == approx([1 / comm.size] * 3, abs=0.02)


def write_with_tags(path):
    """A unit square with its tags in further grids, in another order, as DOLFINx writes them."""
    nodes, squares = lattice(6)
    points, cells = np.array([(9, 9, 9), *nodes.values()]), np.array(halves(squares))
    floor = [(number, number + 7) for number in range(1, 43, 7)]
    grids = {"mesh": (cells, None), "cells": (cells[::-1, ::-1], [1] * 24 + [2] * 48)}
    grids |= {"facets": (floor, [5] * 6), "heated": (floor[:3], [1] * 3)}
    text = ""
    with h5py.File(path.with_suffix(".h5"), "w") as file:

        def item(name, values):
            file[name] = values
            shape = " ".join(map(str, file[name].shape))
            return f'<DataItem Dimensions="{shape}" Format="HDF">{path.stem}.h5:/{name}</DataItem>'

        for name, (elements, tags) in grids.items():
            kind = "Triangle" if len(elements[0]) == 3 else "PolyLine"
            text += f'<Grid Name="{name}"><Topology TopologyType="{kind}">'
            text += f"{item(name, elements)}</Topology>"
            if tags is None:
                text += f'<Geometry GeometryType="XYZ">{item("x", points)}</Geometry></Grid>'
            else:
                text += '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
                text += f'<Attribute Name="{name}" Center="Cell">{item(name + "-tags", tags)}'
                text += "</Attribute></Grid>"
    space = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return put(path, f"<Xdmf {space}><Domain>{text}</Domain></Xdmf>")


def test_tags_in_further_grids(comm, shared_path):
    found = describe(on_root(comm, lambda: write_with_tags(shared_path / "a.xdmf")), comm)
    assert (found["gdim"], found["vertices"], found["warnings"]) == (2, 49, [])
    assert sizes(found, "regions") == approx({1: 1 / 3, 2: 2 / 3})
    assert sizes(found) == approx({5: 1, "heated-1": 0.5})


def test_tags_that_meshio_wrote(comm, shared_path):
    nodes, squares = lattice(2)
    data = {"name_to_read": [[0, 3, 3, 3]], "size": [[0.5, 1, 1, 1]]}
    written = meshio.Mesh(list(nodes.values()), [("quad", np.array(squares) - 1)], cell_data=data)
    on_root(comm, lambda: written.write(shared_path / "a.xdmf"))
    assert sizes(describe(shared_path / "a.xdmf", comm), "regions") == approx({0: 0.25, 3: 0.75})


def set_last(dataset, value):
    def damage(path):
        with h5py.File(path.with_suffix(".h5"), "r+") as file:
            file[dataset][-1] = value

    return damage


def edit(old, new):
    return lambda path: path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (set_last("cells/nodes", 64), "uses a node that the file lacks"),
        (set_last("cells/nodes", 0), "flat: element 49"),
        (set_last("cells/labels", 2**31 - 1), "damaged"),
        (set_last("coordinates", np.nan), "coordinate nan"),
        (lambda path: path.with_suffix(".h5").unlink(), r"out\.h5 is missing"),
        (
            lambda path: put(path.with_suffix(".h5"), path.with_suffix(".h5").read_bytes()[:999]),
            "damaged",
        ),
        (edit('"49 4"', '"50 4"'), "Dimensions say 200"),
        (edit('Dimensions="49"', 'Dimensions="48"'), "damaged"),
        (edit("version&quot;: 1", "version&quot;: 2"), "mesh format 2"),
    ],
)
def test_damage_that_one_rank_meets_stops_all(comm, shared_path, damage, message):
    _, target = convert(comm, shared_path, "square.msh")
    on_root(comm, lambda: damage(target))
    with pytest.raises(InputError, match=r"out\.xdmf: .*" + message):
        read_mesh(target, comm)
