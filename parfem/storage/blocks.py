"""Write one file from all ranks: rank 0 lays it out, then each rank fills in its blocks.

The space is reserved first, and the file gets its name only when it is whole. So a full disk shows
before any rank begins to write, and no reader ever meets a file that is being written.
"""

import ctypes
import errno
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.parallel.agreement import agreed, anywhere, on_root
from parfem.parallel.exchange import private_comm
from parfem.storage.files import OutputError, draft_of, make_durable, write_at, writing

_GATHERED_BYTES = 1 << 18  # a file this small takes less time to write than MPI-IO to open it
_SYNCS_AT_ONCE = 32
_STREAM_TAG = 21
_STREAM_BYTES = 1 << 23
_MPI_IO_BYTES = 1 << 28  # MPI's counts are 32-bit
_LONGEST_MPI_PATH = 220  # Open MPI appends to the name in a buffer of 256 bytes

Block = tuple[int, NDArray]


@dataclass(frozen=True)
class Rows:
    """This rank's `values`, which are the rows from `start` on of an array of `total` rows."""

    values: NDArray
    start: int
    total: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.total, *self.values.shape[1:])

    @property
    def row_bytes(self) -> int:
        return self.values.itemsize * int(np.prod(self.values.shape[1:]))

    def block(self, offset: int) -> Block:
        """These rows' place in a file that has the array at `offset`."""
        return offset + self.start * self.row_bytes, self.values


@dataclass(frozen=True)
class Skeleton:
    """A file without its arrays: the bytes around them, and where each array begins."""

    size: int
    pieces: tuple[tuple[int, bytes], ...]
    offsets: tuple[int, ...]


def write_blocks(
    comm: MPI.Comm,
    path: Path,
    skeleton: Skeleton,
    blocks: Sequence[Block],
    streamed: bool = False,
    durable: bool = False,
) -> None:
    """Write the file, through MPI-IO or `streamed` through rank 0. Collective."""
    parts = [(offset, _bytes_of(values)) for offset, values in blocks]
    if comm.size > 1 and skeleton.size > _GATHERED_BYTES:
        _write_spread(comm, path, skeleton, parts, streamed, durable)
        return
    gathered = comm.gather(parts) if comm.size > 1 else [parts]
    with agreed(comm), writing(path):
        if gathered:
            _write_alone(path, skeleton, [part for some in gathered for part in some], durable)


def _write_alone(path: Path, skeleton: Skeleton, parts: list[Block], durable: bool) -> None:
    draft = _lay_out(path, skeleton)
    try:
        _fill(draft, parts)
        if durable:
            make_durable(draft)
        _publish(draft, path, durable)
    finally:
        draft.unlink(missing_ok=True)


def _write_spread(
    comm: MPI.Comm,
    path: Path,
    skeleton: Skeleton,
    parts: list[Block],
    streamed: bool,
    durable: bool,
) -> None:
    draft = on_root(comm, lambda: _lay_out(path, skeleton))
    try:
        if streamed or anywhere(comm, not _suits_mpi_io(draft)):
            _stream(comm, draft, path, parts)
        else:
            _write_together(comm, draft, path, parts)
        if durable:
            sync_files(comm, [draft])
        with agreed(comm), writing(path):
            if comm.rank == 0:
                _publish(draft, path, durable)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def _fill(draft: Path, parts: Iterable[Block]) -> None:
    with open(draft, "r+b", buffering=0) as file:
        for offset, content in parts:
            write_at(file.fileno(), content.data, offset)


def _publish(draft: Path, path: Path, durable: bool) -> None:
    draft.replace(path)
    if durable:
        make_durable(path.parent)


def sync_files(comm: MPI.Comm, paths: Sequence[Path]) -> None:
    """Have each machine put on the disk what it wrote of the files. Collective."""

    def sync(path: Path) -> None:
        with writing(path), suppress(FileNotFoundError):
            make_durable(path)

    machines = comm.allgather(MPI.Get_processor_name())
    with agreed(comm):
        if machines.index(machines[comm.rank]) == comm.rank:
            # Requests that wait together share one flush of the disk.
            with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
                list(pool.map(sync, paths))


def _bytes_of(values: NDArray) -> NDArray[np.uint8]:
    stored = np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("<"))
    return stored.reshape(-1).view(np.uint8)


