"""Locks that reach one node only, and files that one rank cannot read."""

import errno
import fcntl
import io
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

from parfem.fem.function import Function
from parfem.fem.space import FunctionSpace
from parfem.mesh.formats.xdmf.writer import write_xdmf
from parfem.mesh.generating.grid import grid_mesh
from parfem.mesh.read import read_mesh
from parfem.parallel.agreement import on_root
from parfem.parallel.errors import InputError
from parfem.storage import checkpoint, lock

# On another node of a file system whose locks all succeed, and reach nobody.
HOLDER = """
import fcntl, pathlib, sys, time
from parfem.storage import lock
fcntl.flock = lock._record_lock = lambda *_: None
lock._LOCAL_FILE_SYSTEMS, lock._machine = (), lambda: "elsewhere"
lock._BEAT_SECONDS, lock._SETTLING_SECONDS = 0.02, 0.0
held = lock.FolderLock(pathlib.Path(sys.argv[1]))
print("held", flush=True)
time.sleep(100)
"""


@pytest.fixture
def holder(tmp_path, start_command):
    job = start_command(sys.executable, "-c", HOLDER, tmp_path)
    job.wait_until(lambda: "held" in job.stdout)
    return job


@pytest.mark.parametrize(
    ("kind", "beats"),
    [("gpfs", True), ("nfs4", True), ("lustre", True), ("fuse.new", True), ("xfs", False)],
)
def test_only_a_local_file_system_goes_without_a_heartbeat(tmp_path, monkeypatch, kind, beats):
    read_text = Path.read_text

    def mounted(path, **options):
        text = read_text(path, **options)
        if path.name != "mountinfo":
            return text
        return "".join(f"{line.split(' - ')[0]} - {kind} a rw\n" for line in text.splitlines())

    monkeypatch.setattr(Path, "read_text", mounted)
    monkeypatch.setattr(lock, "_SETTLING_SECONDS", 0.0)
    held = lock.FolderLock(tmp_path)
    assert json.loads((tmp_path / lock.NAME).read_bytes())["heartbeat"] == beats
    held.release()


def test_a_run_on_another_node_keeps_its_folder(tmp_path, holder):
    with pytest.raises(InputError, match=rf"another run \(process {holder.process.pid} "):
        lock.FolderLock(tmp_path)


def test_a_run_that_lost_its_folder_while_suspended_ends(tmp_path, holder, monkeypatch):
    monkeypatch.setattr(lock, "_SILENT_SECONDS", 0.0)
    holder.signal_ranks(signal.SIGSTOP)
    held = lock.FolderLock(tmp_path)
    holder.signal_ranks(signal.SIGCONT)
    done = holder.wait()
    assert done.returncode == -signal.SIGKILL and "took over" in done.stderr
    assert (tmp_path / lock.NAME).exists()
    held.release()


def test_a_record_lock_alone_keeps_a_run_out(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "_DYING_SECONDS", 0.0)
    held = lock.FolderLock(tmp_path)
    (tmp_path / lock.NAME).write_text("")
    with pytest.raises(InputError, match="another run"):
        lock.FolderLock(tmp_path)
    held.release()


@pytest.fixture
def saved(shared_path):
    space = FunctionSpace(grid_mesh([4, 4]))
    checkpoints = checkpoint.Checkpoints(shared_path / "shared", space, {"u": space})
    for step in (1, 2):
        checkpoints.save({"U": Function(space).interpolate(float(step)).array}, {"step": step})
    return checkpoints


@pytest.mark.parallel
@pytest.mark.parametrize("code", [errno.ENOENT, errno.EACCES, errno.ESTALE, errno.EIO])
def test_a_rank_that_cannot_read_is_named_and_nothing_is_called_damaged(
    comm, saved, monkeypatch, code
):
    class Failing(io.FileIO):
        def readinto(self, _):
            raise OSError(code, os.strerror(code))

    def refusing(path, mode):
        if "state-000002" not in str(path):
            return open(path, mode)
        if code == errno.EIO:
            return Failing(path)
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        if comm.rank == comm.size - 1:
            patch.setattr(checkpoint, "open", refusing, raising=False)
        expected = (
            rf"rank {comm.size - 1} on \S+ cannot read .*state-000002.h5: {os.strerror(code)}"
        )
        with pytest.raises(InputError, match=expected) as raised:
            saved.load()
    assert "damaged" not in str(raised.value) and "overwrite" not in str(raised.value)
    assert saved.load()[1] == {"step": 2}


@pytest.mark.parametrize("kept", [0, None])
@pytest.mark.parallel
def test_a_rank_that_sees_an_old_file_of_that_name_is_named(comm, saved, shared_path, kept):
    if comm.size == 1:
        pytest.skip("needs a second rank")
    local = shared_path / "local"

    def leave_an_old_file():
        shutil.copytree(saved.folder, local)
        (local / "state-000002.h5").write_bytes((local / "state-000001.h5").read_bytes()[:kept])

    on_root(comm, leave_an_old_file)
    if comm.rank == 1:
        saved.folder = local
    with pytest.raises(InputError, match=r"rank 1 on .* other contents"):
        saved.load()


@pytest.mark.parallel
def test_a_rank_that_cannot_see_a_meshs_data_is_named(comm, shared_path, tmp_path, monkeypatch):
    if comm.size == 1:
        pytest.skip("needs a second rank")
    whole = grid_mesh([2, 2], comm=MPI.COMM_SELF).owned_piece()
    on_root(comm, lambda: write_xdmf(shared_path / "mesh.xdmf", whole))
    monkeypatch.chdir(tmp_path if comm.rank == 1 else shared_path)
    with pytest.raises(InputError, match=r"rank 1 on \S+ cannot read mesh.h5: No such file"):
        read_mesh("mesh.xdmf")
