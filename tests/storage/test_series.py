"""What VTK finds in the files of a TimeSeries."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from mpi4py import MPI

from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace, MixedSpace, VectorFunctionSpace
from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.mesh import Mesh
from parfem.mesh.reference import DIMENSIONS, geometry_element, shape_functions
from parfem.parallel.errors import InputError
from parfem.storage import hdf5
from parfem.storage.series.writer import TimeSeries
from viewing import view

pytestmark = pytest.mark.parallel
formats = pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
MEASURES = {1: "Length", 2: "Area", 3: "Volume"}


def function(mesh, formula, family="P", degree=1, shape=(), name="u"):
    return Function(FunctionSpace(mesh, family, degree, shape), name).interpolate(formula)


def written(path, *functions, **named):
    with TimeSeries(path) as series:
        series.write(0.0, *functions, **named)
    MPI.COMM_WORLD.Barrier()
    return view(path)[0]


def bent(mesh, mapping):
    """A second-order mesh with every node moved by `mapping`."""
    piece = mesh.owned_piece()
    points = geometry_element(piece.cell_type, 2).points
    nodes = shape_functions(piece.cell_type, 1, points)[0] @ piece.nodes[piece.cell_nodes]
    vertices = np.full(nodes.shape[:2], -1)
    vertices[:, : piece.cell_nodes.shape[1]] = piece.cell_vertices()
    curved = replace(
        piece,
        order=2,
        nodes=np.ascontiguousarray(np.transpose(mapping(nodes.reshape(-1, piece.gdim).T))),
        node_vertices=vertices.ravel(),
        cell_nodes=np.arange(vertices.size, dtype=np.int32).reshape(vertices.shape),
    )
    return Mesh(mesh.comm, curved)


@formats
def test_every_frame_has_its_time_and_values_after_the_folder_moves(
    comm, shared_path, suffix, monkeypatch
):
    monkeypatch.setattr("parfem.storage.blocks._GATHERED_BYTES", 0)
    u = function(grid_mesh([4, 3]), 0.0)
    times = [-1.0, 0.0, 1e-9, 2e-9, 0.1 + 0.2, 1e6 + 1 / 3]
    with TimeSeries(shared_path / "here" / f"heat{suffix}") as series:
        for t in times:
            series.write(t, u.interpolate(lambda x, t=t: t * (1 + x[0] + 2 * x[1])))
    if comm.rank == 0:
        (shared_path / "here").rename(shared_path / "there")
    comm.Barrier()
    frames = view(shared_path / "there" / f"heat{suffix}")
    assert [frame.time for frame in frames] == times
    for frame in frames:
        assert len(frame.points) == 20
        expected = frame.time * (1 + frame.points @ [1, 2, 0])
        np.testing.assert_allclose(frame.point_fields["u"], expected, rtol=1e-14)
    owners = np.bincount(frames[-1].cell_fields["mpi_rank"], minlength=comm.size)
    assert owners.tolist() == comm.allgather(u.space.mesh.owned_cells)
    assert len(list(shared_path.glob("there/*/mesh-*"))) == (suffix == ".xdmf")


@formats
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_every_degree_is_written_whole_on_cells_that_fill_the_cube(shared_path, cell, suffix):
    dim = DIMENSIONS[cell]
    mesh = grid_mesh([2] * dim, cell_type=cell)
    elements = [("P", 2), ("P", 1), ("P", 3), ("P", 4), ("DG", 1), ("DG", 4)]
    for family, degree in elements if suffix == ".xdmf" else elements[:2]:

        def formula(x, degree=degree):
            return (0.3 + np.array([1.0, -0.7, 0.4])[: len(x)] @ x) ** degree

        u = function(mesh, formula, family, degree)
        frame = written(shared_path / f"{family}{degree}{suffix}", u)
        np.testing.assert_allclose(frame.point_fields["u"], formula(frame.points.T), atol=1e-12)
        if family == "P":
            assert len(frame.points) == (2 * degree + 1) ** dim
        sizes = frame.sizes(MEASURES[dim])
        np.testing.assert_allclose(sizes, 1 / len(sizes))
        if dim == 3 and family == "P":
            assert frame.sizes("Area", surface=True).sum() == pytest.approx(6)
        if degree <= (1 if cell == "hexahedron" else 2):
            places, values = frame.inside("u")
            np.testing.assert_allclose(values, formula(places.T), atol=1e-12)


@formats
def test_two_triangles_keep_a_quadratic_peak_and_both_sides_of_a_jump(shared_path, suffix):
    mesh = grid_mesh([1, 1])  # on three ranks, some have no cell
    peak = function(mesh, lambda x: x[0] * (1 - x[0]), degree=2, name="peak")
    side = function(mesh, lambda x: 1.0 * (x[0] > x[1]), "DG", 0, name="side")
    jump = function(mesh, 0.0, "DG", 1, name="jump")
    jump.array[jump.space.dofmap] = side.array[side.space.dofmap]
    frame = written(shared_path / f"s{suffix}", peak, side, jump)
    assert frame.point_fields["peak"].max() == pytest.approx(0.25)
    below = frame.points[frame.cells].mean(axis=1) @ [1, -1, 0] > 0
    assert frame.cell_fields["side"].tolist() == below.tolist()
    np.testing.assert_allclose(frame.point_fields["jump"][frame.cells].T, [below] * 6, atol=1e-14)


@formats
def test_vectors_and_tensors_are_padded_and_names_stay_text(shared_path, suffix):
    mesh = grid_mesh([2, 2])
    odd = "<a> & \"b\" ?> 'é' /:\n"
    frame = written(
        shared_path / f"my run: 1{suffix}",
        {odd: function(mesh, lambda x: x, shape=(2,))},
        t=function(mesh, lambda x: [[1, 2], [3, 4]], shape=(2, 2)),
        mpi_rank=function(mesh, 9.0, "DG", 0),
        c=function(mesh, lambda x: [1, 2, 3, 4, 5], "DG", 0, shape=(5,)),
    )
    np.testing.assert_allclose(frame.point_fields[odd], frame.points)
    assert (frame.point_fields["t"] == [1, 2, 0, 3, 4, 0, 0, 0, 0]).all()
    assert (frame.cell_fields["mpi_rank"] == 9).all()
    assert all((frame.cell_fields[f"c_{k}"] == k + 1).all() for k in range(5))
    assert frame.grid.GetPointData().GetVectors().GetName() == odd
    assert frame.grid.GetPointData().GetTensors().GetName() == "t"


def test_mixed_functions_and_derived_fields(shared_path):
    mesh = grid_mesh([2, 2])
    spaces = VectorFunctionSpace(mesh, "P", 2), FunctionSpace(mesh), FunctionSpace(mesh, "DG", 0)
    w = Function(MixedSpace(*spaces), "w")
    w.interpolate(lambda x: [abs(x[0] - 0.5) * x[1], x[1] ** 2, 3 * x[0], 7])
    w.sub(1).name = "p"
    u, p, _ = ufl.split(w)
    smooth = written(shared_path / "smooth.xdmf", w, twice=2 * p, slope=ufl.grad(p))
    assert len(smooth.points) == 25
    assert set(smooth.point_fields) == {"w_0", "p", "twice"}
    np.testing.assert_allclose(smooth.point_fields["p"], 3 * smooth.points[:, 0], atol=1e-14)
    np.testing.assert_allclose(smooth.point_fields["twice"], 6 * smooth.points[:, 0], atol=1e-14)
    np.testing.assert_allclose(smooth.cell_fields["slope"], [[3, 0, 0]] * 8, atol=1e-13)
    assert (smooth.cell_fields["w_2"] == 7).all()

    kinked = written(shared_path / "kinked.xdmf", strain=ufl.grad(u))
    x, y, _ = kinked.points[kinked.cells].T
    expected = np.sign(x.mean(axis=0) - 0.5) * y
    np.testing.assert_allclose(
        kinked.point_fields["strain"][kinked.cells, 0].T, expected, atol=1e-13
    )


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 3), ("hexahedron", 2)])
def test_no_cell_of_a_periodic_mesh_reaches_across_it(shared_path, cell, degree):
    dim = DIMENSIONS[cell]
    mesh = grid_mesh([3] * dim, cell_type=cell, periodic="xyz"[:dim])
    u = function(mesh, lambda x: np.sin(2 * np.pi * x[0]) + np.cos(2 * np.pi * x[1]), degree=degree)
    frame = written(shared_path / "s.xdmf", u)
    sizes = frame.sizes(MEASURES[dim])
    np.testing.assert_allclose(sizes, 1 / len(sizes))
    values = u.at(frame.points[:, :dim])
    np.testing.assert_allclose(frame.point_fields["u"], values, atol=1e-12)


@formats
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_curved_surface_in_space_stays_curved(shared_path, cell, suffix):
    mesh = bent(grid_mesh([2, 2], cell_type=cell), lambda x: [x[0], x[1], x[0] ** 2])
    frame = written(shared_path / f"s{suffix}", function(mesh, lambda x: x[0] + x[1]))
    places, values = frame.inside("u")
    np.testing.assert_allclose(places[:, 2], places[:, 0] ** 2)
    np.testing.assert_allclose(values, places[:, 0] + places[:, 1])


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_mirrored_second_order_cube_has_volume_1_and_area_6(shared_path, cell):
    mesh = bent(grid_mesh([2, 1, 1], cell_type=cell), lambda x: [-x[0], x[1], x[2]])
    frame = written(shared_path / "s.xdmf", function(mesh, 1.0))
    assert frame.sizes("Volume").sum() == pytest.approx(1)
    assert frame.sizes("Area", surface=True).sum() == pytest.approx(6)


def test_a_serial_h5py_gives_the_same_files_and_one_notice(comm, shared_path, monkeypatch, caplog):
    u = function(grid_mesh([2, 1]), lambda x: x[0], degree=2)
    monkeypatch.setattr(hdf5, "_h5py_is_parallel", lambda: True)
    written(shared_path / "gathered" / "s.xdmf", u)
    monkeypatch.setattr("parfem.storage.blocks._GATHERED_BYTES", 0)
    written(shared_path / "together" / "s.xdmf", u)
    monkeypatch.setattr(hdf5, "_h5py_is_parallel", lambda: False)
    monkeypatch.setattr(hdf5, "_told_of_streaming", False)
    monkeypatch.setattr("parfem.storage.blocks._STREAM_BYTES", 40)
    written(shared_path / "streamed" / "s.xdmf", u)
    gathered, together, streamed = (
        {path.name: path.read_bytes() for path in (shared_path / name).glob("*/*")}
        for name in ("gathered", "together", "streamed")
    )
    assert len(together) == 2 and gathered == together == streamed
    assert caplog.text.count("through rank 0") == (comm.size > 1 and comm.rank == 0)


@formats
def test_resuming_keeps_earlier_frames_and_takes_other_fields(comm, shared_path, suffix):
    path = shared_path / f"s{suffix}"
    if comm.rank == 0:
        u = function(grid_mesh([3, 3], comm=MPI.COMM_SELF), 0.0)
        with TimeSeries(path) as series:
            for t in range(5):
                series.write(t, u.interpolate(float(t)))
    v = function(grid_mesh([3, 3]), -1.0, degree=2, name="v")
    with TimeSeries(path, resume_after=2) as series:
        for t in (2, 2.5):
            series.write(t, v)
        series.sync()
    comm.Barrier()
    found = [(f.time, {k: a.mean() for k, a in f.point_fields.items()}) for f in view(path)]
    assert found == [(0, {"u": 0}), (1, {"u": 1}), (2, {"u": 2}), (2.5, {"v": -1})]
    assert len(list(shared_path.glob("*/frame-*"))) == 4


def test_a_field_that_a_frame_lacks_is_not_carried_over(comm, shared_path):
    u = function(grid_mesh(3), 1.0)
    with TimeSeries(shared_path / "s.xdmf") as series:
        series.write(0, a=u)
        series.write(1, b=u)
    comm.Barrier()
    assert [set(frame.point_fields) for frame in view(shared_path / "s.xdmf")] == [{"a"}, {"b"}]


def test_resuming_in_the_other_format_doubles_no_frame(comm, shared_path):
    u = function(grid_mesh(3), 1.0)
    for name, after, times in [("s.xdmf", None, [0, 1, 2, 3]), ("s.pvd", 1, [2, 3])]:
        with TimeSeries(shared_path / name, after) as series:
            for t in times:
                series.write(t, u)
    comm.Barrier()
    assert [frame.time for frame in view(shared_path / "s.xdmf")] == [0, 1]
    assert [frame.time for frame in view(shared_path / "s.pvd")] == [2, 3]


def test_a_script_may_resume_both_formats_at_once(comm, shared_path):
    u, paths = function(grid_mesh(3), 1.0), [shared_path / "s.xdmf", shared_path / "s.pvd"]
    for after, times in [(None, [0, 1, 2]), (1, [1.5, 3])]:
        with TimeSeries(paths[0], after) as first, TimeSeries(paths[1], after) as second:
            for t in times:
                first.write(t, u)
                second.write(t, u)
    comm.Barrier()
    assert [[frame.time for frame in view(path)] for path in paths] == [[0, 1, 1.5, 3]] * 2


def test_bad_fields_are_refused_before_any_file_is_touched(shared_path):
    mesh = grid_mesh(3)
    u, series = function(mesh, 1.0), TimeSeries(shared_path / "s.xdmf")
    for message, functions, named in [
        ("two fields are called 'u'", (u, u.copy()), {}),
        ("only a Function has a name", (2 * u,), {}),
        ("field 'n'.*normal", (u,), {"n": ufl.FacetNormal(mesh)}),
        ("is a str", (u,), {"v": "u"}),
        ("printable", ({"\0": u},), {}),
        ("one mesh", (u,), {"v": function(grid_mesh(2), 1.0)}),
        ("at least one", (), {}),
    ]:
        with pytest.raises(InputError, match=message):
            series.write(0, *functions, **named)
    series.prepare(u)
    with pytest.raises(InputError, match=r"\.xdmf or \.pvd"):
        TimeSeries(shared_path / "s.vtk")
    assert not list(shared_path.iterdir())


def test_a_repeated_time_and_a_users_file_are_refused(comm, shared_path):
    u = function(grid_mesh(3), 1.0)
    with TimeSeries(shared_path / "s.xdmf") as series:
        series.write(1, u)
        with pytest.raises(InputError, match="must increase"):
            series.write(1, u)
    with pytest.raises(InputError, match="closed"):
        series.write(2, u)
    if comm.rank == 0:
        (shared_path / "mesh.xdmf").write_text("<Xdmf/>")
    with pytest.raises(InputError, match="no series that parfem wrote"):
        TimeSeries(shared_path / "mesh.xdmf").write(0, u)
    assert (shared_path / "mesh.xdmf").read_text() == "<Xdmf/>"