def _lay_out(path: Path, skeleton: Skeleton) -> Path:
    # The name is new to all jobs, since Open MPI names a machine-wide semaphore after it.
    draft = draft_of(path)
    with writing(path), open(draft, "xb", buffering=0) as file:
        try:
            _reserve(file.fileno(), skeleton.size, path.parent)
            for offset, content in skeleton.pieces:
                write_at(file.fileno(), content, offset)
        except OSError:
            draft.unlink()
            raise
    return draft


@cache
def _fallocate() -> Any:
    call = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if call:
        call.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
    return call


def _reserve(descriptor: int, size: int, folder: Path) -> None:
    # Where the file system cannot reserve, os.posix_fallocate would write the whole file.
    if _fallocate():
        if _fallocate()(descriptor, 0, 0, size) == 0:
            return
        if (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    os.ftruncate(descriptor, size)


def _suits_mpi_io(path: Path) -> bool:
    """MPI-IO takes what stands before a colon for a file system, and needs a shared folder."""
    name = os.fsencode(path)
    plain = b":" not in name and name.isascii() and len(name) <= _LONGEST_MPI_PATH
    return plain and os.access(path, os.W_OK)


@contextmanager
def _noting(failures: list[Exception], path: Path) -> Iterator[None]:
    """Keep a failure for later: this rank must still make the calls that others wait in."""
    try:
        with writing(path):
            yield
    except OutputError as error:
        failures.append(error)
    except MPI.Exception as error:
        failures.append(OutputError(f"cannot write {path}: {error}; check the space and quota"))


def _raise_first(comm: MPI.Comm, failures: list[Exception]) -> None:
    with agreed(comm):
        if failures:
            raise failures[0]


def _write_together(comm: MPI.Comm, draft: Path, path: Path, parts: list[Block]) -> None:
    """Each block is one stretch of the file, so the ranks need not trade data to write it.

    Write_at_all would: when a write fails in it, Open MPI leaves the other ranks waiting.
    """
    failures: list[Exception] = []
    with _noting(failures, path):
        file = MPI.File.Open(MPI.Intracomm(comm), str(draft), MPI.MODE_WRONLY)
    _raise_first(comm, failures)
    with _noting(failures, path):
        for offset, content in _in_pieces(parts, _MPI_IO_BYTES):
            file.Write_at(offset, content)
    with _noting(failures, path):
        file.Close()
        _check_ends(draft, _in_pieces(parts, _MPI_IO_BYTES))
    _raise_first(comm, failures)


def _in_pieces(parts: list[Block], size: int) -> list[Block]:
    return [
        (offset + begin, content[begin : begin + size])
        for offset, content in parts
        for begin in range(0, len(content), size)
    ]


def _check_ends(draft: Path, parts: list[Block]) -> None:
    """Some MPI libraries report success for a write that was cut short."""
    with open(draft, "rb", buffering=0) as file:
        for offset, content in parts:
            end = content[-64:].tobytes()
            if os.pread(file.fileno(), len(end), offset + len(content) - len(end)) != end:
                raise OSError(errno.ENOSPC, "MPI-IO wrote only a part of the data")


def _stream(comm: MPI.Comm, draft: Path, path: Path, parts: list[Block]) -> None:
    comm = private_comm(comm)
    pieces = _in_pieces(parts, _STREAM_BYTES)
    failures: list[Exception] = []
    if comm.rank > 0:
        comm.recv(source=0, tag=_STREAM_TAG)  # wait to be asked, so that nothing piles up there
        comm.send([(offset, len(content)) for offset, content in pieces], 0, _STREAM_TAG)
        for _, content in pieces:
            comm.Send(content, 0, _STREAM_TAG)
    else:
        arriving = _pieces_of_all(comm, pieces)
        with _noting(failures, path):
            _fill(draft, arriving)
        for _ in arriving:  # after a failure the others still wait to be heard
            pass
    _raise_first(comm, failures)


def _pieces_of_all(comm: MPI.Comm, own: list[Block]) -> Iterator[Block]:
    yield from own
    for rank in range(1, comm.size):
        comm.send(None, rank, _STREAM_TAG)
        for offset, length in comm.recv(source=rank, tag=_STREAM_TAG):
            content = np.empty(length, dtype=np.uint8)
            comm.Recv(content, rank, _STREAM_TAG)
            yield offset, content
