"""`parfem plot`: which pictures it writes, and that they show the right values."""

import argparse

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from parfem.cli import plot as command
from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.mesh.generating.grid import grid_mesh
from parfem.parallel.errors import InputError
from parfem.plotting import arrangement, surfaces
from parfem.plotting.canvas import colour_scale
from parfem.plotting.field_views import Bodies, Quantity, Scene
from parfem.storage.folder import OutputFolder
from parfem.storage.monitor_table import MonitorTable
from parfem.storage.series.reader import StoredFrame, list_frames
from parfem.storage.series.writer import TimeSeries


@pytest.fixture(autouse=True)
def coarse_pictures(monkeypatch):
    monkeypatch.setitem(surfaces._PIECES, 2, 200)


def plot(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(list(map(str, words))))


def write(path, mesh, formula, times=(0,), element=("P", 1)):
    u = Function(FunctionSpace(mesh, *element))
    with TimeSeries(path) as series:
        for t in times:
            series.write(t, u.interpolate(lambda x, t=t: formula(x, t)))
    return [StoredFrame(*listed) for listed in list_frames([path])]


def pictures(folder):
    return {path.name for path in (folder / "plots").glob("[!.]*")}


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("element", [("P", 2), ("DG", 3)])
def test_surface_and_slices_have_their_area_and_values(tmp_path, suffix, cell, element):
    def formula(x, _=None):
        return x[0] * x[1] - x[2] ** 2

    mesh = grid_mesh([2, 2, 2], upper=[3, 2, 1], cell_type=cell)
    (frame,) = write(tmp_path / f"s{suffix}", mesh, formula, element=element)
    stored = frame.mesh()
    assert surfaces.middle_plane(stored) == pytest.approx((2, 0.5))
    slices = [surfaces.cut(stored, *plane) for plane in [(2, 0.5), (1, 0.3), (0, 3.0), (0, 0.0)]]
    for sheet, area in zip([surfaces.outside(stored), *slices], [22, 6, 3, 2, 2], strict=True):
        a, b, c = np.moveaxis(sheet.points[sheet.simplices], 1, 0)
        assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(area)
        values = sheet.sample(*frame.field("u"))
        np.testing.assert_allclose(values, formula(sheet.points.T), atol=1e-12)


def test_all_frames_share_one_colour_scale(tmp_path):
    frames = write(tmp_path / "s.xdmf", grid_mesh([2, 2]), lambda x, t: t * x[0], (1, 2))
    scene = Scene(Bodies(None), Quantity("u", (), ()), frames)
    figure = arrangement.history(scene, frames, lambda frame: "")
    figure.canvas.draw()
    image = np.asarray(figure.canvas.buffer_rgba())[::-1]
    for axes, share in zip(figure.axes, [0.4, 0.8], strict=False):
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")
        column, row = axes.transData.transform((0.8, 0.3)).astype(int)
        np.testing.assert_allclose(image[row, column] / 255, colormaps["viridis"](share), atol=0.03)


@pytest.mark.parametrize(
    ("data", "name", "limits"),
    [
        ((-1, 3), "coolwarm", (-3, 3)),
        ((-0.01, 3), "viridis", (-0.01, 3)),
        ((0, 0), "viridis", (0, 1)),
    ],
)
def test_the_colour_map_fits_the_signs(data, name, limits):
    scale = colour_scale(*data)
    assert (scale.cmap.name, scale.get_clim()) == (name, limits)


def test_a_running_job_with_a_torn_row_and_a_damaged_frame(comm, tmp_path):
    with OutputFolder(tmp_path, comm) as folder:
        write(folder.series("pvd"), grid_mesh(4), lambda x, t: x[0] * t, range(4))
        (tmp_path / "solution_pvd" / "frame-000003.vtu").write_bytes(bytes(100))
        folder.monitors.write_text("t,$\\a$\n0,1\n1,nan\n2,3\n3,")
        (tmp_path / "plots").mkdir()
        (tmp_path / "plots" / "mesh.png").write_text("mine")
        assert plot(tmp_path, "--animate") == 0
    expected = {"u.png", "u-frames.png", "u.gif", "mesh-2.png", "monitors.png", "steps.png"}
    assert pictures(tmp_path) == expected | {"mesh.png"}
    with Image.open(tmp_path / "plots" / "u.gif") as film:
        assert film.n_frames == 3
    OutputFolder(tmp_path, comm, overwrite=True).close()
    assert [path.read_text() for path in (tmp_path / "plots").iterdir()] == ["mine"]


@pytest.mark.parametrize(("cells", "view"), [([3, 2], "surface"), ([2, 1, 1], "slice")])
def test_a_steady_displacement_with_a_value_that_is_no_number(comm, tmp_path, cells, view):
    def formula(x, _):
        return np.where(x.sum(axis=0) == 0, np.nan, 1e-6 * x)

    with OutputFolder(tmp_path, comm) as folder:
        write(folder.series(), grid_mesh(cells), formula, element=("P", 1, (len(cells),)))
        folder.write_summary({"status": "finished", "displacements": ["u"]})
        with MonitorTable(folder.monitors, ["a"], comm) as table:
            table.write(0, {"a": 1})
    plot(tmp_path)
    names = ["u", f"u-{view}", "u-deformed", "u-components", "mesh", "monitors"]
    assert pictures(tmp_path) == {f"{name}.png" for name in names}


@pytest.mark.parallel
def test_the_partition_is_drawn_when_there_is_one(comm, shared_path):
    write(shared_path / "heat.xdmf", grid_mesh(6), lambda x, t: x[0])
    plot(shared_path / "heat.xdmf")
    assert ("partition.png" in pictures(shared_path)) == (comm.size > 1)


def test_bad_requests_say_what_there_is(tmp_path):
    for message, path in [("does not exist", tmp_path / "none"), ("holds no frames", tmp_path)]:
        with pytest.raises(InputError, match=message):
            plot(path)
    write(tmp_path / "s.xdmf", grid_mesh([1, 1, 1]), lambda x, t: x[0])
    for message, words in [
        ("no field 'v'; it has 'u'", "--field v"),
        ("no vector", "--deform u"),
        ("z from 0 to 1", "--slice z=2"),
        ("an axis and a number", "--slice w"),
    ]:
        with pytest.raises(InputError, match=message):
            plot(tmp_path, *words.split())
    assert not (tmp_path / "plots").exists()
