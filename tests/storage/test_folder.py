"""The output folder, its lock, summary.json and monitors.csv."""

import csv
import errno
import fcntl
import json
import math
import sys
import time

import numpy as np
import pytest

from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.mesh.generating.grid import grid_mesh
from parfem.parallel.agreement import on_root
from parfem.parallel.errors import InputError
from parfem.storage import lock
from parfem.storage.checkpoint import Checkpoints
from parfem.storage.folder import OutputFolder
from parfem.storage.monitor_table import MonitorTable
from parfem.storage.series.writer import TimeSeries

HOLDER = """
import errno, fcntl, pathlib, sys, time
from parfem.storage import lock
def unsupported(*_):
    raise OSError(errno.ENOSYS, "no flock")
if sys.argv[2] != "flock":
    fcntl.flock = unsupported
lock._BEAT_SECONDS, lock._SETTLING_SECONDS = 0.02, 0.0
held = lock.FolderLock(pathlib.Path(sys.argv[1]))
print("held", flush=True)
time.sleep(100)
"""


def contents(comm, folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return on_root(comm, lambda: {str(p.relative_to(folder)): p.read_bytes() for p in files})


def fill(folder, comm):
    space = FunctionSpace(grid_mesh(4))
    u = Function(space)
    folder.write_case("[mesh]\n")
    for kind in ("xdmf", "pvd"):
        with TimeSeries(folder.series(kind)) as series:
            series.write(0, u)
    with MonitorTable(folder.monitors, ["a"], comm) as table:
        table.write(0, {"a": 1})
    Checkpoints(folder, space, {"u": space}).save({"U": u.array}, {})
    folder.write_summary({"status": "finished"})
    on_root(comm, lambda: folder.log.write_text("parfem's log"))


@pytest.mark.parallel
def test_results_need_resume_or_overwrite_and_the_users_files_stay(comm, shared_path):
    own = ["case.toml", "run.log", "notes.txt", "checkpoint/a.h5", "solution_xdmf/b", "plots/u.png"]
    for name in own if comm.rank == 0 else ():
        (shared_path / name).parent.mkdir(exist_ok=True)
        (shared_path / name).write_text("mine")
    with OutputFolder(shared_path, comm) as folder:
        fill(folder, comm)
    before = contents(comm, shared_path)
    assert before["case.parfem.toml"] == b"[mesh]\n"

    with pytest.raises(InputError, match=r"holds results.*--resume.*--overwrite"):
        OutputFolder(shared_path, comm)
    with OutputFolder(shared_path, comm, resume=True) as folder:
        assert folder.had_results and folder.read_summary()["status"] == "finished"
    assert contents(comm, shared_path) == before

    with OutputFolder(shared_path, comm, overwrite=True) as folder:
        assert not folder.had_results and folder.read_summary() is None
    left = contents(comm, shared_path)
    assert set(left) == {*own, ".parfem", "case.parfem.toml"}
    assert all(left[name] == b"mine" for name in own)


@pytest.mark.parallel
def test_a_case_that_the_user_has_edited_is_theirs(comm, shared_path):
    with OutputFolder(shared_path / "new" / "out", comm, resume=True) as folder:
        assert not folder.had_results
        path = folder.write_case("a = 1")
        assert folder.write_case("a = 2") == path == folder.path / "case.toml"
        on_root(comm, lambda: path.write_text("a = 3"))
        assert folder.write_case("a = 4").read_text() == "a = 4"
        assert path.read_text() == "a = 3"


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["monitors.csv", "summary.json"])
def test_a_users_file_with_a_results_name_is_never_replaced(comm, shared_path, name):
    on_root(comm, lambda: (shared_path / name).write_text("{}"))
    with pytest.raises(InputError, match="not written by parfem"):
        OutputFolder(shared_path, comm, overwrite=True)
    with pytest.raises(InputError, match="it is a file"):
        OutputFolder(shared_path / name, comm)
    assert contents(comm, shared_path) == {name: b"{}"}


