"""The "Kernels" traps of the cache: races, kills, damage and wrong keys."""

import ctypes
import os
import signal
import sys
import time

import pytest
from mpi4py import MPI

from parfem.kernels import cache, compiler
from parfem.parallel.errors import InputError

SOLVE = """
import sys, parfem, ufl
mesh = parfem.grid_mesh([5, 5])
x, y = ufl.SpatialCoordinate(mesh)
print(parfem.assemble(parfem.Constant(mesh, float(sys.argv[1])) * (x + y**2) * ufl.dx))
"""


def answer(job):
    done = job.wait(100)
    assert done.returncode == 0, done.stderr
    return float(done.stdout.split()[0])


def entries(folder):
    return sorted(path.name for path in folder.glob("*.so"))


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load a tiny library as a new process would; `load.builds` counts the compilations."""
    monkeypatch.setenv("PARFEM_CACHE", str(tmp_path))

    def load(number=42):
        def source():
            load.builds += 1
            return f"const int answer = {number};"

        monkeypatch.setattr(cache, "_loaded", {})
        library = cache.load_library(MPI.COMM_SELF, f"{tmp_path} {number}", source)
        return ctypes.c_int.in_dll(library, "answer").value

    load.builds = 0
    return load


def test_four_jobs_share_one_entry_whatever_their_constants_and_hash_seeds(start_command, tmp_path):
    jobs = [
        start_command(
            sys.executable,
            "-c",
            SOLVE,
            6 * k,
            env={"PARFEM_CACHE": str(tmp_path), "PYTHONHASHSEED": str(k)},
        )
        for k in (1, 2, 3, 4)
    ]
    assert [answer(job) for job in jobs] == pytest.approx([5, 10, 15, 20])
    assert len(list(tmp_path.iterdir())) == 1


def test_a_kill_while_compiling_leaves_nothing_in_the_way(start_command, tmp_path):
    slow, flag = tmp_path / "cc", tmp_path / "compiling"
    slow.write_text(
        f'#!/bin/sh\nif [ ! -e "{flag}" ]; then echo $PPID $$ > "{flag}"; exec sleep 60; fi\n'
        f'exec {compiler.compiler()[0]} "$@"\n'
    )
    slow.chmod(0o755)
    env = {"PARFEM_CACHE": str(tmp_path / "cache"), "CC": str(slow), "TMPDIR": str(tmp_path)}
    start_command(sys.executable, "-c", SOLVE, 6, env=env)
    deadline = time.monotonic() + 60
    while not (flag.exists() and flag.read_text()) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in flag.read_text().split():
        os.kill(int(process), signal.SIGKILL)
    assert list((tmp_path / "cache").glob("*.lock"))
    assert answer(start_command(sys.executable, "-c", SOLVE, 6, env=env)) == pytest.approx(5)


def test_each_node_fills_its_own_cache(start, tmp_path):
    own = (
        "import os; from mpi4py import MPI; os.environ['PARFEM_CACHE'] += str(MPI.COMM_WORLD.rank)"
    )
    script = own + SOLVE.replace("print(", "(lambda v: mesh.comm.rank or print(v))(")
    job = start(3, "-c", script, 6, env={"PARFEM_CACHE": str(tmp_path / "node")})
    assert answer(job) == pytest.approx(5)
    assert [len(entries(tmp_path / f"node{rank}")) for rank in range(3)] == [1, 1, 1]


def test_a_library_is_compiled_once(load):
    assert (load(), load(), load.builds) == (42, 42, 1)


@pytest.mark.parametrize("kept", [0, 1000, -1])
def test_a_damaged_entry_is_rebuilt(load, tmp_path, kept):
    load()
    (entry,) = tmp_path.glob("*.so")
    content = entry.read_bytes()
    entry.unlink()
    entry.write_bytes(content[:kept])
    assert (load(), load(), load.builds) == (42, 42, 2)


@pytest.mark.parametrize("has_links", [True, False])
def test_a_sound_entry_that_a_job_missed_is_not_replaced(load, tmp_path, monkeypatch, has_links):
    def refused(*_):
        raise PermissionError

    load()
    (entry,) = tmp_path.glob("*.so")
    with open(entry, "rb") as first:
        monkeypatch.setattr(cache, "_load", lambda _: None)  # as NFS's cache of names may
        if not has_links:
            monkeypatch.setattr(os, "link", refused)
        assert (load(), load.builds) == (42, 2)
        assert os.path.samestat(os.fstat(first.fileno()), entry.stat())
    assert list(tmp_path.iterdir()) == [entry]


def test_a_loaded_library_outlives_what_happens_to_its_entry(load, tmp_path):
    load()
    load()
    (entry,) = tmp_path.glob("*.so")
    with open("/proc/self/maps") as mapped:
        assert str(entry) not in mapped.read()
    entry.write_bytes(b"")
    assert ctypes.c_int.in_dll(cache._loaded[entry.name], "answer").value == 42


def test_a_cached_library_loads_without_a_temporary_folder(load, tmp_path, monkeypatch):
    load()
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path / "gone"))
    assert (load(), load.builds) == (42, 1)


def test_a_cache_that_cannot_be_written_still_gives_the_answer(load, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # even root cannot make a folder inside a file
    monkeypatch.setenv("PARFEM_CACHE", str(tmp_path / "file" / "cache"))
    assert (load(7), load(8)) == (7, 8)


def test_other_flags_or_another_processor_get_their_own_entry(monkeypatch):
    def name():
        return cache.entry_name("a form")

    names = {name()}
    monkeypatch.setenv("PARFEM_CFLAGS", "-O1")
    names.add(name())
    monkeypatch.setattr(compiler, "processor", lambda: "another")
    assert len(names | {name()}) == 3


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [("CC", "no-such-cc", "was not found"), ("PARFEM_CFLAGS", "--no-such-flag", "compiler failed")],
)
def test_a_broken_compiler_is_named(load, monkeypatch, variable, value, message):
    monkeypatch.setenv(variable, value)
    with pytest.raises(InputError, match=message):
        load()
