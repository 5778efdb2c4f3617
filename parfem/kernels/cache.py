"""Compiled libraries on disk, safe under concurrent jobs and kills.

An entry is one file that ends with its own checksum, so it is whole or it is rebuilt. A sound one
is never replaced, and none is ever mapped: on NFS, a process dies of SIGBUS if another machine
removes a library that it has loaded. Locks only save work, and end with their process.
"""

import ctypes
import fcntl
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from parfem.kernels.compiler import compile_library, target
from parfem.parallel.agreement import agreed
from parfem.parallel.errors import InputError

_CHECKSUM_BYTES = 32
_LOCK_PATIENCE_SECONDS = 30
_ABANDONED_SECONDS = 24 * 3600
_loaded: dict[str, ctypes.CDLL] = {}


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("PARFEM_CACHE") or Path(home) / "parfem").absolute()


def entry_name(description: str) -> str:
    """The file that holds the library so described, for this compiler, CPU and generator."""
    text = "\n".join([description, target(), _generator_digest()])
    return hashlib.sha256(text.encode()).hexdigest()[:40] + ".so"


@cache
def _generator_digest() -> str:
    files = sorted([*Path(__file__).parent.rglob("*.py"), *Path(__file__).parent.glob("c/*")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def load_library(comm: MPI.Comm, description: str, source: Callable[[], str]) -> ctypes.CDLL:
    """The library that `description` identifies, built from `source()` if need be. Collective.

    Rank 0 goes first, so a shared cache is filled once. Other nodes fill their own.
    """
    for turn in (comm.rank == 0, comm.rank > 0):
        with agreed(comm):
            if turn:
                name = entry_name(description)
                if name not in _loaded:
                    _loaded[name] = _load_or_build(cache_folder() / name, source)
    return _loaded[name]


def _load_or_build(entry: Path, source: Callable[[], str]) -> ctypes.CDLL:
    if library := _load(entry):
        return library
    with suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
    with _turn(entry.with_suffix(".lock")):
        return _load(entry) or _build(entry, source())


def _load(entry: Path) -> ctypes.CDLL | None:
    with suppress(OSError):
        if library := _checked(entry.read_bytes()):
            return _load_copy(entry, library)
    return None


def _checked(content: bytes) -> bytes | None:
    """The library in a sound entry. Loading a truncated one would crash the process."""
    library, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    return library if hashlib.sha256(library).digest() == checksum else None


def _load_copy(entry: Path, library: bytes) -> ctypes.CDLL:
    """Load the bytes from a file that no other process knows. A folder may be full, or noexec."""
    failures = []
    for folder in (None, "/dev/shm", entry.parent):
        # The loader takes a path that it has met before for the same library, hence the suffix.
        try:
            with tempfile.NamedTemporaryFile(
                prefix="partial-", suffix=entry.name, dir=folder
            ) as copy:
                copy.write(library)
                copy.flush()
                return ctypes.CDLL(copy.name)
        except OSError as error:
            failures.append(error)
    raise failures[0]


def _build(entry: Path, source: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(prefix="parfem-") as scratch:
        code, built = Path(scratch) / "kernel.c", Path(scratch) / entry.name
        code.write_text(source)
        compile_library(code, built)
        library = built.read_bytes()
    # A read-only or full cache costs the next run time, and nothing else.
    with suppress(OSError):
        _publish(entry, library + hashlib.sha256(library).digest())
    try:
        return _load_copy(entry, library)
    except OSError as error:
        raise InputError(
            f"cannot load a compiled kernel ({error}); point TMPDIR at a folder that has free "
            "space and allows programs, and check $CC and $PARFEM_CFLAGS"
        ) from error


def _publish(entry: Path, content: bytes) -> None:
    for leftover in entry.parent.glob("partial-*"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                (shutil.rmtree if leftover.is_dir() else os.unlink)(leftover)
    with tempfile.TemporaryDirectory(prefix="partial-", dir=entry.parent) as folder:
        partial = Path(folder) / entry.name
        partial.write_bytes(content)
        try:
            os.link(partial, entry)  # the server refuses this, even if NFS hides the entry from us
        except FileExistsError:
            if not _checked(entry.read_bytes()):
                partial.replace(entry)
        except OSError:  # no hard links here
            if not (entry.exists() and _checked(entry.read_bytes())):
                partial.replace(entry)


@contextmanager
def _turn(lock: Path) -> Iterator[None]:
    """Wait a while for whoever is building this entry; go ahead anyway if locks do not work."""
    try:
        descriptor = os.open(lock, os.O_CREAT | os.O_RDWR, 0o666)
    except OSError:
        descriptor = None
    deadline = time.monotonic() + _LOCK_PATIENCE_SECONDS
    while descriptor is not None and _is_held(descriptor) and time.monotonic() < deadline:
        time.sleep(0.02)
    try:
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                lock.unlink()
            os.close(descriptor)


def _is_held(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
