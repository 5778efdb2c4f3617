"""VTK's files, as typed and as VTK itself writes them."""

import numpy as np
import pytest
from pytest import approx

from mesh_files import CUBE, PLATE, describe, middles, put, sizes, text
from parfem.parallel.errors import InputError


def legacy(kind, points, rest):
    head = f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {kind}\nPOINTS {len(points)} double\n"
    return head + text(*points) + rest


def one_cell(number, points):
    cell = text([len(points), *range(len(points))])
    rest = f"CELLS 1 {len(points) + 1}\n{cell}CELL_TYPES 1\n{number}\n"
    return legacy("UNSTRUCTURED_GRID", points, rest)


@pytest.mark.parallel
def test_polydata_counts_its_lines_before_its_polygons_and_strips(comm, shared_path):
    rest = """TRIANGLE_STRIPS 1 6
5 1 2 4 4 5
POLYGONS 2 9
4 0 1 4 3
3 2 5 4
LINES 1 4
3 0 1 2
CELL_DATA 4
SCALARS material int
LOOKUP_TABLE default
7 1 2 3
"""
    found = describe(put(shared_path / "a.vtk", legacy("POLYDATA", PLATE, rest), comm), comm)
    assert sizes(found, "regions") == approx({1: 1, 2: 0.5, 3: 0.5})
    assert (sizes(found), found["warnings"]) == (approx({7: 2}), [])


@pytest.mark.parametrize(("number", "dim"), [(8, 2), (11, 3)])
def test_pixels_and_voxels_list_their_corners_row_by_row(tmp_path, number, dim):
    points = [(2 * x, y, z) for z, y, x in np.ndindex(dim - 1, 2, 2)]
    assert describe(put(tmp_path / "a.vtk", one_cell(number, points)))["measure"] == approx(2)


@pytest.mark.parametrize("upright", ["26 37", "37 26"])
def test_a_lagrange_hexahedron_in_the_order_of_vtk_9_or_8(tmp_path, upright):
    words = f"01 12 23 30 45 56 67 74 04 15 {upright} 0347 1256 0145 2367 0123 4567 01234567"
    found = describe(put(tmp_path / "a.vtk", one_cell(72, middles(CUBE, words))))
    assert (found["measure"], found["boundary_measure"]) == approx((1, 6))


def test_binary_data_may_end_without_a_line_feed_as_gmsh_writes_it(tmp_path):
    blocks = {
        "POINTS 6 double": np.array(PLATE, dtype=">f8"),
        "\nCELLS 3 13": np.array([2, 0, 3, 4, 0, 1, 4, 3, 4, 1, 2, 5, 4], dtype=">i4"),
        "\nCELL_TYPES 3": np.array([3, 9, 9], dtype=">i4"),
        "CELL_DATA 3\nSCALARS CellEntityIds int 1\nLOOKUP_TABLE default": np.array(
            [4, 9, 10], ">i4"
        ),
    }
    body = b"".join(f"{head}\n".encode() + values.tobytes() for head, values in blocks.items())
    head = b"# vtk DataFile Version 2.0\nplate\nBINARY\nDATASET UNSTRUCTURED_GRID\n"
    found = describe(put(tmp_path / "a.vtk", head + body))
    assert (sizes(found, "regions"), sizes(found)) == (approx({9: 1, 10: 1}), approx({4: 1}))
    with pytest.raises(InputError, match="ends too early"):
        describe(put(tmp_path / "a.vtk", head + body[:-1]))


def test_a_sound_file_that_is_not_supported_is_not_called_damaged(tmp_path):
    path = put(tmp_path / "a.vtk", one_cell(7, [PLATE[i] for i in (0, 1, 2, 5, 3)]))
    with pytest.raises(InputError, match="type 7 with 5 nodes are not supported"):
        describe(path)
    with pytest.raises(InputError, match="not in a form of its format that parfem reads"):
        describe(put(tmp_path / "a.exo", "netcdf plate { }"))


def written_by_vtk(path, settings):
    """A 3 by 1 plate of two materials, beside arrays that a reader must step over."""
    pytest.importorskip("vtkmodules")
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkStringArray
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
    from vtkmodules.vtkIOLegacy import vtkDataSetWriter
    from vtkmodules.vtkIOXML import vtkXMLDataSetWriter

    grid = vtkImageData()
    grid.SetExtent(1, 4, 0, 2, 0, 0)
    grid.SetSpacing(1, 0.5, 1)
    tags, flow = numpy_to_vtk(np.array([1, 1, 2] * 2), 1), numpy_to_vtk(np.ones((12, 3)), 1)
    notes = vtkStringArray()
    for note in ("", "a b", "c" * 99):
        notes.InsertNextValue(note)
    flow.SetComponentName(1, "up")
    holders = grid.GetCellData(), grid.GetPointData(), grid.GetFieldData()
    for holder, array, name in zip(holders, (tags, flow, notes), "abc", strict=True):
        array.SetName(name)
        holder.AddArray(array)
    if path.stem != "image":
        maker = vtkAppendFilter() if path.stem == "cells" else vtkGeometryFilter()
        maker.SetInputData(grid)
        maker.Update()
        grid = maker.GetOutput()
    writer = vtkDataSetWriter() if path.suffix == ".vtk" else vtkXMLDataSetWriter()
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("image.vtk", {}),
        ("polygons.vtk", {"FileType": 2}),
        ("cells.vtk", {"FileType": 2, "FileVersion": 42}),
        ("image.vti", {"DataMode": 0}),
        ("polygons.vtp", {"DataMode": 1, "CompressorType": 0}),
        ("cells.vtu", {"CompressorType": 3, "HeaderType": 64}),
        ("cells.vtu", {"EncodeAppendedData": 0, "ByteOrder": 0}),
    ],
)
def test_what_vtk_writes(tmp_path, name, settings):
    found = describe(written_by_vtk(tmp_path / name, settings))
    assert sizes(found, "regions") == approx({1: 2, 2: 1})
    assert found["bounds"] == [[1, 0], [4, 1]]