def test_a_folder_copied_without_its_hidden_files_resumes(comm, tmp_path):
    with OutputFolder(tmp_path, comm) as folder:
        fill(folder, comm)
    (tmp_path / ".parfem").unlink()
    with OutputFolder(tmp_path, comm, resume=True) as folder:
        assert folder.had_results


def test_the_summary_is_strict_json(comm, tmp_path):
    monitors = {"a": math.nan, "b": np.float64(0.1), "c": np.array([1, -np.inf])}
    with OutputFolder(tmp_path, comm) as folder:
        folder.write_summary({"steps": np.int64(3), "monitors": monitors})
        found = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
        assert found["monitors"] == {"a": None, "b": 0.1, "c": [1, None]}
        assert (found["format_version"], found["steps"]) == (1, 3)
        folder.write_summary({"format_version": 2})
        with pytest.raises(InputError, match="upgrade"):
            folder.read_summary()


@pytest.mark.parametrize("kind", ["flock", "no flock", "no flock, another machine"])
def test_a_living_run_holds_the_folder_and_a_dead_one_does_not(
    comm, tmp_path, monkeypatch, start_command, kind
):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "no flock")

    monkeypatch.setattr(lock, "_DYING_SECONDS", 0.0)
    monkeypatch.setattr(lock, "_SETTLING_SECONDS", 0.0)
    if kind != "flock":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    if "another" in kind:
        monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
    job = start_command(sys.executable, "-c", HOLDER, tmp_path, kind)
    job.wait_until(lambda: "held" in job.stdout)
    with pytest.raises(InputError, match=rf"another run \(process {job.process.pid} "):
        OutputFolder(tmp_path, comm, overwrite=True)
    job.process.kill()
    job.process.wait()
    while job.processes():  # the heartbeat must end by itself
        time.sleep(0.02)
    monkeypatch.setattr(lock, "_SILENT_SECONDS", 0.3)
    OutputFolder(tmp_path, comm, resume=True).close()
    assert not (tmp_path / lock.NAME).exists()


def rows_of(comm, path):
    return on_root(comm, lambda: list(csv.reader(path.read_text().splitlines(keepends=True))))


@pytest.mark.parallel
def test_rows_are_exact_and_there_at_once_and_names_stay_text(comm, shared_path):
    path, names = shared_path / "m.csv", ['a,"b"\n', "=1+1", "t", "é"]
    values = dict(zip(names, [np.float64(1 / 3), 5e-324, math.nan, -math.inf], strict=True))
    with MonitorTable(path, names, comm) as table:
        table.write(0.1 + 0.2, values)
        header, row = written = rows_of(comm, path)
    assert header == ["t", 'a,"b"\n', "'=1+1", "t", "é"]
    np.testing.assert_array_equal(np.array(row, dtype=float), [0.1 + 0.2, *values.values()])
    MonitorTable(path, names, comm, resume_after=1).close()
    assert rows_of(comm, path) == written


@pytest.mark.parallel
@pytest.mark.parametrize("tail", ["", "3.0,3", "\0\0\0,4.0\n5.0,1,1\n", "3.0,3\n"])
def test_resuming_doubles_and_loses_nothing_when_the_monitors_change(comm, shared_path, tail):
    path = shared_path / "m.csv"
    on_root(comm, lambda: path.write_text(f"t,a,b\n0.0,0.5,7.0\n1.0,1.5,8.0\n2.0,2.5,9.0\n{tail}"))
    with MonitorTable(path, ["c", "b"], comm, resume_after=1.0) as table:
        for t in (1.0, 1.5):
            table.write(t, {"b": 2, "c": 3})
        table.sync()
    expected = "t,c,b,a 0.0,,7.0,0.5 1.0,,8.0,1.5 1.5,3.0,2.0,"
    assert rows_of(comm, path) == [line.split(",") for line in expected.split()]


def test_a_spoilt_row_that_should_be_kept_is_an_error(comm, tmp_path):
    text = "t,a\n0.0,1.0\n1.0,oops\n2.0,3.0\n"
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match="line 3"):
        MonitorTable(tmp_path / "m.csv", ["a"], comm, resume_after=2.0)
    assert (tmp_path / "m.csv").read_text() == text
