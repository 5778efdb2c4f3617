"""HDF5 files of plain arrays, written by all ranks.

HDF5 only plans the file, in memory. It never opens one for writing, so it takes no lock that a
viewer could hold, and it has no collective state that a failed write could leave hanging.
"""

import io
import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parfem.parallel.agreement import notice, on_root
from parfem.storage.blocks import Rows, Skeleton, write_blocks

Plan = tuple[tuple[str, tuple[int, ...], str], ...]  # each dataset's name, shape and type
_told_of_streaming = False


def write_hdf5(
    comm: MPI.Comm,
    path: Path,
    kind: tuple[str, int],
    datasets: Mapping[str, Sequence[Rows]],
    durable: bool = False,
) -> None:
    """Write a file of a format's name and version, from each dataset's rows. Collective."""
    plan = tuple((name, rows[0].shape, rows[0].values.dtype.str) for name, rows in datasets.items())
    skeleton, parallel = on_root(comm, lambda: (_skeleton(kind, plan), _h5py_is_parallel()))
    global _told_of_streaming
    if comm.size > 1 and not parallel and not _told_of_streaming:
        _told_of_streaming = True
        notice(comm, "h5py has no MPI support, so output goes through rank 0; see `parfem doctor`")
    places = zip(skeleton.offsets, datasets.values(), strict=True)
    blocks = [part.block(offset) for offset, rows in places for part in rows]
    write_blocks(comm, path, skeleton, blocks, streamed=not parallel, durable=durable)


def from_root(comm: MPI.Comm, values: np.ndarray) -> list[Rows]:
    """A small dataset that all ranks know, and rank 0 writes."""
    return [Rows(values if comm.rank == 0 else values[:0], 0, len(values))]


def _h5py_is_parallel() -> bool:
    import h5py

    return bool(h5py.get_config().mpi)


@lru_cache(maxsize=8)
def _skeleton(kind: tuple[str, int], plan: Plan) -> Skeleton:
    import h5py

    record, offsets = _Record(), []
    # HDF5 1.8's layout is read everywhere, and has checksums on its metadata.
    with h5py.File(record, "w", libver=("v108", "v108")) as file:
        file.attrs["format"], file.attrs["version"] = np.bytes_(kind[0]), kind[1]
        for name, shape, dtype in plan:
            options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            options.set_obj_track_times(False)
            group, _, leaf = name.rpartition("/")
            dataset = h5py.h5d.create(
                file.require_group(group or "/").id,
                leaf.encode(),
                h5py.h5t.py_create(np.dtype(dtype).newbyteorder("<")),
                h5py.h5s.create_simple(shape),
                dcpl=options,
            )
            offsets.append(dataset.get_offset() or 0)
    return Skeleton(record.size, tuple(record.pieces), tuple(offsets))


class _Record(io.RawIOBase):
    """A file that keeps only what is written to it, and so has holes for the arrays."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        self.pieces.append((self._position, bytes(content)))
        self._position += len(self.pieces[-1][1])
        self.size = max(self.size, self._position)
        return len(self.pieces[-1][1])

    def readinto(self, buffer: Any) -> int:
        found = bytearray(len(buffer))
        for offset, content in self.pieces:
            shift = offset - self._position
            begin, end = max(shift, 0), min(shift + len(content), len(found))
            if begin < end:
                found[begin:end] = content[begin - shift : end - shift]
        memoryview(buffer).cast("B")[:] = found
        self._position += len(found)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
