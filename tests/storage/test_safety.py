"""Kills, full disks and viewers."""

import fcntl
import os
import random
import resource
import signal
import time
from contextlib import ExitStack, contextmanager
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.mesh.generating.grid import grid_mesh
from parfem.parallel.agreement import on_root
from parfem.storage import blocks, hdf5
from parfem.storage.checkpoint import Checkpoints
from parfem.storage.files import OutputError, draft_of, remove_drafts
from parfem.storage.monitor_table import MonitorTable, read_table
from parfem.storage.series import index
from parfem.storage.series.writer import TimeSeries
from viewing import view

# A run in which u = t + x, that resumes and writes until it is killed.
WRITER = """
import itertools, sys
from mpi4py import MPI
from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.mesh.generating.grid import grid_mesh
from parfem.storage import blocks
from parfem.storage.series import index
from parfem.storage.checkpoint import Checkpoints
from parfem.storage.folder import OutputFolder
from parfem.storage.monitor_table import MonitorTable
from parfem.storage.series.writer import TimeSeries
blocks._GATHERED_BYTES, index._LEAST_ROOM = 0, 2048
space = FunctionSpace(grid_mesh([6, 6]))
u, x = Function(space), Function(space).interpolate(lambda x: x[0]).array
folder = OutputFolder(sys.argv[1], MPI.COMM_WORLD, resume=True)
checkpoints = Checkpoints(folder, space, {"u": space})
after = (checkpoints.load() or (None, {"t": None}))[1]["t"]
series = TimeSeries(folder.series(), after)
table = MonitorTable(folder.monitors, ["twice"], MPI.COMM_WORLD, after)
for t in itertools.count(after or 0):
    u.array[:] = t + x
    series.write(t, u)
    table.write(t, {"twice": 2 * t})
    if t % 3 == 0:
        series.sync(), table.sync()
        checkpoints.save({"U": u.array}, {"t": t})
        print("saved", flush=True)
"""


def check_whole(folder, checked):
    """All that the folder lists is whole, and nothing up to the checkpoint is missing."""
    grids = ElementTree.parse(folder / "solution.xdmf").findall(".//Grid/Grid")
    times = [float(grid.find("Time").get("Value")) for grid in grids]
    for t, grid in list(zip(times, grids, strict=True))[checked:]:
        arrays = []
        for item in (grid.find("Attribute/DataItem"), grid.find("Geometry/DataItem")):
            name, dataset = item.text.split(":")
            with h5py.File(folder / name) as file:
                arrays.append(file[dataset][()])
        np.testing.assert_allclose(arrays[0], t + arrays[1][:, 0], rtol=1e-15, atol=1e-15)
    space = FunctionSpace(grid_mesh([6, 6]))
    arrays, state = Checkpoints(folder / "checkpoint", space, {"u": space}).load()
    assert (arrays["U"] == Function(space).interpolate(lambda x: state["t"] + x[0]).array).all()
    rows = read_table(folder / "monitors.csv")[1]
    assert times == list(range(len(times))) and len(times) > state["t"]
    assert rows == [(t, {"twice": 2 * t}) for t in range(len(rows))] and len(rows) > state["t"]
    return state["t"]


def test_a_kill_at_any_moment_leaves_everything_whole(tmp_path, start):
    """A stopped job has on disk what a killed one would, so one start gives many moments."""
    moments, checked = random.Random(1), 0
    for ranks in (1, 3):
        job = start(ranks, "-c", WRITER, tmp_path)
        job.wait_until(lambda job=job: "saved" in job.stdout)
        pids = job.rank_pids()
        for moment in range(10):
            time.sleep(moments.uniform(0, 0.04))
            for pid in pids:
                os.kill(pid, signal.SIGSTOP if moment < 9 else signal.SIGKILL)
            if moment == 9:
                job.kill()
            while moment < 9 and not all(map(is_stopped, pids)):
                time.sleep(0.002)
            checked = check_whole(tmp_path, checked)
            for pid in pids if moment < 9 else ():
                os.kill(pid, signal.SIGCONT)
    check_whole(tmp_path, 0)
    assert len(view(tmp_path / "solution.xdmf")) > checked


def is_stopped(pid):
    with open(f"/proc/{pid}/stat") as file:
        return file.read().rpartition(")")[2].split()[0] == "T"


def test_an_index_is_whole_wherever_an_append_is_cut(tmp_path, monkeypatch):
    path, writes = tmp_path / "s.pvd", []
    listing = index.Index(path, None)
    entries = [index.Entry(t, f'<DataSet timestep="{t}"/>') for t in range(2)]
    monkeypatch.setattr(index, "_LEAST_ROOM", 64)
    listing.append(entries[0])
    monkeypatch.setattr(index, "write_at", lambda _, content, at: writes.append((content, at)))
    listing.append(entries[1])
    (frame, at), (commit, opening) = writes
    content = bytearray(path.read_bytes())
    for length in range(len(frame) + 1):
        content[at : at + length] = frame[:length]
        path.write_bytes(content)
        assert len(ElementTree.parse(path).findall(".//DataSet")) == 1
        assert index.read_entries(path) == entries[:1]
    assert len(commit) == 8 and opening % 8 == 0
    content[opening : opening + 8] = commit
    assert len(ElementTree.fromstring(content).findall(".//DataSet")) == 2


