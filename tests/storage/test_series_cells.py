"""The cells of a series are ones that ParaView can integrate, and earlier ones are still read."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.mesh.generating.grid import grid_mesh
from parfem.storage.series.cells import lattice
from parfem.storage.series.reader import StoredFrame, list_frames
from parfem.storage.series.writer import TimeSeries
from viewing import view

VTK_HEXAHEDRON = 12


def formula(x):
    return x[0] ** 2 + x[1] * x[2]


@pytest.fixture
def u():
    mesh = grid_mesh([1, 1, 1], cell_type="hexahedron")
    return Function(FunctionSpace(mesh, "P", 2), "u").interpolate(formula)


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_a_quadratic_hexahedron_is_eight_linear_ones(tmp_path, u, suffix):
    with TimeSeries(tmp_path / f"s{suffix}") as series:
        series.write(0, u)
    (frame,) = view(tmp_path / f"s{suffix}")
    assert [frame.grid.GetCellType(cell) for cell in range(8)] == [VTK_HEXAHEDRON] * 8
    assert frame.sizes("Volume") == approx([1 / 8] * 8)
    assert frame.point_fields["u"] == approx(formula(frame.points.T))


def test_a_series_of_version_1_is_resumed_and_read_beside_new_frames(tmp_path, u):
    path = shutil.copytree(Path(__file__).with_name("series-format-1"), tmp_path / "old") / "s.pvd"
    with TimeSeries(path, resume_after=0) as series:
        series.write(1, u)
    assert [frame.cells.shape for frame in view(path)] == [(1, 27), (8, 8)]
    assert "parfem-series 2" in path.read_text()
    for listed in list_frames([path]):
        frame = StoredFrame(*listed)
        mesh = frame.mesh()
        assert mesh.points[mesh.cells[0]] == approx(lattice("hexahedron", 2))
        np.testing.assert_allclose(frame.field("u")[1], formula(mesh.points.T), atol=1e-14)