def test_the_index_is_seldom_rewritten(tmp_path, monkeypatch):
    rewritten, replace_file = [], index.replace_file
    monkeypatch.setattr(index, "replace_file", lambda *a: rewritten.append(replace_file(*a)))
    listing = index.Index(tmp_path / "s.pvd", None)
    for t in range(5000):
        listing.append(index.Entry(t, f'<DataSet timestep="{t}" file="{"x" * 200}"/>'))
    assert len(ElementTree.parse(listing.path).findall(".//DataSet")) == 5000
    assert len(rewritten) <= 5


@contextmanager
def files_limited_to(size, here=True):
    """Python ignores SIGXFSZ, so a write past the limit fails as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if here:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture(params=["gathered", "together", "streamed"])
def route(request, monkeypatch):
    monkeypatch.setattr(hdf5, "_h5py_is_parallel", lambda: request.param != "streamed")
    if request.param != "gathered":
        monkeypatch.setattr(blocks, "_GATHERED_BYTES", 0)
        monkeypatch.setattr(blocks, "_MPI_IO_BYTES", 40)
        monkeypatch.setattr(blocks, "_STREAM_BYTES", 24)


@pytest.mark.parallel
def test_ranks_write_five_no_and_two_rows(comm, shared_path, route):
    counts = [5, 0, 2][: comm.size]
    whole, start = np.arange(2.0 * sum(counts)).reshape(-1, 2), sum(counts[: comm.rank])
    rows = blocks.Rows(whole[start : start + counts[comm.rank]], start, len(whole))
    hdf5.write_hdf5(comm, shared_path / "a.h5", ("test", 1), {"rows": [rows]})
    with h5py.File(shared_path / "a.h5") as file:
        assert (file["rows"][()] == whole).all()


@pytest.mark.parallel
def test_a_full_disk_is_an_error_on_all_ranks_and_spoils_nothing(comm, shared_path, route):
    space = FunctionSpace(grid_mesh([6, 6]))
    u = Function(space).interpolate(1.0)
    checkpoints = Checkpoints(shared_path / "checkpoint", space, {"u": space})
    table = MonitorTable(shared_path / "m.csv", ["a"], comm)
    series = TimeSeries(shared_path / "s.xdmf")
    writes = [
        lambda t: series.write(t, u),
        lambda t: table.write(t, {"a": 1}),
        lambda t: checkpoints.save({"U": u.array}, {"t": t}),
    ]
    for write in writes:
        write(0)
        with (
            pytest.raises(OutputError, match="File too large"),
            files_limited_to(15, comm.rank == 0),
        ):
            write(1)
    table.close()
    assert [frame.time for frame in view(shared_path / "s.xdmf")] == [0]
    assert (shared_path / "m.csv").read_text() == "t,a\n0.0,1.0\n"
    assert checkpoints.load()[1] == {"t": 0}
    assert not list(shared_path.rglob("*.draft"))


@pytest.mark.parallel
def test_a_write_that_fails_midway_leaves_no_rank_waiting(comm, shared_path, route, monkeypatch):
    def broken(*_):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(blocks, "_fill", broken)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(blocks, "_check_ends", broken)
    with pytest.raises(OutputError, match="Input/output error"):
        TimeSeries(shared_path / "s.xdmf").write(0, Function(FunctionSpace(grid_mesh(9))))
    assert on_root(comm, lambda: list(shared_path.glob("*/*"))) == []


@pytest.mark.parallel
def test_a_disk_that_fails_under_mpi_io_leaves_no_rank_waiting(comm, shared_path, monkeypatch):
    """The file is large enough for a collective write to take several rounds."""
    size, lay_out = 12 << 20, blocks._lay_out
    skeleton = blocks.Skeleton(comm.size * size, (), (0,))
    draft = on_root(comm, lambda: lay_out(shared_path / "a", skeleton))
    monkeypatch.setattr(blocks, "_lay_out", lambda *_: draft)
    block = comm.rank * size, np.ones(size, dtype=np.uint8)
    with pytest.raises(OutputError, match="cannot write"), files_limited_to(1 << 20):
        blocks.write_blocks(comm, shared_path / "a", skeleton, [block])
    assert on_root(comm, lambda: list(shared_path.iterdir())) == []


def test_a_viewer_and_a_run_never_disturb_each_other(tmp_path):
    u, path = Function(FunctionSpace(grid_mesh([2, 2]))), tmp_path / "s.xdmf"
    with TimeSeries(path) as series, ExitStack() as viewer:
        for t in range(3):
            series.write(t, u.interpolate(float(t)))
            assert [frame.point_fields["u"][0] for frame in view(path)] == list(range(t + 1))
            for file in [path, *tmp_path.glob("*/*.h5")]:
                fcntl.flock(viewer.enter_context(open(file)), fcntl.LOCK_SH)
        series.close()
        with TimeSeries(path, resume_after=0) as resumed:
            resumed.write(1, u.interpolate(5.0))
    assert [frame.point_fields["u"][0] for frame in view(path)] == [0, 5]


def test_what_mpi_leaves_beside_a_draft_goes_with_it(tmp_path):
    kept = tmp_path / "a.h5"
    for path in (kept, tmp_path / f"{draft_of(kept).name}.locktest.0"):
        path.touch()
    remove_drafts(kept)
    assert list(tmp_path.iterdir()) == [kept]
